"""Scans in which zero attenuation is not where it seems: interior scans and negative contrast."""

import numpy as np

from ..finding import NEGATIVE_CONTRAST, Diagnosis, Finding
from .air import Air
from .profiles import Profiles
from .shape import WINGS, parabola

# A cylinder of n fields thickens inwards by 1 / (n² - 1) of its edge's line integral per half
# width. These are n = 8 and n = 1.05.
LEAST_THICKENING, MOST_THICKENING = 1 / 63, 10.0
OFF_EDGE = 0.02  # of the logarithm: a fit that sags more below the edges has followed the object
SLOPE_ERRORS = 3.0  # standard errors, by which a thickening must stand out
LEAST_AIR = 0.05  # an edge with less transmission is the object, however flat
LEAST_DEPTH = 0.003  # a line integral at the edges that rounding and noise do not reach
LEAST_SEEN, MOST_BRIGHT = 0.025, 0.015  # of the cells: in dim air, and brighter than it
# Edges this near to the flat are air, if the object's own shadow is this many times deeper.
LIKELY_DRIFT, DEEPER = 0.1, 4.0
COVERED_EDGE, MOSTLY = 0.1, 0.75  # of the largest line integral; of the lines
SUSPECT, SIGNIFICANT, BLUR = 3.5, 6.0, 4  # standard deviations, of a mean over this many cells
NEGATIVE_DEPTH, NEGATIVE_CELLS = 0.02, 0.003  # of the largest line integral; of the cells


def is_inside_object(profiles: Profiles, air: Air) -> bool:
    """Whether what looks like dim air is the matrix of a sample that is wider than the field."""
    surface = air.shape.at(profiles.v, profiles.u)
    weights = profiles.pooled(profiles.logs, air.seen)[1] + 1e-30
    level = np.average(surface, weights=weights * profiles.outer)
    edges = -level - air.motion.levels
    if np.nanmean(edges) < LEAST_DEPTH:
        return False
    # A pore is brighter than the matrix, and nothing is brighter than air.
    residuals = profiles.logs - np.maximum(surface, level - OFF_EDGE) - air.motion.at(profiles)
    bright = len(_bright(profiles, residuals, SUSPECT))
    if air.seen.mean() < LEAST_SEEN or bright > MOST_BRIGHT * residuals.size:
        return True
    depth = float(np.nanmin(edges))
    if depth < LEAST_DEPTH or depth < min(LIKELY_DRIFT, profiles.depth / DEEPER):
        return False
    if depth > -np.log(LEAST_AIR):
        return True
    # A cylinder's sag goes on to the edges, while a faint object leaves them flat.
    steady = profiles.logs - air.motion.at(profiles)
    (whole, error), (wings, wings_error) = (
        parabola(*profiles.pooled(steady, air.seen & part), profiles.u)
        for part in (True, np.abs(profiles.u) > WINGS)
    )
    slope, least = -2 * whole, max(LEAST_THICKENING * depth, 2 * SLOPE_ERRORS * error)
    flat = wings > whole / 2 and wings > whole + SLOPE_ERRORS * wings_error
    return least < slope < MOST_THICKENING * depth and not flat


def check_interior(profiles: Profiles) -> Finding:
    """The finding for a scan with no air, if matter covers both of its edges."""
    # An edge with no usable reading, such as a saturated one, is no evidence of matter.
    edges = np.nan_to_num(np.fmin.reduce(-profiles.logs[..., [0, 1, -2, -1]], axis=-1))
    noise = np.sqrt(profiles.noise[..., 0] + profiles.pattern[:, 0])
    if (edges > COVERED_EDGE * profiles.depth + noise + LEAST_DEPTH).mean() < MOSTLY:
        return Finding()
    diagnosis = Diagnosis(
        "interior scan",
        100 * float(np.median(np.exp(-edges))),
        "% transmission at the edges",
        "the sample covers both edges of the detector, so local contrast is right but the level "
        "is uncertain",
        done="matter outside the field is solved for",
        remedy="if the edges are in fact air, give --rescale-flat; if slits shade them, leave "
        "them out with --columns",
        severity="doubtful",
    )
    return Finding(diagnoses=[diagnosis])


def check_negative(profiles: Profiles, logs: np.ndarray) -> Finding:
    """`logs` are the log transmissions, against the beam as it was fitted."""
    bright = _bright(profiles, logs, SIGNIFICANT)
    if len(bright) < NEGATIVE_CELLS * logs.size:
        return Finding()
    excess = float(np.expm1(np.quantile(bright, 0.9)))
    diagnosis = Diagnosis(
        NEGATIVE_CONTRAST,
        100 * excess,
        "%",
        f"some readings are {excess:.1%} brighter than the open beam",
        remedy="if the sample has negative contrast, give --allow-negative",
        severity="poor",
    )
    return Finding(diagnoses=[diagnosis])


def _bright(profiles: Profiles, logs: np.ndarray, deviations: float) -> np.ndarray:
    """The local means that rise above zero by more than noise and phase fringes do."""
    from scipy.ndimage import uniform_filter

    box = (1, min(2, logs.shape[1]), BLUR)
    mean = uniform_filter(np.nan_to_num(logs, nan=-profiles.depth), box, mode="nearest")
    noise = np.sqrt((profiles.noise + profiles.pattern) / np.prod(box))
    return mean[mean > deviations * noise + NEGATIVE_DEPTH * profiles.depth + profiles.tolerance]
