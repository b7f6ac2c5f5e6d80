"""Fitting a job into its memory: whole, in slabs, or not at all."""

import math
from dataclasses import dataclass

import numpy as np

from ..backend.resources import format_bytes
from ..errors import ResourceError
from ..geometry import Geometry
from ..grid import Grid
from ..memory import needs, reading_needs
from ..projector import Region
from ..settings import Settings

OVERLAP = 8  # slices solved beyond each end of a slab, which the prior's reach dies out within
# Of the budget, what a slab may be planned to take. It decides where slabs are cut, so another
# value would not resume the slabs of an earlier release.
MARGIN = 0.92


@dataclass(frozen=True)
class Slab:
    slices: range  # of the output
    rows: range  # that are read to solve them


@dataclass(frozen=True)
class Plan:
    """`slabs` is empty when the scan is solved whole. `memory` is one rank's peak, in bytes."""

    region: Region
    slabs: list[Slab]
    memory: int
    budget: int


def make_plan(
    geometry: Geometry,
    grid: Grid,
    settings: Settings,
    budget: int,
    *,
    ranks: int = 1,
    blank_per_view: bool = False,
    object_radius: float = 0.0,
) -> Plan:
    if settings.object_radius is not None:
        object_radius = settings.object_radius

    def region_of(part: Geometry, wanted: Grid) -> Region:
        if settings.is_iterative:
            return Region.around(wanted, part, object_radius)
        return Region.of(wanted, part)

    def memory(part: Geometry, wanted: Grid, sharing: int) -> int:
        region = region_of(part, wanted)
        solving = needs(part, region, settings, ranks=sharing, blank_per_view=blank_per_view).total
        return max(solving, reading_needs(geometry))

    region, whole = region_of(geometry, grid), memory(geometry, grid, ranks)
    if whole <= budget:
        return Plan(region, [], whole, budget)
    if geometry.kind != "parallel" or grid.shape[0] == 1:
        raise _refusal(whole, budget, "the job")

    def slab_memory(height: int) -> int:
        """Of a slab in the middle of the scan, which has both overlaps."""
        middle = grid.slices_within(geometry.middle_z, np.inf).start
        first = int(np.clip(middle - height // 2, 0, grid.shape[0] - height))
        rows = _rows_for(range(first, first + height), geometry, grid, settings)
        return memory(
            geometry.window(rows, range(geometry.columns)), grid.slab(first, first + height), 1
        )

    if slab_memory(1) > MARGIN * budget:
        raise _refusal(slab_memory(1) / MARGIN, budget, "even a slab of one slice")
    low, high = 1, grid.shape[0]
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if slab_memory(middle) <= MARGIN * budget else (low, middle - 1)
    parts = np.array_split(np.arange(grid.shape[0]), -(-grid.shape[0] // low))
    slices = [range(part[0], part[-1] + 1) for part in parts]
    slabs = [Slab(part, _rows_for(part, geometry, grid, settings)) for part in slices]
    return Plan(region, slabs, slab_memory(len(slices[0])), budget)


def _rows_for(slices: range, geometry: Geometry, grid: Grid, settings: Settings) -> range:
    """The rows that cross some slices and their overlap; none if the slices lie beyond the scan."""

    def rows(margin: float) -> range:
        ends = grid.start[0] + grid.voxel_size[0] * np.array(
            [slices[0] - margin, slices[-1] + margin]
        )
        low, high = (ends - geometry.source_z[0]) / geometry.row_pitch + geometry.center_row + 0.5
        return range(max(0, math.floor(low + 1e-2)), min(geometry.rows, math.ceil(high - 1e-2)))

    return rows(0.5) and rows(0.5 + OVERLAP * settings.is_iterative)


def _refusal(needed: float, budget: int, what: str) -> ResourceError:
    return ResourceError(
        f"{what} needs about {format_bytes(needed)} of memory and has {format_bytes(budget)}; "
        "raise --max-memory, use --bin, --rows or larger voxels, "
        "or share it among nodes with --mpi"
    )
