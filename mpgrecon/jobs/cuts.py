"""Cutting a volume into slabs along z, each with the rays that it needs."""

from dataclasses import dataclass, field

import numpy as np

from ..geometry import Geometry
from ..grid import Grid
from ..projector.region import rays_through
from ..settings import Settings

LEAST_ROWS = 2  # of a cone, which with one would be a fan


@dataclass(frozen=True)
class Slab:
    """A part of a scan that is solved on its own."""

    slices: range  # of the output
    rows: range  # that are read to solve them; none if the slices lie beyond the scan
    views: np.ndarray | None = field(default=None, compare=False)  # None is all

    def of(self, geometry: Geometry, grid: Grid) -> tuple[Geometry, Grid]:
        """Its part of the whole scan's geometry, and of the whole grid."""
        part = geometry if self.views is None else geometry[self.views]
        slices = grid.slab(self.slices.start, self.slices.stop)
        return part.window(self.rows, range(geometry.columns)), slices

    def rays(self, geometry: Geometry) -> int:
        """How many it reads."""
        views = geometry.views if self.views is None else len(self.views)
        return views * len(self.rows) * geometry.columns


@dataclass(frozen=True)
class Cutter:
    """Slabs of a `grid` that are solved out to `radius` mm, and `overlap` slices past each end.

    FBP of a helix also `filters` across views, and needs them for half a turn farther.
    """

    geometry: Geometry
    grid: Grid
    radius: float
    overlap: int
    filters: bool

    def slabs(self, count: int) -> list[Slab]:
        """`count` slabs, which share the grid's slices."""
        return [self.slab(slab_slices(self.grid.shape[0], count, k)) for k in range(count)]

    def slab(self, slices: range) -> Slab:
        """Some slices, with the rays that cross them and their overlap."""
        geometry, thickness = self.geometry, self.grid.voxel_size[0]
        low, high = self.grid.start[0] + thickness * (np.array([slices.start, slices.stop]) - 0.5)
        if not rays_through(geometry, low, high, geometry.field_radius)[1]:
            return Slab(slices, range(0))
        margin = self.overlap * thickness
        if geometry.is_helical:
            half_turn = 180 * np.ptp(geometry.source_z) / max(np.ptp(geometry.unwrapped_angles), 1)
            # The rays that cross a slab cross its overlap too. At the ends they may be too few.
            ends = geometry.source_z.min() + half_turn, geometry.source_z.max() - half_turn
            low, high, margin = min(low, ends[1]), max(high, ends[0]), half_turn * self.filters
        views, rows = rays_through(geometry, low - margin, high + margin, self.radius)
        if geometry.is_cone and len(rows) < LEAST_ROWS <= geometry.rows:
            first = min(rows.start, geometry.rows - LEAST_ROWS)
            rows = range(first, first + LEAST_ROWS)
        return Slab(slices, rows, views if geometry.is_helical else None)


def needs_drafts(geometry: Geometry, settings: Settings) -> bool:
    """Whether a coarse image of the other slabs is too little.

    A circular cone's rays run far through them, and would leave the missing detail as seams. A
    helix's rays are nearly level, and see each slice from above and from below. Keeping the
    solver's state in scratch files would be exact, but it would cross the disk for each subset.
    """
    return settings.is_iterative and geometry.is_cone and not geometry.is_helical


def slab_slices(height: int, count: int, number: int) -> range:
    """The slices of one of `count` slabs that share `height` slices, the taller ones first."""
    least, taller = divmod(height, count)
    first = number * least + min(number, taller)
    return range(first, first + least + (number < taller))
