"""FBP on a circle: parallel, fan and FDK."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backend import Array, Backend, CpuBackend, workers
from ..distributed import Communicator
from ..distributed.volumes import summed
from ..geometry import Geometry
from ..grid import Grid
from ..projector import make_operator
from ..projector.factory import USUAL_CALLS
from ..projector.roll import Rotation, upright
from .filters import RampFilter
from .helical import helical_fbp
from .redundancy import Redundancy
from .spot import spot_rays
from .tilted import require_fbp, weights_after, weights_before

BLOCK_RAYS = 1 << 22  # backprojected at a time
FILTER_RAYS = 1 << 17  # filtered at a time on a CPU, to stay in the cache
NEAREST = 0.9  # of the source's distance; margins for voxels farther out would grow without bound


class Share(NamedTuple):
    """The views that this rank filters and backprojects."""

    comm: Communicator
    views: np.ndarray


def filtered_backprojection(
    integrals: Callable[[np.ndarray], np.ndarray],
    geometry: Geometry,
    grid: Grid,
    backend: Backend,
    *,
    window: str = "ramp",
    radius: float | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
    share: Share | None = None,
) -> Array:
    """x = Σ_θ Δθ / L² · ramp(w D cos γ cos κ · p), in the kernels' (y, x, z) layout.

    `integrals(views)` gives p at some views, so that a whole sinogram is never copied. w is the
    redundancy weight, γ and κ the fan and cone angles, and L the distance from the source.
    Voxels beyond `radius` (default: the field of view) or above every ray are zero.

    With a `share`, the ranks add up their images. A helix ignores it, since each of its
    directions needs views from every turn.
    """
    require_fbp(geometry)
    radius = radius or geometry.field_radius
    if any(turn := geometry.unturned[1]):
        stored, geometry = integrals, geometry.unturned[0]
        integrals = lambda views: turn.of(stored(views))  # noqa: E731
    if geometry.roll:
        integrals, geometry = _turned_upright(integrals, geometry)
    if geometry.is_helical:
        volume = helical_fbp(integrals, geometry, grid, backend, window, radius, progress)
    else:
        comm, views = share or Share(Communicator(), np.arange(geometry.views))
        volume = _circular_fbp(integrals, views, geometry, grid, backend, window, radius, progress)
        summed(volume, comm, backend)
    if not geometry.is_fan:
        low, high = geometry.z_range(radius)
        z, half = grid.coordinates()[0], grid.voxel_size[0] / 2
        volume[:, :, : int((z + half <= low).sum())] = 0
        volume[:, :, int((z - half < high).sum()) :] = 0
    return volume


def _turned_upright(
    integrals: Callable[[np.ndarray], np.ndarray], geometry: Geometry
) -> tuple[Callable[[np.ndarray], np.ndarray], Geometry]:
    """The ramp filter needs rows that lie across the axis."""
    level = geometry.replaced(roll=0.0)
    if not geometry.is_helical:  # the corners reach into slices beyond the middle column's
        taller = upright(geometry)
        level = level.replaced(rows=taller.rows, center_row=taller.center_row)
    rotation = Rotation(geometry, level, CpuBackend(1))
    return lambda views: rotation.forward(np.ascontiguousarray(integrals(views), np.float32)), level


def _circular_fbp(
    integrals: Callable[[np.ndarray], np.ndarray],
    views: np.ndarray,
    geometry: Geometry,
    grid: Grid,
    backend: Backend,
    window: str,
    radius: float,
    progress: Callable[[int, int], None],
) -> Array:
    sides = _column_margins(geometry, grid, radius)
    below, above = _row_margins(geometry, grid, radius)
    wider = geometry.replaced(
        columns=geometry.columns + sum(sides),
        center_column=geometry.center_column + sides[0],
        rows=geometry.rows + below + above,
        center_row=geometry.center_row + below,
    )
    projector = make_operator(
        wider, grid, backend, radius=radius, interpolate=True, calls=USUAL_CALLS
    )
    spacing = geometry.column_pitch / (geometry.source_to_detector if geometry.is_cone else 1)
    arc_step = spacing if geometry.is_cone and geometry.detector == "arc" else 0.0
    redundancy = Redundancy(geometry)
    ramp = RampFilter(geometry.columns, sides, window, backend, arc_step, redundancy.cut_off)
    scale = (geometry.source_to_axis if geometry.is_cone else 1) / spacing
    cosines = backend.to_device(scale * np.cos(geometry.fan_angles()) / geometry.obliquity())

    def filter_into(job: tuple[Array, np.ndarray, np.ndarray]) -> None:
        filtered, some, values = job
        weighted = backend.to_device(values) * backend.to_device(redundancy.weights(some))
        if not geometry.is_orbit:
            filtered[...] = ramp(weighted * backend.to_device(weights_before(geometry, some)))
            filtered *= backend.to_device(weights_after(wider, some, grid))
            return
        if geometry.is_cone and geometry.has_offsets:
            weighted *= backend.to_device(_offset_weights(geometry, some))
        measured = filtered[:, below : below + geometry.rows]
        measured[...] = ramp(weighted * cosines)
        filtered[:, :below] = measured[:, :1]
        filtered[:, below + geometry.rows :] = measured[:, -1:]

    volume, frame = backend.zeros(projector.column_shape), geometry.rows * geometry.columns
    # Every rank reports as often, since that is when they agree on whether to stop.
    blocks = -(-geometry.views // max(projector.least_views, BLOCK_RAYS // frame))
    for number, chosen in enumerate(np.array_split(views, blocks), 1):
        if chosen.size:
            filtered = backend.empty((len(chosen), wider.rows, wider.columns))
            runs = workers.runs(len(chosen), frame, max(FILTER_RAYS, backend.piece))
            jobs = ((filtered[run], chosen[run], integrals(chosen[run])) for run in runs)
            workers.for_each(filter_into, jobs, backend.threads)
            projector[chosen].add_backprojection(filtered, volume)
        progress(number * geometry.views // blocks, geometry.views)
    return volume


def _offset_weights(geometry: Geometry, views: np.ndarray) -> np.ndarray:
    """D cos γ over the spacing of the real rays, over that of the orbit's; (views, 1, columns)."""
    to_axis, to_detector = spot_rays(geometry, views)
    usual = geometry.source_to_axis * geometry.source_to_detector * np.cos(geometry.fan_angles())
    return (to_axis * to_detector / usual)[:, None]


def _column_margins(geometry: Geometry, grid: Grid, radius: float) -> tuple[int, int]:
    """Columns to add on each side so that every voxel lands on a filtered value."""
    reach = radius + max(grid.voxel_size[1:])
    if geometry.is_cone:
        angle = math.asin(min(reach / geometry.source_to_axis, NEAREST))
        reach = geometry.source_to_detector * (
            angle if geometry.detector == "arc" else math.tan(angle)
        )
    columns = reach / geometry.column_pitch + geometry.offset_reach[0]
    low, high = geometry.center_column, geometry.columns - 1 - geometry.center_column
    return max(0, math.ceil(columns - low)), max(0, math.ceil(columns - high))


def _row_margins(geometry: Geometry, grid: Grid, radius: float) -> tuple[int, int]:
    """Copies of the edge rows that carry the outer slices through views that miss them."""
    if geometry.is_fan or not geometry.is_orbit:
        return 0, 0
    z, half = grid.coordinates()[0], grid.voxel_size[0] / 2
    low, high = geometry.z_range(radius)
    ends = np.array([max(z[0], low - half) - half, min(z[-1], high + half) + half])
    heights = ends - geometry.source_z[0]
    if geometry.is_cone:
        depths = geometry.source_to_axis + np.array([-1, 1]) * min(
            radius, NEAREST * geometry.source_to_axis
        )
        heights = np.outer(heights, geometry.source_to_detector / depths)
    rows = heights / geometry.row_pitch + geometry.center_row
    least, most = rows.min() - geometry.offset_reach[1], rows.max() + geometry.offset_reach[1]
    below, above = math.ceil(-0.501 - least), math.ceil(most + 0.499 - geometry.rows)
    return max(0, below), max(0, above)
