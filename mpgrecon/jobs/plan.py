"""Fitting a job into its memory: whole, in slabs, or not at all."""

import logging
import math
from bisect import bisect_right
from dataclasses import dataclass

import numpy as np

from ..backend import workers
from ..backend.resources import format_bytes
from ..errors import ResourceError
from ..geometry import Geometry
from ..grid import Grid
from ..projector import Region
from ..reconstruction.memory import device_needs, too_small
from ..settings import Settings
from .memory import Chores, peak_memory, reading_needs, worker_bytes

log = logging.getLogger(__name__)

MOST_WORK = 2.0  # over that of a whole solve, from which on a plan warns
OVERLAP = 8  # slices solved beyond each end of a slab, which the prior's reach dies out within
MARGIN = 0.92  # of the budget for a slab, since the allocator keeps some of each for the next
ROW_SLACK = 1e-2  # a slice that reaches less far into a row does so only by rounding


@dataclass(frozen=True)
class Slab:
    """A part of a parallel-beam scan that is solved on its own."""

    slices: range  # of the output
    rows: range  # that are read to solve them


@dataclass(frozen=True)
class Plan:
    """`slabs` is empty when the scan is solved whole. `memory` is one rank's peak, in bytes.

    `workers` threads may run array code, and `device_memory` is the least that a GPU needs.
    """

    region: Region
    slabs: list[Slab]
    memory: int
    budget: int
    workers: int = 1
    device_memory: int = 0

    def warn_of_overlaps(self) -> None:
        """If the slabs are so thin that most rows are solved several times."""
        rows = [row for slab in self.slabs for row in slab.rows]
        if (work := len(rows) / max(len(set(rows)), 1)) > MOST_WORK:
            log.warning(
                "the %d slabs overlap, which makes %.0f times the work of a whole solve; raise "
                "--max-memory, or use --bin",
                len(self.slabs),
                work,
            )


def make_plan(
    geometry: Geometry,
    grid: Grid,
    settings: Settings,
    budget: int,
    *,
    ranks: int = 1,
    blank_per_view: int = False,
    object_radius: float = 0.0,
    chores: Chores | None = None,
    slab_count: int | None = None,
    device_budget: float = math.inf,
) -> Plan:
    """Fit a job into `budget` bytes on each of `ranks` processes, or refuse it.

    `object_radius` is in mm. A `slab_count` settles the cut whatever the budget; 0 is whole.
    A job that exceeds the bytes of a GPU's `device_budget` raises a `DeviceError`.
    """
    if settings.object_radius is not None:
        object_radius = settings.object_radius

    chores = chores or Chores()
    calibrating = chores.libraries + max(reading_needs(geometry), chores.finding_center(geometry))

    def region_of(part: Geometry, wanted: Grid) -> Region:
        if settings.is_iterative:
            return Region.around(wanted, part, object_radius)
        return Region.of(wanted, part)

    def memory(part: Geometry, wanted: Grid, sharing: int) -> int:
        return peak_memory(
            part,
            region_of(part, wanted),
            settings,
            chores,
            ranks=sharing,
            blank_per_view=blank_per_view,
        )

    def finished(slabs: list[Slab], peak: int, on_device: int) -> Plan:
        """Array code gets as many threads as the memory that is left over allows."""
        if on_device > device_budget:
            raise too_small(on_device, device_budget)
        each = worker_bytes(geometry, region, settings.refine)
        more = int(
            np.clip((MARGIN * budget - peak) // each, 0, min(chores.threads, workers.MOST) - 1)
        )
        return Plan(region, slabs, peak + more * each, budget, 1 + more, on_device)

    region, whole = region_of(geometry, grid), max(memory(geometry, grid, ranks), calibrating)
    on_device = device_needs(geometry, region, settings, ranks)
    if slab_count == 0 or (slab_count is None and whole <= budget and on_device <= device_budget):
        return finished([], whole, on_device)
    if geometry.kind != "parallel" or grid.shape[0] == 1:
        if whole > budget:
            shared = max(memory(geometry, grid, geometry.views), calibrating)
            raise _refusal(whole, budget, "the job", grid, ranks_help=shared <= budget)
        raise too_small(on_device, device_budget)

    def slab_of(height: int) -> tuple[Geometry, Grid]:
        """One in the middle of the scan, which has both overlaps."""
        middle = grid.slices_within(geometry.middle_z, np.inf).start
        first = int(np.clip(middle - height // 2, 0, grid.shape[0] - height))
        rows = _rows_for(range(first, first + height), geometry, grid, settings)
        return geometry.window(rows, range(geometry.columns)), grid.slab(first, first + height)

    def slab_memory(height: int) -> int:
        return memory(*slab_of(height), 1)

    def slab_on_device(height: int) -> int:
        part, wanted = slab_of(height)
        return device_needs(part, region_of(part, wanted), settings)

    height = grid.shape[0]
    if slab_count is None:
        if (least := max(slab_memory(1), calibrating)) > budget:
            raise _refusal(least, budget, "even a slab of one slice", grid)
        if (least := slab_on_device(1)) > device_budget:
            raise too_small(least, device_budget, "even a slab of one slice needs")
        heights = range(1, height + 1)
        tallest = min(
            bisect_right(heights, MARGIN * budget, key=slab_memory),
            bisect_right(heights, MARGIN * device_budget, key=slab_on_device),
        )
        slab_count = -(-height // max(tallest, 1))
    slices = [slab_slices(height, slab_count, number) for number in range(slab_count)]
    slabs = [Slab(part, _rows_for(part, geometry, grid, settings)) for part in slices]
    tallest = len(slices[0])
    return finished(slabs, max(slab_memory(tallest), calibrating), slab_on_device(tallest))


def slab_slices(height: int, count: int, number: int) -> range:
    """The slices of one of `count` slabs that share `height` slices, the taller ones first."""
    least, taller = divmod(height, count)
    first = number * least + min(number, taller)
    return range(first, first + least + (number < taller))


def _rows_for(slices: range, geometry: Geometry, grid: Grid, settings: Settings) -> range:
    """The rows that cross some slices and their overlap; none if the slices lie beyond the scan."""

    def rows(margin: float) -> range:
        ends = grid.start[0] + grid.voxel_size[0] * np.array(
            [slices[0] - margin, slices[-1] + margin]
        )
        low, high = (ends - geometry.source_z[0]) / geometry.row_pitch + geometry.center_row + 0.5
        beyond = geometry.roll_reach[1] + geometry.offset_reach[1]
        low, high = low - beyond, high + beyond
        return range(
            max(0, math.floor(low + ROW_SLACK)), min(geometry.rows, math.ceil(high - ROW_SLACK))
        )

    return rows(0.5) and rows(0.5 + OVERLAP * settings.is_iterative)


def _refusal(
    needed: float, budget: int, what: str, grid: Grid, ranks_help: bool = False
) -> ResourceError:
    return ResourceError(
        f"{what} needs about {format_bytes(needed)} of memory and has {format_bytes(budget)}",
        "raise --max-memory, use --bin, --rows, larger voxels or a smaller --shape than "
        + ",".join(map(str, grid.shape))
        + ", or share it among nodes with --mpi" * ranks_help,
    )
