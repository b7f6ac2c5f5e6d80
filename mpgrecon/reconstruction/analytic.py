"""Running FBP or gridrec."""

from functools import partial

import numpy as np

from ..analytic import filtered_backprojection, gridrec, line_integrals
from ..backend import Array
from ..grid import Grid
from ..projector import Projector, Region, from_columns, to_columns
from .memory import rays_fit_device
from .problem import Problem
from .record import Outcome
from .residuals import sample_residuals


def analytic_image(problem: Problem) -> tuple[np.ndarray, Outcome]:
    """The (z, y, x) image on the wanted grid, and how it was made."""
    settings, backend = problem.settings, problem.backend
    geometry, grid = problem.geometry, problem.grid
    region = Region.of(grid, geometry)
    rays_fit_device(problem.local, region, settings, backend)  # refuses what a GPU cannot hold
    if settings.method == "gridrec":
        views = _measured_views(problem)
        data = gridrec(_integrals(problem, views), geometry[views], grid, settings.filter)
    else:
        data = backend.to_host(from_columns(fbp_columns(problem, grid), backend))
    residuals = None
    # Residuals mean nothing if the rays cross matter that the image lacks.
    if region.holds_all_that_rays_cross(geometry):
        operator = Projector(geometry, grid, backend=backend, radius=region.radius)
        residuals = sample_residuals(problem.local, operator, to_columns(data, backend))
    used = {"method": settings.method, "filter": settings.filter, "epsilon": settings.epsilon}
    return data, Outcome(used, residuals)


def fbp_columns(problem: Problem, grid: Grid, radius: float | None = None) -> Array:
    """FBP on any grid out to `radius` in mm, as (y, x, z) on the device."""
    views = _measured_views(problem)
    return filtered_backprojection(
        lambda some: _integrals(problem, views[some]),
        problem.geometry[views],
        grid,
        problem.backend,
        window=problem.settings.filter,
        radius=radius,
        progress=partial(problem.observer.working, "fbp"),
    )


def _measured_views(problem: Problem) -> np.ndarray:
    """Those with any usable reading. FBP then weights their angles to fill the others' place."""
    local, measured = problem.local, np.zeros(problem.geometry.views, np.int64)
    measured[local.views] = [
        not (np.isnan(view.flat[0]) and np.isnan(view).all()) for view in local.scan.counts
    ]
    views = np.flatnonzero(local.comm.allreduce_sum(measured))
    return views if len(views) > 1 else np.arange(problem.geometry.views)


def _integrals(problem: Problem, views: np.ndarray) -> np.ndarray:
    """Line integrals at any views of the whole scan, from whichever rank has them."""
    scan, mine, comm = problem.local.scan, problem.local.views, problem.local.comm
    held = np.isin(views, mine)
    own = np.searchsorted(mine, views[held])
    counts, background = scan.counts[own], scan.background_at(own)
    direct = counts if background is None else counts - background
    found = line_integrals(direct, scan.blank(own), problem.settings.epsilon)
    found = scan.spectrum.linearised(found) if scan.spectrum else found
    if comm.size == 1:
        return found
    integrals = np.zeros((len(views), *scan.counts.shape[1:]), np.float32)
    integrals[held] = found
    return comm.allreduce_sum(integrals)
