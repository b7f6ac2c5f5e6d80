"""The voxels that the rays cross, which a statistical method must solve for.

Attenuation that a ray meets outside the grid would otherwise be piled onto the grid's edge.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..backend import Array, workers
from ..errors import InputError
from ..geometry import Geometry
from ..geometry.field import rows_through
from ..grid import MAX_SIDE, Grid
from .factory import clear_radius

NEARLY_ALL = 0.9  # of an axis; the rest is the rim of the field, or the tip of a cone
OVERLAP = 8  # voxels solved beyond the wanted ones, which the prior's reach dies out within
COARSE_OVERLAP = 3  # and in the voxels of a coarse image around them
ROW_SLACK = 1e-2  # a slice that reaches less far into a row does so only by rounding
TOUCHING = 0.499  # slices: under a half, so that one which only abuts the rays is left out


@dataclass(frozen=True)
class Bounds:
    """A disc about the axis and a box. Outside either there is only air."""

    radius: float = math.inf
    y: tuple[float, float] = (-math.inf, math.inf)
    x: tuple[float, float] = (-math.inf, math.inf)
    z: tuple[float, float] = (-math.inf, math.inf)

    @property
    def plate(self) -> float:
        """The thickness of bounds that only the disc limits in the plane, and 0 for others."""
        thickness = self.z[1] - self.z[0]
        return thickness if math.isinf(self.x[1]) and math.isfinite(thickness) else 0.0


@dataclass(frozen=True)
class Region:
    """The voxels of `grid` within `radius` of the axis. `wanted` has the same lattice."""

    grid: Grid
    radius: float
    wanted: Grid

    @classmethod
    def of(cls, wanted: Grid, geometry: Geometry) -> "Region":
        """Just the wanted voxels, which is all that FBP needs."""
        wanted, radius = wanted.placed(geometry.middle_z), geometry.field_radius
        ranges = _crossed(wanted, geometry, radius)
        axes = zip(ranges, wanted.coordinates(), strict=True)
        if any(axis[-1] < low or axis[0] > high for (low, high), axis in axes):
            raise InputError(
                f"the grid with origin {wanted.start} lies outside the scanned region, which "
                f"spans z = {ranges[0][0]:.4g} to {ranges[0][1]:.4g} and a radius of {radius:.4g}",
                "move or enlarge it",
            )
        return cls(wanted, radius, wanted)

    @classmethod
    def around(
        cls,
        wanted: Grid,
        geometry: Geometry,
        object_radius: float = 0.0,
        bounds: Bounds | None = None,
    ) -> "Region":
        """What the rays cross within the field of view or a wider object, up to `bounds`."""
        wanted = cls.of(wanted, geometry).wanted
        radius = min(max(geometry.field_radius, object_radius), clear_radius(geometry, wanted))
        bounds, slack = bounds or Bounds(), max(wanted.voxel_size[1:])
        radius = min(radius, bounds.radius + slack)
        ranges = _crossed(wanted, geometry, radius)
        ranges[0] = tuple(np.clip(np.add(bounds.z, (-slack, slack)), *ranges[0]))
        ranges[1:] = [
            (max(low - slack, -radius), min(high + slack, radius))
            for low, high in (bounds.y, bounds.x)
        ]
        shape, origin = [], []
        for (low, high), start, size in zip(ranges, wanted.start, wanted.voxel_size, strict=True):
            first, last = math.ceil((low - start) / size), math.floor((high - start) / size)
            shape.append(max(1, last - first + 1))
            origin.append(start + first * size)
        if max(shape) > MAX_SIDE:
            raise InputError(
                f"the rays cross {max(shape)} voxels of this size along one axis, and the limit "
                f"is {MAX_SIDE}",
                "use larger voxels, or --method fbp for a close-up",
            )
        return cls(Grid(shape, wanted.voxel_size, origin), radius, wanted)

    def near(self, coarse: Grid, in_plane: bool) -> "Region":
        """The region with only the voxels about the wanted ones, for a solve amid the voxels of a
        `coarse` grid.

        Unless it is cut `in_plane` too, it keeps whole slices.
        """
        shape, origin = [], []
        for axis, size in enumerate(self.grid.voxel_size):
            margin = overlap(round(coarse.voxel_size[axis] / size))
            margin = margin if in_plane or axis == 0 else MAX_SIDE
            first = round((self.wanted.start[axis] - self.grid.start[axis]) / size)
            low = min(max(first - margin, 0), self.grid.shape[axis] - 1)
            high = min(first + self.wanted.shape[axis] + margin, self.grid.shape[axis])
            shape.append(max(high - low, 1))
            origin.append(self.grid.start[axis] + low * size)
        return Region(Grid(shape, self.grid.voxel_size, origin), self.radius, self.wanted)

    def holds_all_that_rays_cross(self, geometry: Geometry) -> bool:
        """Whether the region holds all that the rays cross, to within a tenth of each axis."""
        axes = zip(
            _crossed(self.grid, geometry, self.radius),
            self.grid.coordinates(),
            self.grid.voxel_size,
            strict=True,
        )
        return all(
            min(high, axis[-1] + size) - max(low, axis[0] - size) >= NEARLY_ALL * (high - low)
            for (low, high), axis, size in axes
        )

    def crop(self, volume: Array) -> np.ndarray:
        """The wanted (z, y, x) voxels of a solved host volume; zero where no ray passes."""
        solved, wanted = self.overlap()
        result = np.zeros(self.wanted.shape, np.float32)
        pairs = zip(result[wanted], volume[solved], strict=True)
        workers.for_each(lambda slices: np.copyto(*slices), pairs)
        return result

    def overlap(self) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
        """The voxels that are both solved and wanted, as an index into each grid."""
        solved, wanted = [], []
        for axis, size in enumerate(self.grid.voxel_size):
            shift = round((self.wanted.start[axis] - self.grid.start[axis]) / size)
            first = max(shift, 0)
            end = max(first, min(shift + self.wanted.shape[axis], self.grid.shape[axis]))
            solved.append(slice(first, end))
            wanted.append(slice(first - shift, end - shift))
        return tuple(solved), tuple(wanted)


def overlap(factor: int) -> int:
    """The voxels that are solved beyond the wanted ones, beside voxels so many times as large."""
    return max(OVERLAP, COARSE_OVERLAP * factor)


def rays_through(
    geometry: Geometry, low: float, high: float, radius: float
) -> tuple[np.ndarray, range]:
    """The views and the rows whose rays may cross heights from `low` to `high` within `radius`.

    All are in mm. There are no rows if none does.
    """
    views, rows = np.arange(geometry.views), range(geometry.rows)
    if not geometry.is_orbit:
        first, end = rows_through(geometry.table, low, high, radius).clip(0, geometry.rows).T
        if not (met := first < end).any():
            return views, range(0)
        rows = range(math.floor(first[met].min()), math.ceil(end[met].max()))
        return views[met] if geometry.is_helical else views, rows
    if geometry.is_helical:
        below, above = geometry.replaced(source_z=None).z_range(radius)
        views = views[(geometry.source_z + above > low) & (geometry.source_z + below < high)]
        return views, rows if views.size else range(0)
    rises = np.array([low, high]) - geometry.source_z[0]
    if geometry.is_cone:
        depths = geometry.source_to_axis + np.array([-radius, radius])
        rises = np.outer(rises, geometry.source_to_detector / depths)
    edges = rises / geometry.row_pitch + geometry.center_row + 0.5
    beyond = geometry.roll_reach[1] + geometry.offset_reach[1] - ROW_SLACK
    first, end = math.floor(edges.min() - beyond), math.ceil(edges.max() + beyond)
    return views, range(max(first, 0), min(end, geometry.rows))


def _crossed(grid: Grid, geometry: Geometry, radius: float) -> list[tuple[float, float]]:
    """For z, y and x, the range of the voxel centres to solve: any slice that a ray touches."""
    (low, high), half = geometry.z_range(radius), TOUCHING * grid.voxel_size[0]
    heights = (grid.start[0],) * 2 if geometry.is_fan else (low - half, high + half)
    return [heights, (-radius, radius), (-radius, radius)]


def rays_within(geometry: Geometry, region: Region) -> tuple[np.ndarray, range]:
    """The views and the rows whose rays stay within a region's slices.

    There are none unless they determine a slice: those of a helix must make a turn, and those of a
    circle include the source's plane.
    """
    half = region.grid.voxel_size[0] / 2
    low, high = region.grid.coordinates()[0][[0, -1]] + (-half, half)
    bottom, top = geometry.z_range(region.radius)
    below = rays_through(geometry, bottom, low, region.radius)
    above = rays_through(geometry, high, top, region.radius)
    views = np.arange(geometry.views)
    if not geometry.is_helical:
        first = below[1].stop if bottom < low else 0
        rows = range(first, above[1].start if high < top else geometry.rows)
        has_plane = not geometry.is_cone or low < geometry.source_z[0] < high
        return views, rows if has_plane else range(0)
    views = np.setdiff1d(views, np.concatenate([below[0], above[0]]))
    is_turn = views.size and np.ptp(geometry[views].unwrapped_angles) >= 360
    return views, range(geometry.rows if is_turn else 0)
