"""Matching I0 to the air beside the object, when the beam has changed since the flats."""

import warnings

import numpy as np

from .finding import Finding
from .medians import running_median

EDGE_SHARE = 0.04  # of the columns, at each side, in which air is sought
LEAST_MISMATCH = 0.015  # between the flat and the air, worth correcting
LEAST_AIR = 0.05  # an edge with less transmission is behind a slit or the object
# An object that covers an edge grows thicker inwards by more than this share of its thickness
# there. An edge brighter than the flat cannot be an object, and may fall by a little more.
THICKENING, BRIGHT_SLACK = 0.02, 0.05
NEAR_BRIGHTEST = 0.92  # air is the brightest thing in view, up to the beam's own unevenness


def check_air(blank: np.ndarray, mean_view: np.ndarray) -> tuple[np.ndarray, Finding]:
    """I0, rescaled if the mean view's air differs from it. Both arrays are in photons."""
    level = air_level(mean_view / blank)
    if level is None:
        return blank, Finding()
    warning = (
        f"the air reads {level.mean():.3f} of the flat, which was rescaled; "
        "--no-rescale-flat keeps it"
    )
    origin = f"times {level.mean():.3f} to match the air"
    return blank * level, Finding({"I0": origin}, warnings=[warning])


def air_level(transmission: np.ndarray) -> np.ndarray | None:
    """The air's transmission at each column, if the mean view's edges show air that is not 1."""
    width = max(2, round(EDGE_SHARE * transmission.shape[1]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # columns that are dead throughout
        profile = np.nanmedian(transmission, axis=0)
        edges = [
            [np.nanmean(profile[::side][k * width : (k + 1) * width]) for k in (0, 1)]
            for side in (1, -1)
        ]
        brightest = np.nanmax(running_median(np.nan_to_num(profile), 2 * width + 1))
        levels = [outer for outer, inner in edges if _is_air(outer, inner, brightest)]
    if not levels or min(abs(level - 1) for level in levels) < LEAST_MISMATCH:
        return None
    return np.linspace(levels[0], levels[-1], transmission.shape[1])


def _is_air(outer: float, inner: float, brightest: float) -> bool:
    return bool(
        outer > LEAST_AIR
        and outer > NEAR_BRIGHTEST * brightest
        and inner > 0
        and np.log(outer / inner) < THICKENING * abs(np.log(outer)) + BRIGHT_SLACK * (outer > 1)
    )
