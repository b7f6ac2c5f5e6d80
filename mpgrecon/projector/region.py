"""The voxels that the rays cross, which a statistical method must solve for.

Attenuation that a ray meets outside the grid would otherwise be piled onto the grid's edge.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..backend import Array
from ..errors import InputError
from ..geometry import Geometry
from ..grid import Grid
from .operator import clear_radius


@dataclass(frozen=True)
class Region:
    """The voxels of `grid` within `radius` of the axis. `wanted` has the same lattice."""

    grid: Grid
    radius: float
    wanted: Grid

    @classmethod
    def around(cls, wanted: Grid, geometry: Geometry, object_radius: float = 0.0) -> "Region":
        """Everything that the rays cross within the field of view, or within a wider object."""
        wanted = wanted.placed(geometry.middle_z)
        radius = min(max(geometry.field_radius, object_radius), clear_radius(geometry, wanted))
        z = wanted.start[0]
        # An axis spans the voxels that reach into its range: in the plane, with their centres.
        half = wanted.voxel_size[0] * 0.499
        low, high = geometry.z_range(radius)
        heights = (z, z) if geometry.is_fan else (low - half, high + half)
        ranges = heights, (-radius, radius), (-radius, radius)
        shape, origin = [], []
        for (low, high), start, size in zip(ranges, wanted.start, wanted.voxel_size, strict=True):
            first, last = math.ceil((low - start) / size), math.floor((high - start) / size)
            shape.append(max(1, last - first + 1))
            origin.append(start + first * size)
        region = cls(Grid(shape, wanted.voxel_size, origin), radius, wanted)
        if any(part.start >= part.stop for part in region._overlap()[0]):
            raise InputError(
                f"the grid with origin {wanted.start} lies outside the scanned region, which "
                f"spans z = {heights[0]:.4g} to {heights[1]:.4g} and a radius of {radius:.4g}; "
                "move or enlarge it"
            )
        return region

    @property
    def is_mostly_wanted(self) -> bool:
        parts = zip(self._overlap()[0], self.grid.shape, strict=True)
        return all(part.stop - part.start >= 0.9 * side for part, side in parts)

    def crop(self, volume: Array) -> np.ndarray:
        """The wanted (z, y, x) voxels of a solved host volume; zero where no ray passes."""
        solved, wanted = self._overlap()
        result = np.zeros(self.wanted.shape, np.float32)
        result[wanted] = volume[solved]
        return result

    def _overlap(self) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
        solved, wanted = [], []
        for axis, size in enumerate(self.grid.voxel_size):
            shift = round((self.wanted.start[axis] - self.grid.start[axis]) / size)
            first = max(shift, 0)
            end = max(first, min(shift + self.wanted.shape[axis], self.grid.shape[axis]))
            solved.append(slice(first, end))
            wanted.append(slice(first - shift, end - shift))
        return tuple(solved), tuple(wanted)
