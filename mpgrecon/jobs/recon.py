"""One scan file to its volumes and reports."""

import json
import logging
import os
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from ..analytic.gridrec import require_gridrec
from ..backend import Backend
from ..backend.resources import available_memory, format_bytes
from ..backend.team import Team
from ..errors import InputError, ResourceError
from ..geometry import Geometry
from ..grid import Grid
from ..io.atomic import remove, remove_partials, write_text
from ..io.calibrating import has_flat_per_view
from ..io.provenance import plain
from ..io.scans import ScanFile
from ..io.volumes import write_volume
from ..read_options import ReadOptions
from ..reconstruction import Reconstruction
from ..report.metrics import evaluate
from ..settings import Settings
from ..share import Share, views_of
from ..volume import Volume
from . import outputs
from .outputs import Target
from .plan import Plan, make_plan
from .slabs import SlabRun, sample_pilot
from .supervision import Safety, Supervisor
from .truths import checksum

log = logging.getLogger(__name__)

Triple = tuple[float, float, float]


@dataclass(frozen=True)
class Request:
    """What a command line asks of every scan in it. `inputs` are never replaced."""

    settings: Settings
    strengths: list[float]
    reading: ReadOptions
    safety: Safety
    shape: tuple[int, int, int] | None = None
    voxel: Triple | None = None
    origin: Triple | None = None
    max_memory: int | None = None
    force: bool = False
    preview: bool = False
    command: str = ""
    inputs: list[Path] = field(default_factory=list)

    def grid(self, geometry: Geometry, default: Grid | None) -> Grid:
        """A new voxel size keeps the field of view, and a new shape keeps the voxel size."""
        base = default or geometry.default_grid()
        if not (self.shape or self.voxel or self.origin):
            return base.placed(geometry.middle_z)
        voxel = Grid(base.shape, self.voxel or base.voxel_size).voxel_size
        sides = zip(base.shape, base.voxel_size, voxel, strict=True)
        shape = [max(1, round(count * old / new)) for count, old, new in sides]
        shape[0] = 1 if geometry.is_fan else shape[0]
        return Grid(self.shape or shape, voxel, self.origin).placed(geometry.middle_z)


class ReconJob:
    """`backend` is called only for a scan that can be read, so that a bad one fails at once."""

    def __init__(
        self,
        scan: Path,
        targets: list[Target],
        request: Request,
        backend: Callable[[], Backend],
        team: Team,
    ) -> None:
        self.scan = scan
        self.targets = targets
        self.request = request
        self.backend = backend
        self.team = team
        self.checkpoint = targets[0].beside(".checkpoint.h5")
        self.slab_folder = targets[0].beside(".slabs")

    def is_done(self, skip_existing: bool) -> bool:
        """With --resume, a job that this very command has finished is done too."""
        if skip_existing:
            return all(outputs.is_done(target, self.scan) for target in self.targets)
        request = self.request
        return (
            request.safety.resume
            and not request.force
            and all(outputs.was_made_by(t, self.scan, request.command) for t in self.targets)
        )

    def describe(self) -> dict[str, Any]:
        """The plan, from the file's metadata alone."""
        with ScanFile(self.scan, self.request.reading, self.team) as file:
            plan, geometry = self._plan(file, file.outline), file.outline
        return {
            "input": str(self.scan),
            "outputs": ", ".join(str(target.path) for target in self.targets),
            "scan": "{}, {} views of {} x {}".format(geometry.kind, *geometry.shape),
            "method": self.request.settings.method,
            "grid": _words(plan.region.wanted, geometry.unit),
            "solved on": _words(plan.region.grid, geometry.unit),
            "device": self.backend().description,
            "ranks": self.team.size,
            "slabs": len(plan.slabs) or 1,
            "memory estimate": format_bytes(plan.memory),
            "memory budget": format_bytes(plan.budget),
        }

    def run(self) -> Iterator[Path]:
        """Yields, on rank 0, each volume's path once it is written."""
        with ScanFile(self.scan, self.request.reading, self.team) as file:
            self._plan(file, file.outline)  # refuses what cannot fit before anything is read
            if self.team.rank == 0:
                self._claim_outputs()
            self.team.exchange(None)  # no rank starts before that
            _log_findings(self.scan, file)
            named = 0
            for index, volume in self._volumes(file):
                if self.team.rank == 0:
                    self._write(volume, self.targets[index], file)
                    # A resumed run also names the volumes from before it was stopped.
                    yield from (target.path for target in self.targets[named : index + 1])
                    named = index + 1
                del volume
        if self.team.rank == 0:
            self._discard_progress()

    def _plan(self, file: ScanFile, geometry: Geometry, object_radius: float = 0.0) -> Plan:
        request = self.request
        if request.settings.method == "gridrec":
            require_gridrec(geometry)
        # The budget is a rank's; all ranks must make the same plan.
        budget = min(
            self.team.exchange(request.max_memory or available_memory() // self.team.node_size)
        )
        grid = request.grid(geometry, file.grid)
        return make_plan(
            geometry,
            grid,
            request.settings,
            budget,
            ranks=self.team.size,
            blank_per_view=has_flat_per_view(file.raw, request.reading),
            object_radius=object_radius,
        )

    def _claim_outputs(self) -> None:
        request = self.request
        unfinished = next(
            (path for path in (self.checkpoint, self.slab_folder) if os.path.exists(path)), None
        )
        if unfinished and not (request.safety.resume or request.force):
            raise InputError(
                f"{unfinished} holds an unfinished run; go on with --resume, "
                "or start again with --force"
            )
        force = request.force or unfinished is not None
        for target in self.targets:
            outputs.require_free(target.path, request.inputs, force)
            # A report without its volume is left from a run that was killed between the two.
            outputs.require_free(target.report, request.inputs, force or target.has_report)
            if request.preview:
                outputs.require_free(
                    target.beside(".png"), request.inputs, force or target.has_report
                )
        outputs.require_free(self.checkpoint, request.inputs, force, probe=False)
        if not request.safety.resume:
            self._discard_progress()

    def _discard_progress(self) -> None:
        remove(self.checkpoint)
        remove_partials(self.checkpoint)
        for path in [*self.slab_folder.glob("slab_*.h5"), *self.slab_folder.glob(".slab_*")]:
            remove(path)
        if self.slab_folder.is_dir() and not any(self.slab_folder.iterdir()):
            self.slab_folder.rmdir()

    def _volumes(self, file: ScanFile) -> Iterator[tuple[int, Volume]]:
        request, geometry = self.request, file.geometry
        settings, plan = request.settings, self._plan(file, geometry)
        grid = plan.region.wanted
        if not plan.slabs:
            share = Share(file.read(views_of(self.team, geometry)), geometry, self.team)
            run = Reconstruction(share, grid, settings, self.backend())
            supervisor = Supervisor(run, request.strengths, self.checkpoint, request.safety)
            # An object wider than the detector shows only now, and takes more memory.
            radius = run.pilot.object_radius if settings.is_iterative else 0.0
            if not self._plan(file, geometry, radius).slabs:
                yield from supervisor.volumes()
                return
            del share, run, supervisor
        sample = sample_pilot(file, self.backend()) if settings.is_iterative else None
        slabs = self._plan(file, geometry, sample.object_radius if sample else 0.0).slabs
        if not slabs:
            raise ResourceError(
                "the object is wider than the detector in a few rows only; raise --max-memory"
            )
        log.info("solving in %d slabs, to stay within %s", len(slabs), format_bytes(plan.budget))
        slab_run = SlabRun(
            file,
            grid,
            settings,
            request.strengths,
            self.backend(),
            sample,
            self.slab_folder,
            request.safety,
        )
        yield from slab_run.volumes(slabs)

    def _write(self, volume: Volume, target: Target, file: ScanFile) -> None:
        record = {
            "command": self.request.command,
            "input": str(self.scan.absolute()),
        } | volume.provenance
        record |= {"reading": _given(self.request.reading), "scan": file.findings()}
        scores = {}
        try:
            if (truth := file.truth()) is not None:
                record["truth_checksum"] = checksum(truth)
                scores = evaluate(volume, truth)
        except InputError as error:  # never worth losing the volume for
            log.warning("no figures against the truth: %s", error)
        volume = replace(volume, provenance=record)
        # The volume comes last, so that one which exists is complete with its companions.
        earlier = os.path.exists(target.path)
        if earlier:
            write_volume(volume, target.path, target.format)
        write_text(
            target.report,
            json.dumps(plain({"volume": str(target.path)} | scores | record), indent=2) + "\n",
        )
        if self.request.preview:
            from ..report.pictures import write_preview

            write_preview(volume, target.beside(".png"))
        if not earlier:
            try:
                write_volume(volume, target.path, target.format)
            except BaseException:
                remove(target.report)
                raise
        _log_outcome(record, scores)


def _given(options: ReadOptions) -> dict[str, Any]:
    return {name: value for name, value in asdict(options).items() if value is not None}


def _words(grid: Grid, unit: str) -> str:
    return (
        f"{' x '.join(map(str, grid.shape))} voxels of "
        f"{' x '.join(f'{size:.4g}' for size in grid.voxel_size)} {unit}"
    )


def _log_findings(scan: Path, file: ScanFile) -> None:
    found = file.findings()
    values = {name: entry["value"] for name, entry in found["values"].items()}
    log.info(
        "%s: %s, %d views of %d x %d; centre %.2f, I0 %s, sigma %.3g, gain %.3g",
        scan, values["beam"], *found["shape"], values["center_column"],
        f"{values['I0']:.4g}" if values["I0"] else "per view", values["sigma"], values["gain"],
    )  # fmt: skip
    if counts := ", ".join(
        f"{count} {name.replace('_', ' ')}" for name, count in found["counts"].items() if count
    ):
        log.info("%s: %s", scan, counts)


def _log_outcome(record: dict[str, Any], scores: dict[str, float]) -> None:
    words = [f"{record['seconds']:.1f} s"]
    if "converged" in record:
        words.insert(0, f"lambda {record['settings']['lambda']:.4g}")
        words.insert(
            1, f"{'converged in ' if record['converged'] else ''}{record['iterations']} iterations"
        )
        if not record["converged"]:
            level = logging.WARNING if record["settings"]["tol"] else logging.INFO
            log.log(
                level,
                "not converged: stopped at the limit of %d iterations; run again with more "
                "--iterations, and with this volume as --init to start from it",
                record["iterations"],
            )
    if scores:
        words.append(f"RMSE {scores['rmse_hu']:.1f} HU")
    log.info("%s: %s", record["method"], ", ".join(words))
