"""Readings that are brighter than the fitted beam, which no image with x ≥ 0 can explain."""

import numpy as np

from ..calibration.cell_sums import Survey
from ..finding import NEGATIVE_CONTRAST, Diagnosis, Finding
from ..geometry import Geometry
from .profiles import Profiles
from .significance import SURE

DEPTH, CELLS = 0.02, 0.003  # the least share of the largest line integral, and of the cells


def check_bright(survey: Survey, geometry: Geometry, flats: float) -> tuple[float | None, Finding]:
    """The z in mm where most of them are, at which a solve can then try the bound."""
    from scipy.ndimage import uniform_filter1d

    profiles = Profiles.of(survey, geometry.rows, geometry.columns, flats)
    # A mean over a few cells, so that phase fringes cancel.
    mean = uniform_filter1d(np.nan_to_num(profiles.logs, nan=-profiles.depth), 4, mode="nearest")
    noise = np.sqrt((profiles.noise + profiles.pattern) / 4)
    bright = mean > SURE * noise + DEPTH * profiles.depth + profiles.tolerance
    if bright.mean() < CELLS:
        return None, Finding()
    sources = np.bincount(profiles.group, geometry.source_z[survey.views])
    rises = geometry.row_offsets((profiles.v + 1) * geometry.rows / 2 - 0.5)
    heights = (sources / np.bincount(profiles.group))[:, None] + rises / geometry.magnification
    z = np.quantile(heights[bright.nonzero()[:2]], 0.5, method="lower")
    excess = float(np.expm1(np.quantile(mean[bright], 0.9)))
    diagnosis = Diagnosis(
        NEGATIVE_CONTRAST,
        100 * excess,
        "%",
        f"some readings are {excess:.1%} brighter than the open beam",
        remedy="if the sample has negative contrast, give --allow-negative",
        severity="poor",
    )
    return float(z), Finding(diagnoses=[diagnosis])
