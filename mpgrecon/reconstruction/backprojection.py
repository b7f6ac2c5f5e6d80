"""FBP of a problem's readings, on any grid."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..analytic import filtered_backprojection, line_integrals
from ..analytic.fbp import NEAREST, Share
from ..backend import Array, workers
from ..distributed import LocalScan
from ..grid import Grid
from ..projector.orbit import rows_of_slices
from ..projector.region import rays_through
from .problem import Problem

ALL = slice(None)
RUN_RAYS = 1 << 19  # whose logarithms a thread takes at a time
# Gives line integrals (views, rows, columns), at some views of this rank's own scan.
Integrals = Callable[[np.ndarray], np.ndarray]


def fbp_columns(problem: Problem, grid: Grid, radius: float | None = None) -> Array:
    """FBP out to `radius` in mm, as (y, x, z) on the device. Every rank takes part."""
    progress = partial(problem.observer.working, "fbp")
    integrals = partial(own_integrals, problem)
    return _fbp(problem, grid, integrals, measured_views(problem), ALL, radius, progress)


def fbp_of(problem: Problem, grid: Grid, own: Integrals) -> Array:
    """The FBP of other line integrals."""
    return _fbp(problem, grid, own, measured_views(problem))


def fbp_of_slices(problem: Problem, grid: Grid) -> Array:
    """The FBP for a thin grid, which needs only some rows of a circle or some views of a helix."""
    geometry, views, rows = problem.geometry, measured_views(problem), ALL
    ends = grid.coordinates()[0][[0, -1]] + np.array([-1, 1]) * grid.voxel_size[0]
    if not geometry.is_orbit:
        band = rays_through(geometry, ends[0], ends[1], geometry.field_radius)[1]
        rows = slice(band.start, band.stop) if len(band) > 1 else ALL
    elif geometry.is_helical:
        turns = np.ptp(geometry.unwrapped_angles) / 360
        reach = np.ptp(geometry.source_z) / turns + geometry.rows * geometry.row_pitch
        heights = geometry.source_z[views] + geometry.row_offsets().mean() / geometry.magnification
        ends = ends.clip(heights.min(), heights.max())
        views = views[(heights > ends[0] - reach) & (heights < ends[1] + reach)]
    elif (aligned := rows_of_slices(geometry, grid)) is not None:
        rows = aligned
    elif not geometry.is_fan:
        near = (
            min(geometry.field_radius / geometry.source_to_axis, NEAREST) if geometry.is_cone else 0
        )
        zooms = geometry.magnification / (1 + np.array([-near, near]))
        places = (
            np.outer(ends - geometry.source_z[0], zooms) / geometry.row_pitch + geometry.center_row
        )
        margin = geometry.roll_reach[1] + geometry.offset_reach[1] + 1
        first = int(np.clip(math.floor(places.min() - margin), 0, max(geometry.rows - 2, 0)))
        rows = slice(first, max(math.ceil(places.max() + margin) + 1, first + 2))
    return _fbp(problem, grid, partial(own_integrals, problem, rows=rows), views, rows)


def _fbp(
    problem: Problem,
    grid: Grid,
    own: Integrals,
    views: np.ndarray,
    rows: slice = ALL,
    radius: float | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Array:
    local, geometry = problem.local, problem.geometry[views]
    if rows is not ALL:
        geometry = geometry.window(range(geometry.rows)[rows], range(geometry.columns))

    def integrals(some: np.ndarray) -> np.ndarray:
        if geometry.is_helical:
            return _from_any_rank(local, own, views[some], geometry.shape[1:])
        return own(np.searchsorted(local.views, views[some]))

    return filtered_backprojection(
        integrals,
        geometry,
        grid,
        problem.backend,
        window=problem.settings.filter,
        radius=radius,
        progress=progress,
        share=Share(local.comm, np.flatnonzero(np.isin(views, local.views))),
    )


def measured_views(problem: Problem) -> np.ndarray:
    """The views with any usable reading.

    FBP then weights their angles to fill the others' place.
    """
    local, measured = problem.local, np.zeros(problem.geometry.views, np.int64)
    measured[local.views] = [
        not (np.isnan(view.flat[0]) and np.isnan(view).all()) for view in local.scan.counts
    ]
    views = np.flatnonzero(local.comm.allreduce_sum(measured))
    return views if len(views) > 1 else np.arange(problem.geometry.views)


def own_integrals(problem: Problem, own: np.ndarray, rows: slice = ALL) -> np.ndarray:
    """The measured ones, in some rows."""
    scan = problem.local.scan

    def of_views(some: np.ndarray) -> np.ndarray:
        counts, background = scan.counts[some, rows], scan.background_at(some)
        direct = counts if background is None else counts - background[:, rows]
        blank = scan.I0[some if len(scan.I0) > 1 else [0], rows]
        found = line_integrals(direct, blank, problem.settings.epsilon)
        return scan.spectrum.linearised(found) if scan.spectrum else found

    # A GPU asks for many views at once, and would wait for one thread.
    runs = [own[run] for run in workers.runs(len(own), scan.counts[0, rows].size, RUN_RAYS)]
    if len(runs) < 2:
        return of_views(own)
    return np.concatenate(list(workers.in_order(of_views, runs)))


def integrals_at(problem: Problem, views: np.ndarray) -> np.ndarray:
    """The measured line integrals at any views. Every rank must ask for the same."""
    own = partial(own_integrals, problem)
    return _from_any_rank(problem.local, own, views, problem.geometry.shape[1:])


def _from_any_rank(
    local: LocalScan, own: Integrals, views: np.ndarray, frame: tuple[int, ...]
) -> np.ndarray:
    if local.comm.size == 1:
        return own(np.searchsorted(local.views, views))
    held = np.isin(views, local.views)
    integrals = np.zeros((len(views), *frame), np.float32)
    if held.any():
        integrals[held] = own(np.searchsorted(local.views, views[held]))
    return local.comm.allreduce_sum(integrals)
