"""Auditing a run's image: which readings it meets, and the pictures to look at beside it."""

import math
from typing import Any

import numpy as np

from ..analytic.tilted import has_fbp
from ..audit.checks import OF_IMAGE, OF_RESIDUALS
from ..audit.comparison import LEAST_COLUMNS, LEAST_VIEWS
from ..audit.measure import Audit, Figures, measure
from ..audit.pictures import LONGEST, packed_slice
from ..backend import Array
from ..distributed import LocalScan
from ..geometry import Geometry
from ..grid import Grid
from ..model import excess_of
from ..projector import Region, from_columns, make_operator, to_columns
from ..projector.factory import USUAL_CALLS
from ..projector.region import rays_within
from ..scan import Scan
from ..settings import Settings
from ..volume import Volume
from .backprojection import fbp_of_slices, measured_views
from .problem import Problem
from .record import Convergence
from .residuals import Residuals
from .verdict import of_all_slabs

# FBP is checked in so many rows, and over a helix's feed of so many, since projecting all of it
# would take longer than FBP itself.
FBP_ROWS, FBP_FEED = 4, 16


def audit_solve(problem: Problem, x: Array) -> Audit:
    """The audit of an image (y, x, z) on the solved region, against all readings.

    Every rank takes part.
    """
    if problem.overview:
        return _audit_part(problem, problem.overview.audit, x)
    if reason := _too_small(problem.geometry):
        return not_audited(reason)
    return measure(problem.local, problem.operator, x, problem.geometry[measured_views(problem)])


def _audit_part(problem: Problem, coarse: Audit, x: Array) -> Audit:
    """The worse of the overview's audit, and of one against the rays that cross only the part.

    The other rays would show all the detail that the overview lacks.
    """
    geometry, region, local = problem.geometry, problem.region, problem.local
    whole = Region.around(region.wanted, geometry, region.radius, problem.bounds)
    is_wide = np.less_equal(whole.grid.shape[1:], region.grid.shape[1:]).all()
    views, rows = rays_within(geometry, region)
    if local.comm.size > 1 or not (is_wide and len(rows) > 1):
        return coarse
    if len(rows) < geometry.rows or np.ptp(views) >= len(views):
        inner = local.gathered(views, rows)
    else:
        inner = local.scan[views[0] : views[-1] + 1]
    if _too_small(inner.geometry) or not np.isfinite(inner.counts[::2]).any():
        return coarse
    operator = make_operator(inner.geometry, region.grid, problem.backend, radius=region.radius)
    fine = measure(LocalScan.whole(inner), operator, x, geometry[measured_views(problem)])
    return coarse._replace(figures=of_all_slabs([coarse.figures, fine.figures]))


def audit_fbp(problem: Problem, data: np.ndarray) -> Audit:
    """The audit of FBP's (z, y, x) on the wanted grid, against a few rows of the readings.

    They are those in the source's plane, where FBP is exact, or those of a parallel beam's fullest
    slice. If the grid lacks some of what they cross, that is reconstructed too.
    """
    if problem.overview and not _holds_sample(problem):
        return problem.overview.audit
    geometry, grid, backend = problem.geometry, problem.grid, problem.backend
    views, rows = fbp_sample(
        geometry, grid.coordinates()[0][problem.local.comm.broadcast(_fullest(data))]
    )
    part = problem.local.gathered(views, rows)
    if reason := _too_small(part.geometry):
        return not_audited(reason)
    if Region(grid, geometry.field_radius, grid).holds_all_that_rays_cross(part.geometry):
        slices = Region.around(grid, part.geometry).overlap()[1][0]
        grid, x = grid.slab(slices.start, slices.stop), to_columns(data[slices], backend)
    else:
        grid = Region.around(part.geometry.default_grid(), part.geometry).grid
        x = fbp_of_slices(problem, grid)
    operator = make_operator(
        part.geometry, grid, backend, radius=geometry.field_radius, calls=USUAL_CALLS
    )
    measured = geometry[measured_views(problem)]
    return measure(LocalScan.whole(part), operator, x, measured, is_fitted=False)


def _holds_sample(problem: Problem) -> bool:
    """Whether a slab of a cone has all that the rays cross in which FBP is checked."""
    geometry, grid = problem.geometry, problem.grid
    views, rows = fbp_sample(geometry, geometry.middle_z)
    sample = geometry[views].window(rows, range(geometry.columns))
    return Region(grid, geometry.field_radius, grid).holds_all_that_rays_cross(sample)


def fbp_sample(geometry: Geometry, z: float) -> tuple[np.ndarray, range]:
    """The views and the rows that FBP is checked in. A parallel beam's rows are those at `z`."""
    row, views = geometry.center_row, np.arange(geometry.views)
    if geometry.is_helical:
        apart = np.abs(geometry.source_z - np.median(geometry.source_z))
        near = np.sum(apart <= FBP_FEED / 2 * geometry.row_pitch / geometry.magnification)
        views = np.sort(np.argsort(apart, kind="stable")[: max(near, 2 * LEAST_VIEWS)])
    elif not geometry.is_cone:
        row = (geometry.rows - 1) / 2 + (z - geometry.middle_z) / geometry.row_pitch
    first = int(np.clip(round(row - (FBP_ROWS - 1) / 2), 0, max(geometry.rows - FBP_ROWS, 0)))
    return views, range(first, min(first + FBP_ROWS, geometry.rows))


def not_audited(reason: str) -> Audit:
    """An audit in which no check of the image could run."""
    return Audit(dict.fromkeys(OF_RESIDUALS | OF_IMAGE, reason))


def figures_of_run(
    residuals: Residuals | None, convergence: Convergence | None, scan: Scan, tol: float
) -> Figures:
    """What the verdict needs beside the audit's own figures."""
    figures: Figures = {"background": float(scan.background is not None)}
    if residuals and math.isfinite(residuals.noise + residuals.grain):
        figures["noise"] = min(residuals.noise, residuals.grain) / excess_of(scan.model)[0] ** 0.5
        figures["grain"] = residuals.grain / max(residuals.noise, 1)
    if convergence:
        history, unfinished = convergence.history, not convergence.converged
        figures["stopped after"] = float(len(history) if unfinished and tol else 0)
        far = convergence.stalled or not history or max(history[-1][2:]) >= Settings.tol
        figures["unsettled"] = float(unfinished and far)
    return figures


def beside_image(problem: Problem, audit: Audit) -> dict[str, Any]:
    """FBP of the wanted grid's middle slice, and what is unexplained there. All ranks call it."""
    if audit.unexplained is None or not has_fbp(problem.geometry):
        return {}
    middle = problem.grid.shape[0] // 2
    grid = problem.grid.slab(middle, middle + 1)
    image = problem.backend.to_host(from_columns(fbp_of_slices(problem, grid), problem.backend))
    (_, ny, nx), (dz, dy, dx) = grid.shape, grid.voxel_size
    down, across = (min(side, math.ceil(side * LONGEST / max(ny, nx))) for side in (ny, nx))
    voxel = dz, dy * ny / down, dx * nx / across
    origin = [
        start + (new - old) / 2
        for start, new, old in zip(grid.start, voxel, grid.voxel_size, strict=True)
    ]
    small = Grid((1, down, across), voxel, origin)
    volumes = {"fbp": Volume(image, grid), "unexplained": audit.unexplained}
    return {"z": grid.start[0], "level": audit.level} | {
        name: packed_slice(volume.resampled(small).data[0], audit.level)
        for name, volume in volumes.items()
    }


def _too_small(geometry: Geometry) -> str:
    if geometry.views < LEAST_VIEWS or geometry.columns < LEAST_COLUMNS:
        return f"the scan has fewer than {LEAST_VIEWS} views or {LEAST_COLUMNS} columns"
    return ""


def _fullest(data: np.ndarray) -> int:
    return int(np.argmax([np.abs(image[::4, ::4].sum()) for image in data]))
