"""Fitting a job into its memory: whole, in slabs, or not at all."""

import logging
import math
from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import or_
from typing import Any, NamedTuple

import numpy as np

from ..backend import workers
from ..backend.resources import format_bytes
from ..errors import ResourceError
from ..geometry import Geometry
from ..grid import Grid
from ..projector import Bounds, Region
from ..projector.region import OVERLAP, overlap
from ..raw.frames import BLOCK_VALUES
from ..reconstruction.memory import FLOAT, device_needs, too_small
from ..reconstruction.overview import Coarse, binning_around, coarse_settings, is_small, part_of
from ..settings import Settings
from ..tuning.merged_rays import LEAST_COLUMNS
from .cuts import Cutter, Slab
from .memory import (
    PHOTON_COPIES,
    Overheads,
    overview_memory,
    peak_memory,
    reading_needs,
    worker_bytes,
)

log = logging.getLogger(__name__)

MOST_WORK = 2.0  # over that of a whole solve, from which on a plan warns
MARGIN = 0.92  # of the budget for a slab, since the allocator keeps some of each for the next
PLACES = 9  # along z, at which a slab is tried; a cone's outer ones need more rows


@dataclass(frozen=True)
class Plan:
    """`slabs` is empty when the scan is solved whole. `memory` is one rank's peak, in bytes.

    `workers` threads may run array code, and `device_memory` is the least that a GPU needs.
    The slabs of a cone or a helix share a coarse image, from the scan with so much `binning`.
    They solve `work` times the slices of the output. If there is room, the plan `overlaps` the
    reading and writing of a slab with the solve of another.
    """

    region: Region
    slabs: list[Slab]
    memory: int
    budget: int
    workers: int = 1
    device_memory: int = 0
    binning: int = 0
    work: float = 1.0
    overlaps: bool = False

    def warn_of_overlaps(self) -> None:
        """Warn if the slabs are so thin that most slices are solved several times."""
        if self.work > MOST_WORK:
            log.warning(
                "the %d slabs overlap, which makes %.0f times the work of a whole solve; raise "
                "--max-memory, or use --bin",
                len(self.slabs),
                self.work,
            )


class Peak(NamedTuple):
    """The bytes that a stage takes, or may take, on the host and on a GPU."""

    host: float
    device: float

    def fits(self, budget: "Peak", share: float = 1.0) -> bool:
        """Whether both are within a share of their budgets."""
        return self.host <= share * budget.host and self.device <= share * budget.device

    def __or__(self, other: "Peak") -> "Peak":
        return Peak(*map(max, self, other))


@dataclass(frozen=True)
class _Job:
    """The peaks of the ways to run it. A `binning` of 0 is for slabs with no coarse image."""

    geometry: Geometry
    grid: Grid
    settings: Settings
    overheads: Overheads
    stacks: int
    object_radius: float
    bounds: Bounds | None

    @cached_property
    def region(self) -> Region:
        return self._region_of(self.geometry, self.grid)

    @cached_property
    def calibrating(self) -> Peak:
        needs = reading_needs(self.geometry), self.overheads.finding_center(self.geometry)
        return Peak(self.overheads.libraries + max(needs), 0)

    def solve(self, geometry: Geometry, grid: Grid, ranks: int, binning: int = 0) -> Peak:
        """The peak memory of solving some rays on a grid.

        With no binning, a small grid makes its own overview.
        """
        region, settings, held = self._region_of(geometry, grid), self.settings, 0
        if binning:
            coarse = Coarse.of(self.geometry, self.region, binning)
            before, held = (
                Peak(0, 0),
                overview_memory(self.geometry, coarse, settings, self.overheads)[1],
            )
        elif is_small(grid, geometry, settings):
            coarse = Coarse.of(geometry, region, binning_around(geometry))
            before, held = self._overview(geometry, coarse, ranks, streamed=False)
        if held and settings.is_iterative:
            region = part_of(region, geometry, coarse.region.grid)
        more = {"ranks": ranks, "blank_per_view": self.stacks, "overview": held}
        host = peak_memory(geometry, region, settings, self.overheads, **more)
        own = Peak(host, device_needs(geometry, region, settings, ranks))
        return own | before if held else own

    def overview(self, binning: int, ranks: int) -> Peak:
        """The peak memory of making the coarse image that all slabs share."""
        coarse = Coarse.of(self.geometry, self.region, binning)
        return self._overview(self.geometry, coarse, ranks, streamed=True)[0]

    def cutter(self, binning: int) -> Cutter:
        settings, slices = self.settings, OVERLAP
        if binning:
            coarse = Coarse.of(self.geometry, self.region, binning).region.grid
            slices = overlap(round(coarse.voxel_size[0] / self.grid.voxel_size[0]))
        filters = not settings.is_iterative or settings.start in ("fbp", "pwls")
        parts = self.region.radius, slices * settings.is_iterative, filters
        return Cutter(self.geometry, self.grid, *parts)

    def slabs(self, slabs: list[Slab], binning: int, overlaps: bool = False) -> Peak:
        """The peak memory of the tallest slab, or of that with the most rays."""
        if not (slabs := [each for each in slabs if each.rows]):
            return Peak(0, 0)
        orders = (
            lambda each: (len(each.slices), each.rays(self.geometry)),
            lambda each: (each.rays(self.geometry), len(each.slices)),
        )
        largest = {max(slabs, key=order) for order in orders}
        peaks = (self.solve(*each.of(self.geometry, self.grid), 1, binning) for each in largest)
        peak, more = reduce(or_, peaks), 0
        if overlaps:  # the next slab's readings, and the last one's image
            rays = max(each.rays(self.geometry) for each in slabs)
            image = len(slabs[0].slices) * math.prod(self.grid.shape[1:])
            more = FLOAT * (
                rays * (1 + self.stacks) + image + PHOTON_COPIES * min(rays, BLOCK_VALUES)
            )
        return Peak(peak.host + more, peak.device)

    def slabs_of(self, height: int, binning: int, overlaps: bool = False) -> Peak:
        """The peak memory of slabs of so many slices, wherever they lie."""
        cutter, last = self.cutter(binning), self.grid.shape[0] - height
        middle = self.grid.slices_within(self.geometry.middle_z, np.inf).start - height // 2
        firsts = {*np.linspace(0, last, PLACES, dtype=int).tolist(), min(max(middle, 0), last)}
        return self.slabs([cutter.slab(range(k, k + height)) for k in firsts], binning, overlaps)

    def _region_of(self, geometry: Geometry, grid: Grid) -> Region:
        if self.settings.is_iterative:
            return Region.around(grid, geometry, self.object_radius, self.bounds)
        return Region.of(grid, geometry)

    def _overview(
        self, geometry: Geometry, coarse: Coarse, ranks: int, streamed: bool
    ) -> tuple[Peak, int]:
        stacks = None if streamed else self.stacks
        host, held = overview_memory(geometry, coarse, self.settings, self.overheads, ranks, stacks)
        solve = coarse.merging.geometry, coarse.region, coarse_settings(self.settings), ranks
        return Peak(host, device_needs(*solve)), held


def make_plan(
    geometry: Geometry,
    grid: Grid,
    settings: Settings,
    budget: int,
    *,
    ranks: int = 1,
    blank_per_view: int = False,
    object_radius: float = 0.0,
    overheads: Overheads | None = None,
    slab_count: int | None = None,
    device_budget: float = math.inf,
    binning: int = 0,
    bounds: Bounds | None = None,
) -> Plan:
    """Fit a job into `budget` bytes on each of `ranks` processes, or refuse it.

    `object_radius` is in mm, and any `bounds` are a plate's. A `slab_count` settles the cut
    whatever the budget; 0 is whole. A `binning` settles that of the coarse scan. A job that exceeds
    the bytes of a GPU's `device_budget` raises a `DeviceError`.
    """
    if settings.object_radius is not None:
        object_radius = settings.object_radius
    grid = grid.placed(geometry.middle_z)
    job = _Job(
        geometry, grid, settings, overheads or Overheads(), blank_per_view, object_radius, bounds
    )
    limit, region, height = Peak(budget, device_budget), job.region, grid.shape[0]

    def require(peak: Peak, what: str, ranks_help: bool = False) -> None:
        if peak.host > budget:
            raise _refusal(peak.host, budget, what, grid, ranks_help)
        if peak.device > device_budget:
            raise too_small(peak.device, device_budget, f"{what} needs")

    def finished(peak: Peak, slabs: list[Slab], binning: int = 0, *more_fields: Any) -> Plan:
        """Array code gets as many threads as the memory that is left over allows."""
        if peak.device > device_budget:
            raise too_small(peak.device, device_budget)
        each, most = worker_bytes(geometry, region, settings.refine), job.overheads.threads
        more = int(np.clip((MARGIN * budget - peak.host) // each, 0, min(most, workers.MOST) - 1))
        solved = region
        if is_small(grid, geometry, settings):
            solved = part_of(
                region,
                geometry,
                Coarse.of(geometry, region, binning or binning_around(geometry)).region.grid,
            )
        memory = int(peak.host + more * each)
        return Plan(
            solved, slabs, memory, budget, 1 + more, int(peak.device), binning, *more_fields
        )

    whole = job.solve(geometry, grid, ranks) | job.calibrating
    if slab_count == 0 or (slab_count is None and whole.fits(limit)):
        return finished(whole, [])
    if geometry.is_fan or (height == 1 and geometry.kind == "parallel"):
        shared = job.solve(geometry, grid, geometry.views) | job.calibrating
        require(Peak(whole.host, 0), "the job", ranks_help=shared.host <= budget)
        raise too_small(whole.device, device_budget)

    before = job.calibrating
    if geometry.kind != "parallel":
        binnings = range(2, max(2 * geometry.columns // LEAST_COLUMNS, 2) + 1)
        fitting = (each for each in binnings if job.overview(each, ranks).fits(limit, MARGIN))
        binning = binning or next(fitting, binnings[-1])
        before |= job.overview(binning, ranks)
    if slab_count is None:
        require(before | job.slabs_of(1, binning), "even a slab of one slice")
        # Files take a good part of FBP's time. A solver is better served by taller slabs.
        overlaps = not settings.is_iterative and job.slabs_of(1, binning, True).fits(limit, MARGIN)

        def is_too_tall(slices: int) -> bool:
            return not job.slabs_of(slices, binning, overlaps).fits(limit, MARGIN)

        tallest = bisect_right(range(1, height + 1), False, key=is_too_tall)
        # Every rank gets as many, or some would wait for the last.
        slab_count = min(-(-height // (max(tallest, 1) * ranks)) * ranks, height)
    cutter = job.cutter(binning)
    slabs = cutter.slabs(slab_count)
    solved = [each.slices for each in slabs if each.rows]
    work = 1 + 2 * cutter.overlap * (len(solved) - 1) / max(sum(map(len, solved)), 1)
    overlaps = job.slabs(slabs, binning, True).fits(limit, MARGIN)
    return finished(before | job.slabs(slabs, binning, overlaps), slabs, binning, work, overlaps)


def _refusal(
    needed: float, budget: int, what: str, grid: Grid, ranks_help: bool = False
) -> ResourceError:
    return ResourceError(
        f"{what} needs about {format_bytes(needed)} of memory and has {format_bytes(budget)}",
        "raise --max-memory, use --bin, --rows, larger voxels or a smaller --shape than "
        + ",".join(map(str, grid.shape))
        + ", or share it among nodes with --mpi" * ranks_help,
    )
