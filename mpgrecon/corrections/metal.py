"""A first look for metal, so that only a scan which has some pays for its model."""

import numpy as np

from ..backend import CpuBackend
from ..calibration.cell_sums import Survey
from ..distributed import Communicator
from ..geometry import Geometry
from ..tuning.dense_matter import Coarse, find_metal
from ..tuning.merged_rays import MergedRays
from .planes import can_be_imaged


def shows_metal(survey: Survey, geometry: Geometry) -> bool:
    """Whether FBP of the survey's cells does. A piece far smaller than a cell is missed."""
    if not can_be_imaged(survey, geometry):
        return False
    cells = survey.cells
    merged = geometry[survey.views].window(cells.rows, cells.columns)
    count = max(1, int(merged.views_per_voxel // (2 * merged.columns)))
    layers = survey.photons, survey.blank, np.where(survey.blank > 0, np.float32(cells.pixels), 0)
    sums = np.add.reduceat(layers, np.arange(0, merged.views, count), axis=1)
    rays = MergedRays.of(sums, survey.sigma**2, None, False, Communicator())
    coarse = Coarse.of(rays, merged.merged_views(count), CpuBackend(1))
    return bool(find_metal(coarse.fbp(rays.integrals), coarse.seen())[0].any())
