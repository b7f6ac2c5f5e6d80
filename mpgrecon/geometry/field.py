"""The space that the rays of a table cover, for which an orbit has formulas."""

from functools import cached_property

import numpy as np

from .scanner import Scanner
from .table import Table, dot, length

MOST_VIEWS, POINTS = 1024, 32  # that stand for all views; on the central rays, and on a rim


class Field:
    """Each ray counts where it comes nearest to the middle of its view, on the axis.

    A steep ray never leaves a cylinder about the axis, so no other point of it could be named.
    """

    def __init__(self, table: Table, orbit: Scanner) -> None:
        rows, columns = np.meshgrid(
            np.linspace(-0.5, table.rows - 0.5, 3), np.linspace(-0.5, table.columns - 0.5, 3)
        )
        self.table, self.center = table, orbit.center_column
        self.height = orbit.rows * orbit.row_pitch / orbit.magnification
        self.heights = orbit.source_z + orbit.row_offsets().mean() / orbit.magnification
        self.places, self.ways = self._nearest(rows.ravel(), columns.ravel())
        radii, middles = length(self.places[..., :2]), self.places[:, 4, 2]
        self.radius, self.half_width = float(radii.max()), float(radii[:, 1::3].max())
        self.middle_z = float(middles.min() + middles.max()) / 2

    def z_range(self, radius: float) -> tuple[float, float]:
        """As `Geometry.z_range`. Rays steeper than 45 degrees are followed as if they had that."""
        level = length(self.ways[..., :2]).clip(1e-9)
        slopes = (self.ways[..., 2] / level).clip(-1, 1)
        to_axis = -dot(self.places[..., :2], self.ways[..., :2]) / level
        heights = self.places[..., 2] + slopes * (to_axis + np.array([[[-radius]], [[radius]]]))
        half = self.height / 2
        return min(heights.min(), self.middle_z - half), max(heights.max(), self.middle_z + half)

    @property
    def views(self) -> float:
        """As `Geometry.views_per_voxel`."""
        return self._coverage[0]

    @property
    def rays_per_area(self) -> float:
        """As `Geometry.rays_per_area`."""
        return self._coverage[1]

    @cached_property
    def _coverage(self) -> tuple[float, float]:
        views = len(self.heights)
        some = self.table[:: -(-views // MOST_VIEWS)]
        points = self._nearest((some.rows - 1) / 2, self.center)[0][:: -(-views // POINTS), 0]
        seen = some.sees(points) * views / len(some.source)
        areas = np.abs(dot(some.ways_through(points), np.cross(some.up, some.across)[:, None]))
        density = seen * some.shadows(points)[2] ** 2 / areas.clip(1e-30)
        return max(float(np.median(seen.sum(axis=0))), 1.0), float(np.median(density.sum(axis=0)))

    def _nearest(
        self, rows: np.ndarray | float, columns: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        places, ways = self.table.rays(rows, columns)
        middles = self.heights[:, None, None] * (0, 0, 1.0)
        return places + dot(middles - places, ways)[..., None] * ways, ways


def rows_through(table: Table, low: float, high: float, radius: float) -> np.ndarray:
    """The range (views, 2) of rows whose rays cross a cylinder about the axis, in edge coordinates.

    It is unbounded in a view whose source lies beside or within that.
    """
    turns = 2 * np.pi * np.arange(POINTS) / POINTS
    rim = radius / np.cos(np.pi / POINTS) * np.column_stack([np.cos(turns), np.sin(turns)])
    points = np.vstack([np.column_stack([rim, np.full(POINTS, z)]) for z in (low, high)])
    rows, _, zoom = table.shadows(points)
    ends = np.column_stack([rows.min(axis=1), rows.max(axis=1)]) + 0.5
    return np.where((zoom > 0).all(axis=1, keepdims=True), ends, [-np.inf, np.inf])
