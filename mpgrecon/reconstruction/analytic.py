"""Running FBP or gridrec."""

from functools import partial

import numpy as np

from ..analytic import filtered_backprojection, gridrec, line_integrals
from ..analytic.fbp import Share
from ..backend import Array
from ..grid import Grid
from ..projector import Region, from_columns, make_operator, to_columns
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
        operator = make_operator(geometry, grid, backend, radius=region.radius)
        residuals = sample_residuals(problem.local, operator, to_columns(data, backend))
    used = {"method": settings.method, "filter": settings.filter, "epsilon": settings.epsilon}
    return data, Outcome(used, residuals)


def fbp_columns(problem: Problem, grid: Grid, radius: float | None = None) -> Array:
    """FBP on any grid out to `radius` in mm, as (y, x, z) on the device."""
    local, views = problem.local, _measured_views(problem)
    geometry = problem.geometry[views]
    integrals = _integrals if geometry.is_helical else _own_integrals
    return filtered_backprojection(
        lambda some: integrals(problem, views[some]),
        geometry,
        grid,
        problem.backend,
        window=problem.settings.filter,
        radius=radius,
        progress=partial(problem.observer.working, "fbp"),
        share=Share(local.comm, np.flatnonzero(np.isin(views, local.views))),
    )


def _measured_views(problem: Problem) -> np.ndarray:
    """Those with any usable reading. FBP then weights their angles to fill the others' place."""
    local, measured = problem.local, np.zeros(problem.geometry.views, np.int64)
    measured[local.views] = [
        not (np.isnan(view.flat[0]) and np.isnan(view).all()) for view in local.scan.counts
    ]
    views = np.flatnonzero(local.comm.allreduce_sum(measured))
    return views if len(views) > 1 else np.arange(problem.geometry.views)


def _own_integrals(problem: Problem, views: np.ndarray) -> np.ndarray:
    """Line integrals at views of the whole scan that this rank has."""
    scan, own = problem.local.scan, np.searchsorted(problem.local.views, views)
    counts, background = scan.counts[own], scan.background_at(own)
    direct = counts if background is None else counts - background
    found = line_integrals(direct, scan.blank(own), problem.settings.epsilon)
    return scan.spectrum.linearised(found) if scan.spectrum else found


def _integrals(problem: Problem, views: np.ndarray) -> np.ndarray:
    """The same at any views, from whichever rank has them. Every rank must ask for the same."""
    local = problem.local
    if local.comm.size == 1:
        return _own_integrals(problem, views)
    held = np.isin(views, local.views)
    integrals = np.zeros((len(views), *local.scan.counts.shape[1:]), np.float32)
    integrals[held] = _own_integrals(problem, views[held])
    return local.comm.allreduce_sum(integrals)
