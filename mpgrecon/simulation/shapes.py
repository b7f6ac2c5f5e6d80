"""Solids, and painting them onto a grid with partial volumes at their edges."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..grid import Grid

Point = tuple[float, float, float]  # x, y, z
ENDLESS = 1e4  # mm
PAINT_VOXELS = 1 << 18  # at a time, to stay in the cache


@dataclass(frozen=True)
class Ellipsoid:
    """A solid with a density relative to water. `center` and `radii` are (x, y, z) in mm."""

    density: float
    center: Point
    radii: Point
    turn: float = 0.0  # degrees about z

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The low and the high corner of a box that holds it, as (x, y, z)."""
        a, b, c = self.radii
        reach = np.array([max(a, b), max(a, b), c] if self.turn else self.radii)
        return self.center - reach, self.center + reach

    def level(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, list]:
        """A function that is zero on the surface and negative inside, and its gradient."""
        cos, sin = float(np.cos(np.radians(self.turn))), float(np.sin(np.radians(self.turn)))
        x, y, z = x - self.center[0], y - self.center[1], z - self.center[2]
        a, b, c = self.radii
        u, v, w = (cos * x + sin * y) / a, (cos * y - sin * x) / b, z / c
        gradient = [cos * u / a - sin * v / b, sin * u / a + cos * v / b, w / c]
        return (u * u + v * v - 1) / 2 + w * w / 2, gradient


@dataclass(frozen=True)
class Rod:
    """The points within `radius` of a line segment."""

    density: float
    start: Point
    end: Point
    radius: float

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The low and the high corner of a box that holds it, as (x, y, z)."""
        ends = np.array([self.start, self.end])
        return ends.min(0) - self.radius, ends.max(0) + self.radius

    def level(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, list]:
        """A function that is zero on the surface and negative inside, and its gradient there."""
        axis = [float(end - start) for start, end in zip(self.start, self.end, strict=True)]
        point = [p - float(start) for p, start in zip((x, y, z), self.start, strict=True)]
        dot = point[0] * axis[0] + point[1] * axis[1] + point[2] * axis[2]
        along = (dot / sum(a * a for a in axis)).clip(0, 1)
        away = [p - along * a for p, a in zip(point, axis, strict=True)]
        distance = np.sqrt(away[0] ** 2 + away[1] ** 2 + away[2] ** 2)
        return (distance - self.radius) * distance, away


def sphere_or_rod(x: float, y: float, z: float | None, radius: float) -> Ellipsoid | Rod:
    """A solid of density 1. With no `z`, it is a rod along the axis."""
    if z is None:
        return Rod(1.0, (x, y, -ENDLESS), (x, y, ENDLESS), radius)
    return Ellipsoid(1.0, (x, y, z), (radius,) * 3)


def paint(shapes: Iterable[Ellipsoid | Rod], grid: Grid) -> np.ndarray:
    """Densities on the grid, shape (z, y, x). Later shapes cover earlier ones."""
    volume = np.zeros(grid.shape, np.float32)
    axes = [axis.astype(np.float32) for axis in grid.coordinates()]
    dz, dy, dx = grid.voxel_size
    for shape in shapes:
        low, high = (bound[::-1] for bound in shape.bounds())
        zs, ys, xs = (
            slice(*np.searchsorted(axis, [start - size, end + size]))
            for axis, start, end, size in zip(axes, low, high, grid.voxel_size, strict=True)
        )
        step = max(1, PAINT_VOXELS // max(1, (ys.stop - ys.start) * (xs.stop - xs.start)))
        for first in range(zs.start, zs.stop, step):
            box = slice(first, min(first + step, zs.stop)), ys, xs
            level, (gx, gy, gz) = shape.level(
                axes[2][xs], axes[1][ys, None], axes[0][box[0], None, None]
            )
            # The level changes by about this much across one voxel.
            change = np.sqrt((gx * dx) ** 2 + (gy * dy) ** 2 + (gz * dz) ** 2) + 1e-12
            volume[box] += (0.5 - (level - 1e-12) / change).clip(0, 1) * (
                shape.density - volume[box]
            )
    return volume
