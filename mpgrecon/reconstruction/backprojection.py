"""FBP of a problem's readings, on any grid."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..analytic import filtered_backprojection, line_integrals
from ..analytic.fbp import NEAREST, Share
from ..backend import Array, workers
from ..grid import Grid
from .problem import Problem

ALL = slice(None)
RUN_RAYS = 1 << 19  # whose logarithms a thread takes at a time


def fbp_columns(problem: Problem, grid: Grid, radius: float | None = None) -> Array:
    """FBP out to `radius` in mm, as (y, x, z) on the device. Every rank takes part."""
    progress = partial(problem.observer.working, "fbp")
    return _fbp(problem, grid, radius, measured_views(problem), ALL, progress)


def fbp_of_slices(problem: Problem, grid: Grid) -> Array:
    """The same for a thin grid, which needs only some rows of a circle or some views of a helix."""
    geometry, views, rows = problem.geometry, measured_views(problem), ALL
    ends = grid.coordinates()[0][[0, -1]] + np.array([-1, 1]) * grid.voxel_size[0]
    if geometry.is_helical:
        turns = np.ptp(geometry.unwrapped_angles) / 360
        reach = np.ptp(geometry.source_z) / turns + geometry.rows * geometry.row_pitch
        heights = geometry.source_z[views] + geometry.row_offsets().mean() / geometry.magnification
        ends = ends.clip(heights.min(), heights.max())
        views = views[(heights > ends[0] - reach) & (heights < ends[1] + reach)]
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
    return _fbp(problem, grid, None, views, rows, lambda done, total: None)


def _fbp(
    problem: Problem,
    grid: Grid,
    radius: float | None,
    views: np.ndarray,
    rows: slice,
    progress: Callable[[int, int], None],
) -> Array:
    local, geometry = problem.local, problem.geometry[views]
    if rows is not ALL:
        geometry = geometry.window(range(geometry.rows)[rows], range(geometry.columns))
    integrals = integrals_at if geometry.is_helical else _own_integrals
    return filtered_backprojection(
        lambda some: integrals(problem, views[some], rows),
        geometry,
        grid,
        problem.backend,
        window=problem.settings.filter,
        radius=radius,
        progress=progress,
        share=Share(local.comm, np.flatnonzero(np.isin(views, local.views))),
    )


def measured_views(problem: Problem) -> np.ndarray:
    """Those with any usable reading. FBP then weights their angles to fill the others' place."""
    local, measured = problem.local, np.zeros(problem.geometry.views, np.int64)
    measured[local.views] = [
        not (np.isnan(view.flat[0]) and np.isnan(view).all()) for view in local.scan.counts
    ]
    views = np.flatnonzero(local.comm.allreduce_sum(measured))
    return views if len(views) > 1 else np.arange(problem.geometry.views)


def _own_integrals(problem: Problem, views: np.ndarray, rows: slice) -> np.ndarray:
    """Line integrals in some rows, at views of the whole scan that this rank has."""
    scan, own = problem.local.scan, np.searchsorted(problem.local.views, views)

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


def integrals_at(problem: Problem, views: np.ndarray, rows: slice = ALL) -> np.ndarray:
    """The same at any views, from whichever rank has them. Every rank must ask for the same."""
    local = problem.local
    if local.comm.size == 1:
        return _own_integrals(problem, views, rows)
    held = np.isin(views, local.views)
    integrals = np.zeros((len(views), *local.scan.counts[0, rows].shape), np.float32)
    integrals[held] = _own_integrals(problem, views[held], rows)
    return local.comm.allreduce_sum(integrals)
