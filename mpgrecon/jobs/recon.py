"""One scan file to its volumes and reports: plan, claim, solve, write."""

import logging
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ..analytic.gridrec import require_gridrec
from ..analytic.tilted import require_fbp
from ..backend import Backend, workers
from ..backend.resources import available_memory, format_bytes, share_one_heap
from ..distributed import Communicator
from ..errors import DeviceError, InputError, Interrupted
from ..geometry import Geometry
from ..io.scans import ScanFile
from ..io.scans.frame_names import images_in
from ..io.volumes import warn_of_missing_scale
from ..projector import Bounds, Region
from ..renaming import formerly
from ..settings import Unstated
from . import locks, messages
from .checkpoint import WorkFiles
from .cuts import needs_drafts
from .device import Device
from .disk import require_room
from .duration import in_words, job_seconds, shadow_share
from .freshness import OPTIONS, changed_inputs, stamps
from .memory import Overheads, reading_needs
from .outputs import Outputs
from .plan import Plan, make_plan
from .request import Request
from .results import claim_results, has_hounsfield_scale, write_result
from .solving import begun_by_release, restore_model, solved_volumes
from .targets import Target, has_command, is_done

log = logging.getLogger(__name__)


@formerly(team="comm", checkpoint="work.checkpoint", slab_folder="work.slab_folder")
class ReconJob:
    """One scan, with a target for each strength.

    `backend` is called only for a scan that can be read, so that a bad one fails at once.
    """

    def __init__(
        self,
        scan: Path,
        targets: list[Target],
        request: Request,
        backend: Callable[[], Backend],
        comm: Communicator,
    ) -> None:
        self.scan, self.targets, self.request = scan, targets, request
        self.backend, self.comm, self._asked = backend, comm, request
        self.outputs = Outputs(request.protected, request.force)
        self.work = WorkFiles.of(targets[0])
        self._instead: Backend | None = None  # of a GPU that is too small for this scan

    def is_done(self, skip_existing: bool) -> bool:
        """Whether the job's volumes exist and may be left.

        With --resume, a job that this very command has finished is done too.

        A volume whose inputs have changed since is an error, unless --force makes it again.
        """
        request, targets = self._asked, self.targets
        if skip_existing:
            exists = all(is_done(target, self.scan) for target in targets)
        else:
            exists = request.policy.resume and not request.force
            exists &= all(has_command(target, self.scan, request.command) for target in targets)
        if not exists or (
            skip_existing and not (os.path.exists(self.scan) or images_in(self.scan))
        ):
            return exists
        for target in targets:
            changed = changed_inputs(target, self.scan, request)
            if skip_existing and changed == [OPTIONS]:
                log.warning("%s was made with other options, and is kept", target.path)
            elif changed:
                names = (
                    f"the {label}" if label[0] != "-" else f"the file of {label}"
                    for label in changed
                )
                cause = f"{target.path} exists, but is stale: {' and '.join(names)} changed since"
                if not (request.force or (request.policy.resume and self.work.files())):
                    raise InputError(cause, "make it again with --force, or delete it")
                log.warning("%s, so it is made again", cause)
                return False
        return True

    def has_poor_fit(self) -> bool:
        """Whether any of its reports, of this run or of an earlier one, has that verdict."""
        poor = self.comm.rank == 0 and any(target.verdict == "poor" for target in self.targets)
        return self.comm.allgather(poor)[0]

    def describe(self) -> dict[str, Any]:
        """The plan, from the file's metadata. Only its time also rests on a few frames."""
        with ScanFile(self.scan, self.request.reading, self.comm) as file:
            plan, geometry = self._first_plan(file), file.nominal_geometry
            whole_field = self.request.settings.object_radius is not None
            width = 1.0 if whole_field else shadow_share(file.raw, file.selection)
        counts = width, len(self.targets), self.comm.size
        seconds = job_seconds(plan, geometry, self.request.settings, self._device(), *counts)
        plan.warn_of_overlaps()
        on_device = {}
        if (budget := self._device().budget()) < math.inf:
            on_device["GPU memory estimate"] = format_bytes(plan.device_memory)
            on_device["GPU memory budget"] = format_bytes(budget)
        return {
            "input": str(self.scan),
            "outputs": ", ".join(str(target.path) for target in self.targets),
            "scan": "{}, {} views of {} x {}".format(geometry.kind, *geometry.shape),
            "method": self.request.settings.method,
            "grid": plan.region.wanted.in_words(geometry.unit),
            "solved on": plan.region.grid.in_words(geometry.unit),
            "device": self._device().description,
            "ranks": self.comm.size,
            "slabs": len(plan.slabs) or 1,
            **({"coarse image": f"binned {plan.binning} times"} if plan.binning else {}),
            "memory estimate": format_bytes(plan.memory),
            "memory budget": format_bytes(plan.budget),
            **on_device,
            "time estimate": in_words(seconds),
        }

    def run(self) -> Iterator[Path]:
        """Yields, on rank 0, each volume's path once it is written."""
        with ScanFile(self.scan, self.request.reading, self.comm) as file, self.outputs:
            plan = self._first_plan(file)  # refuses what cannot fit before anything is read
            file.spare_memory = plan.budget - reading_needs(file.nominal_geometry)
            if plan.slabs:
                share_one_heap()
            if self.comm.rank == 0:
                self._claim_outputs()
            own = self.outputs.locks  # no rank starts before it has heard from rank 0
            self.work, held, token = self.comm.allgather((self.work, own.held, own.token))[0]
            try:
                with self._watched(), workers.at_most(min(plan.workers, self.request.threads)):
                    yield from self._solve_and_write(file)
            except BaseException as error:
                if not isinstance(error, Interrupted):  # this rank's abort will kill rank 0
                    locks.release(held, token)
                raise
            if self.comm.rank == 0:
                self.work.discard()

    def _device(self) -> Backend:
        return self._instead or self.backend()

    @contextmanager
    def _watched(self) -> Iterator[None]:
        if isinstance(self.backend, Device):
            self.backend.announce()
        try:
            with self._device().explained():
                yield
        except DeviceError:
            if isinstance(self.backend, Device):
                self.backend.doubt()
            raise

    def _claim_outputs(self) -> None:
        self.targets = claim_results(self.outputs, self.targets, self.request)
        self.work = WorkFiles.of(self.targets[0])

    def _solve_and_write(self, file: ScanFile) -> Iterator[Path]:
        file.begun_by_release = self._go_on_as_begun()
        if self.request.policy.resume:
            restore_model(file, self.work)
        with file.watch.reading():
            self.request = replace(self.request, stamps=stamps(file.watch.files, self._asked))
        messages.log_findings(file)
        planner, named = partial(self._plan, file, file.geometry), 0
        for index, volume in solved_volumes(file, self.request, self._device, self.work, planner):
            if self.comm.rank == 0:
                report = write_result(self.outputs, volume, self.targets[index], file, self.request)
                messages.log_outcome(report)
                self._require_unchanged(file, self.targets[index])
                # A resumed run also names the volumes from before it was stopped.
                yield from (target.path for target in self.targets[named : index + 1])
                named = index + 1
            del volume

    def _require_unchanged(self, file: ScanFile, target: Target) -> None:
        """The readings were whole when they were read, so the volume is not thrown away."""
        try:
            file.watch.require_unchanged()
        except InputError as error:
            remedy = f"{target.path} shows the scan as it was before, and --force makes it again"
            raise InputError(error.cause, remedy) from None

    def _go_on_as_begun(self) -> dict[str, Any] | None:
        """The fingerprint of a resumed run that 0.2.0 began. Its default prior was ℓ1."""
        self.request = request = self._asked
        if not request.policy.resume:
            return None
        stored = self.comm.allgather(begun_by_release(self.work))[0]
        if stored and isinstance(request.settings.prior, Unstated):
            self.request = replace(request, settings=replace(request.settings, prior="l1"))
        return stored

    def _first_plan(self, file: ScanFile) -> Plan:
        begun, request, geometry = self._go_on_as_begun(), self.request, file.nominal_geometry
        if geometry.is_helical and (request.shape or request.origin) and not begun:
            grid = request.grid(geometry, file.grid, file.middle_z)
            file.keep_views_through(Region.of(grid, geometry).wanted)
        if self.request.settings.method == "gridrec":
            require_gridrec(file.nominal_geometry)
        if not request.settings.is_iterative or request.settings.start in ("fbp", "pwls"):
            require_fbp(file.nominal_geometry)
        # The host's limits come first, since a GPU takes seconds to start.
        on_host = self._planner(file, file.nominal_geometry, 0.0, None)()
        region, settings = on_host.region, self.request.settings
        drafts = needs_drafts(file.nominal_geometry, settings) * region.wanted.size
        copies = (0.5 if request.dtype == "uint16" else 1) + settings.noise_map
        slabs = self.work if on_host.slabs else None
        require_room(self.targets, region.wanted, slabs, drafts, copies)
        if isinstance(self.backend, Device):
            self.backend.reserve()
        plan = self._plan(file, file.nominal_geometry, 0.0, None)
        if not has_hounsfield_scale(file):
            warn_of_missing_scale(self.targets[0].path, self.targets[0].format)
        return plan

    def _planner(
        self, file: ScanFile, geometry: Geometry, object_radius: float, slab_count: int | None
    ) -> Callable[..., Plan]:
        """`make_plan`, with all but the device's budget."""
        request = self.request
        # The budget is a rank's; all ranks must make the same plan.
        own = request.max_memory or available_memory() // self.comm.node_size
        budgets, threads = zip(*self.comm.allgather((own, request.threads)), strict=True)
        return partial(
            make_plan,
            geometry,
            request.grid(geometry, file.grid, file.middle_z),
            request.settings,
            min(budgets),
            ranks=self.comm.size,
            blank_per_view=file.stacks_per_view,
            object_radius=object_radius,
            overheads=Overheads.of(file, self.targets[0].format, request.preview, max(threads)),
            slab_count=slab_count,
        )

    def _plan(
        self,
        file: ScanFile,
        geometry: Geometry,
        object_radius: float,
        slab_count: int | None,
        binning: int = 0,
        bounds: Bounds | None = None,
    ) -> Plan:
        planner = self._planner(file, geometry, object_radius, slab_count)
        plan = partial(planner, binning=binning, bounds=bounds)
        try:
            return plan(device_budget=min(self.comm.allgather(self._device().budget())))
        except DeviceError as error:
            self._instead = self.backend.instead() if isinstance(self.backend, Device) else None
            if not self._instead:
                raise
            log.warning("%s: using the CPU, since %s", self.scan, error.cause)
            return plan()
