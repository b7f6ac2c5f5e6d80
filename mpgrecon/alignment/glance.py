"""A first look for motion, which is all that a still scan pays for: one coarse FBP, projected."""

import numpy as np

from ..analytic import filtered_backprojection
from ..analytic.line_integrals import fill_gaps
from ..backend import CpuBackend, workers
from ..calibration.cell_sums import Survey
from ..geometry import Geometry
from ..projector import Region, make_operator
from ..tuning.merged_rays import smoothed_transmission
from .evidence import Residuals
from .levels import LEAST_ROWS, binned
from .pose import TURN, units_of

LEAST_VIEWS, LEAST_COLUMNS = 32, 32
BROAD = 9  # cells: FBP misjudges broader shapes, as by matter beyond the field or a wide cone
ROUGH = 0.01  # of the largest line integrals: the voxels' own error, which caps the weights
LEAST_MOTION = 0.1  # pixels RMS; less blurs no image


def can_align(geometry: Geometry) -> bool:
    """Whether a scan has the views and the columns to show a move."""
    return geometry.views_per_voxel >= LEAST_VIEWS and geometry.columns >= LEAST_COLUMNS


def glance(survey: Survey, geometry: Geometry) -> float:
    """By how many pixels the views seem to be off, RMS, in the term in which it is most."""
    from scipy.ndimage import uniform_filter1d

    cells, blank, backend = survey.cells, survey.blank, CpuBackend(workers.allowed())
    coarse = binned(geometry[survey.views], cells.rows, cells.columns)
    noise = np.broadcast_to(np.float32(survey.dark_variance), blank.shape)
    measured = fill_gaps(-np.log(smoothed_transmission(survey.photons, blank, noise)))
    region = Region.around(coarse.default_grid(), coarse)
    x = filtered_backprojection(
        measured.__getitem__, coarse, region.grid, backend, radius=region.radius
    )
    integrals = make_operator(coarse, region.grid, backend, radius=region.radius).project(x)
    integrals += uniform_filter1d(measured - integrals, BROAD, axis=2, mode="nearest")
    depth = float(np.quantile(np.abs(measured[::4]), 0.99))
    if not depth > 0:
        return 0.0
    counts = np.where(blank > 0, survey.photons, np.float32(np.nan))
    mean = blank * np.exp(-integrals.clip(-20, 40))
    residuals = Residuals(counts, mean, survey.dark_variance, (ROUGH * depth) ** -2, BROAD)
    # The survey's views follow the orbit, so on a circle their differences are those of a turn.
    steps = {2: float(cells.columns.step), 1: float(cells.rows.step)}
    if not geometry.is_helical:
        steps[0] = float(np.ptp(coarse.unwrapped_angles) / coarse.views / units_of(geometry)[TURN])
    return max(
        residuals.steps(residuals.weighed(np.gradient(integrals, axis=axis))).shared * step
        for axis, step in steps.items()
        if coarse.shape[axis] >= LEAST_ROWS
    )
