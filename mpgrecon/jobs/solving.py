"""Solving an open scan whole or in slabs, as its memory allows."""

import logging
import math
from collections.abc import Callable, Iterator
from typing import Any

from ..backend import Backend
from ..backend.resources import format_bytes, release_freed_memory
from ..distributed import LocalScan, local_views
from ..errors import InputError
from ..io import checkpoint
from ..io.scans import ScanFile
from ..reconstruction import Reconstruction
from ..volume import Volume
from .checkpoint import WorkFiles
from .plan import Plan
from .request import Request
from .slab_overview import WholeScan
from .slab_start import SlabStart
from .slabs import SlabRun, saved_slab_count, saved_slabs
from .supervision import Supervisor

log = logging.getLogger(__name__)

# Gives the plan for an object's radius and, if they are settled, a number of slabs and a binning.
# A plate's bounds may follow.
Planner = Callable[..., Plan]


def begun_by_release(work: WorkFiles) -> dict[str, Any] | None:
    """The fingerprint of the saved run, if 0.2.0 began it."""
    stored = next((identity for _, identity in saved_slabs(work.slab_folder)), None)
    if stored is None and work.checkpoint.exists():
        stored = checkpoint.saved_run(work.checkpoint)[0]
    return stored if stored and checkpoint.is_from_first_release(stored) else None


def restore_model(file: ScanFile, work: WorkFiles) -> None:
    """Give the scan the model that its stopped run has stored, so that none is fitted again."""
    has_slabs = file.comm.broadcast(work.has_slabs)
    path, name = (work.slab_start, work.slab_folder) if has_slabs else (work.checkpoint,) * 2
    exists = file.comm.broadcast(path.exists())
    if exists and (model := checkpoint.saved_model(path)):
        file.restore(model, name)
    else:  # the releases stored none
        file.begun_by_0_3 = exists or has_slabs


def solved_volumes(
    file: ScanFile,
    request: Request,
    device: Callable[[], Backend],
    work: WorkFiles,
    planner: Planner,
) -> Iterator[tuple[int, Volume]]:
    """Each volume still to be made, with the index of its strength.

    `device` gives the back end, which a plan may change from a GPU to the CPU.
    """
    settings, geometry, comm = request.settings, file.geometry, file.comm
    release_freed_memory()  # that of the fit
    plan, count, radius = planner(0.0, None, 0), None, 0.0
    grid = plan.region.wanted
    if request.policy.resume:
        count = comm.allgather(_resumed_count(work, plan))[0]
        plan = planner(0.0, count, 0)
    if not plan.slabs:
        local = LocalScan(file.read(local_views(comm, geometry), factored=True), geometry, comm)
        run = Reconstruction(local, grid, settings, device())
        supervisor = Supervisor(run, request.strengths, work.checkpoint, request.policy)
        # An object wider than the detector shows only now, and takes more memory.
        radius = run.problem.pilot.object_radius if settings.is_iterative else 0.0
        plate = run.problem.bounds if radius and run.problem.bounds.plate else None
        plan = planner(radius, count, 0, plate)
        if not plan.slabs:
            _warn_of_excess(plan)
            run.problem.backend = device()  # only the pilot is made yet, and that is on the host
            yield from supervisor.volumes()
            return
        del local, run, supervisor
    start = SlabStart(file, grid, settings, device(), work, request.policy.resume)
    whole, binning = None, start.binning or plan.binning
    radius = max(radius, start.sample.object_radius if start.sample else 0.0)
    # A wider object may leave room only for a coarser scan.
    while binning and not (whole and whole.binning >= binning):
        release_freed_memory()
        whole = WholeScan(file, grid, settings, device(), start.trial, binning)
        radius = max(radius, whole.object_radius)
        binning = max(binning, start.binning or planner(radius, count, 0).binning)
    if count:  # the saved slabs may leave a choice, and the radius may change the best one
        count = comm.allgather(_resumed_count(work, planner(radius, None, binning)))[0]
    plan = planner(radius, count, binning)
    start.store(binning)
    if comm.rank == 0:
        plan.warn_of_overlaps()
    _warn_of_excess(plan)
    budget = format_bytes(plan.budget) + " and the GPU's memory" * (device().budget() < math.inf)
    log.info("solving in %d slabs, to stay within %s", len(plan.slabs), budget)
    overview = whole.overview(work, request.policy) if whole else None
    del whole
    slab_run = SlabRun(
        file,
        grid,
        settings,
        request.strengths,
        device(),
        start.sample,
        work.slab_folder,
        request.policy,
        start.trial,
        overview,
        plan.overlaps,
    )
    yield from slab_run.volumes(plan.slabs)


def _resumed_count(work: WorkFiles, plan: Plan) -> int | None:
    """A saved run is cut as it was, whatever today's budget: into so many slabs, or 0 if whole."""
    count = saved_slab_count(work.slab_folder, plan.region.wanted, len(plan.slabs))
    if count:
        return count
    if any(saved_slabs(work.slab_folder)):
        raise InputError(
            f"{work.slab_folder} is from a run with another scan or grid",
            "repeat that run's command, or delete it to start afresh",
        )
    return 0 if checkpoint.has_state(work.checkpoint) else None


def _warn_of_excess(plan: Plan) -> None:
    if plan.memory > plan.budget:
        log.warning(
            "going on as the stopped run was cut needs about %s, and the budget is %s; "
            "to keep within it, start again with --force and without --resume",
            format_bytes(plan.memory),
            format_bytes(plan.budget),
        )
