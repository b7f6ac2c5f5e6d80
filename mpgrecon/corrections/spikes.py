"""Outliers in the residuals: the small ones that the object's edges hide among the raw readings.

Each row is taken as a plane, and predicted by projecting its smoothed FBP. What that image cannot
match goes on from view to view, and an outlier does not.
"""

from dataclasses import replace

import numpy as np

from ..analytic import filtered_backprojection
from ..analytic.line_integrals import line_integrals
from ..backend import CpuBackend, workers
from ..distributed import Communicator
from ..geometry import Geometry
from ..projector import make_operator
from .model import Corrections

LEAST_SHARE = 1e-5  # of the readings that are gross outliers; with fewer, small ones are rare too
MOST_WORK = 2e10  # rays times columns. A larger scan has so many views that they show its outliers
AROUND = 2, 3  # views and columns on each side, whose residuals give the local scale


def with_small_outliers(
    readings: Corrections, geometry: Geometry, least: float, comm: Communicator
) -> Corrections:
    """Adds the readings that exceed their prediction by `least` local deviations."""
    from scipy.ndimage import uniform_filter, uniform_filter1d

    rays = np.prod(geometry.shape, dtype=float)
    is_worthwhile = readings.outliers.shape[1] > LEAST_SHARE * rays + 1
    has_planes = geometry.is_level and not geometry.is_helical
    if not (is_worthwhile and has_planes) or rays * geometry.columns > MOST_WORK:
        return readings
    views = np.flatnonzero(~readings.lost)
    plane = geometry[views].level().replaced(rows=1, center_row=0)
    grid, backend, order = plane.default_grid(), CpuBackend(1), plane.view_order
    operator = make_operator(plane, grid, backend, radius=plane.field_radius)
    deep, wide = (2 * each + 1 for each in AROUND)

    def in_row(row: int) -> np.ndarray:
        counts, blank = readings.read(views, range(row, row + 1))
        dark = readings.sigma**2 + 2 * readings.sigma + 3 / 8
        integrals = line_integrals(counts, blank, np.sqrt(dark))
        image = filtered_backprojection(integrals.__getitem__, plane, grid, backend, window="hann")
        mean = blank * np.exp(-operator.project(image).clip(-1))
        # In 2 √(z + σ²), the noise has unit variance.
        read, predicted = (2 * np.sqrt((each + dark).clip(0))[order, 0] for each in (counts, mean))
        residuals = _over_neighbours(np.nan_to_num(read - predicted))
        # Only the bright side counts, since an outlier makes its neighbours look dark.
        own = uniform_filter1d(residuals.clip(0) ** 2, wide) * 2
        others = (uniform_filter1d(own, deep, axis=0, mode="mirror") * deep - own) / (deep - 1)
        usual = uniform_filter(others.clip(0) ** 0.5, 4 * wide)
        stands_out = residuals > least * np.maximum(np.sqrt(others.clip(1)), usual)
        view, column = np.nonzero(stands_out & (_over_neighbours(read) > least / 2))
        return np.array([views[order[view]], np.full(len(view), row), column])

    own = workers.in_order(in_row, range(geometry.rows)[comm.part(geometry.rows)])
    found = comm.allgather(np.hstack([readings.outliers[:, :0], *own]))
    return replace(readings, outliers=np.hstack([readings.outliers, *found]))


def _over_neighbours(values: np.ndarray) -> np.ndarray:
    """Each view less the mean of the two beside it, scaled to keep the variance of noise."""
    padded = np.pad(values, ((1, 1), (0, 0)), "reflect")
    return (values - (padded[2:] + padded[:-2]) / 2) / np.sqrt(1.5)
