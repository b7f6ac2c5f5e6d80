"""Running FBP or gridrec."""

import numpy as np

from ..analytic import gridrec
from ..projector import Region, from_columns, make_operator, to_columns
from ..projector.factory import USUAL_CALLS
from .auditing import audit_fbp
from .backprojection import fbp_columns, integrals_at, measured_views
from .memory import rays_fit_device
from .metal_values import restore_metal
from .problem import Problem
from .record import Outcome
from .residuals import sample_residuals


def analytic_image(problem: Problem) -> tuple[np.ndarray, Outcome]:
    """The (z, y, x) image on the wanted grid, and how it was made."""
    settings, backend = problem.settings, problem.backend
    geometry, grid = problem.geometry, problem.grid
    region = Region.of(grid, geometry)
    rays_fit_device(problem.local, region, settings, backend)  # refuses what a GPU cannot hold
    data = filtered_image(problem)
    residuals = None
    # Residuals mean nothing if the rays cross matter that the image lacks.
    if region.holds_all_that_rays_cross(geometry):
        operator = make_operator(geometry, grid, backend, radius=region.radius, calls=USUAL_CALLS)
        residuals = sample_residuals(problem.local, operator, to_columns(data, backend))
    used = {"method": settings.method, "filter": settings.filter, "epsilon": settings.epsilon}
    outcome = Outcome(used, residuals, audit_fbp(problem, data))
    restore_metal(problem, data, grid)
    return data, outcome


def filtered_image(problem: Problem) -> np.ndarray:
    """The (z, y, x) image alone."""
    grid, backend = problem.grid, problem.backend
    if problem.settings.method != "gridrec":
        return backend.to_host(from_columns(fbp_columns(problem, grid), backend))
    views, window = measured_views(problem), problem.settings.filter
    return gridrec(integrals_at(problem, views), problem.geometry[views], grid, window)
