"""A scan that is too large for memory, solved in overlapping slabs.

Each finished slab is a volume file in a work folder, so a rerun loses at most one slab's
progress since its checkpoint. The output is then streamed together from those files. A circular
cone's slabs are first all drafted, and each is then solved against the drafts of the others.
"""

import json
import logging
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..backend import Backend
from ..backend.resources import release_freed_memory
from ..distributed.local_scan import LocalScan
from ..errors import Interrupted
from ..grid import Grid
from ..io import checkpoint
from ..io.atomic import remove, require_writable
from ..io.scans import ScanFile
from ..io.volumes import native
from ..reconstruction import Reconstruction
from ..reconstruction.auditing import not_audited
from ..reconstruction.overview import Overview
from ..reconstruction.record import Refinement, Trial
from ..reconstruction.verdict import judge, of_all_slabs, with_refinement
from ..renaming import formerly
from ..scan import Scan
from ..settings import Settings
from ..tuning.pilot import Pilot
from ..tuning.whole_height import whole_height_pilot
from ..volume import Volume
from .background import Background
from .checkpoint import CheckpointPolicy
from .cuts import Slab, needs_drafts, slab_slices
from .supervision import Supervisor

log = logging.getLogger(__name__)

DRAFT = "draft"  # in the name of its file


def sample_pilot(file: ScanFile, backend: Backend, allow_negative: bool = False) -> Pilot:
    """The statistics of the whole scan, from all of its rows. Every rank takes part."""
    read = partial(file.read, None)
    return whole_height_pilot(read, file.geometry, backend, allow_negative, file.comm)


def saved_slabs(folder: Path) -> Iterator[tuple[int, dict[str, Any]]]:
    """The number and the fingerprint of each slab that is saved in a folder, finished or not."""
    for path in folder.glob("slab_[0-9][0-9][0-9][0-9][0-9]*.h5"):
        if path.name.endswith(".checkpoint.h5"):
            yield int(path.name[5:10]), checkpoint.saved_run(path)[0]
        else:
            yield int(path.name[5:10]), json.loads(native.read_provenance(path)["fingerprint"])


def saved_slab_count(folder: Path, grid: Grid, planned: int) -> int | None:
    """The number of slabs that cuts `grid` as those saved in a folder were cut, if there is one.

    Where the saved slabs leave a choice, it is the nearest to the `planned` number.
    """
    saved = {}
    for number, identity in saved_slabs(folder):
        first = round((identity["origin"][0] - grid.start[0]) / grid.voxel_size[0])
        saved[number] = range(first, first + identity["shape"][0])
    height = grid.shape[0]
    counts = [
        count
        for count in range(max(saved, default=height) + 1, height + 1)
        if all(slab_slices(height, count, number) == slices for number, slices in saved.items())
    ]
    return min(counts, key=lambda count: abs(count - planned), default=None)


class SlabStack:
    """The slices of a volume, read one at a time from its slabs' files."""

    def __init__(
        self,
        shape: tuple[int, int, int],
        slabs: list[Slab],
        paths: list[Path],
        name: str = "volume",
    ) -> None:
        self.shape, self.slabs, self.paths, self.name = shape, slabs, paths, name

    def __getitem__(self, z: int) -> np.ndarray:
        index = bisect_right([slab.slices.start for slab in self.slabs], z) - 1
        slab, plane = self.slabs[index], self.shape[1:]
        if not slab.rows:
            return np.zeros(plane, np.float32)
        stored = native.StoredVoxels(self.paths[index], (len(slab.slices), *plane), self.name)
        return stored[z - slab.slices.start]


@formerly(safety="policy")
class SlabRun:
    """Solves the slabs of `grid` into `folder`. A parallel beam's share `sample`, a pilot of
    the whole scan, and the others an `overview`. If it `overlaps` them, reading and writing go
    on beside the solve.
    """

    def __init__(
        self,
        file: ScanFile,
        grid: Grid,
        settings: Settings,
        strengths: list[float],
        backend: Backend,
        sample: Pilot | None,
        folder: Path,
        policy: CheckpointPolicy,
        trial: Trial | None = None,
        overview: Overview | None = None,
        overlaps: bool = False,
    ) -> None:
        self.trial, self.overview, self.overlaps = trial or Trial(), overview, overlaps
        self.file, self.grid, self.settings, self.strengths = file, grid, settings, strengths
        self.backend, self.sample, self.folder, self.policy = backend, sample, folder, policy

    def volumes(self, slabs: list[Slab]) -> Iterator[tuple[int, Volume]]:
        """Ranks take the slabs in turn. Only rank 0 yields the volumes."""
        comm = self.file.comm
        require_writable(self._path(0, 0))
        if self.overview and needs_drafts(self.file.geometry, self.settings):
            self._sweep(slabs, self._draft)
            paths = [self._path(number, DRAFT) for number, slab in enumerate(slabs) if slab.rows]
            self.overview = replace(self.overview, drafts=tuple(map(native.read_lazily, paths)))
        self._sweep(slabs, self._solve)
        for index in range(len(self.strengths) if comm.rank == 0 else 0):
            paths = [self._path(number, index) for number in range(len(slabs))]
            parts = [
                native.read_provenance(path)
                for path, slab in zip(paths, slabs, strict=True)
                if slab.rows
            ]
            stack = SlabStack(self.grid.shape, slabs, paths)
            noise = SlabStack(self.grid.shape, slabs, paths, "deviation")
            yield (
                index,
                Volume(
                    stack,
                    self.grid,
                    f"1/{self.file.geometry.unit}",
                    self.file.mu_water,
                    self._merged(parts),
                    self.file.model,
                    noise if self.settings.noise_map else None,
                ),
            )

    def _path(self, number: int, index: int | str) -> Path:
        return self.folder / f"slab_{number:05d}_{index}.h5"

    def _sweep(
        self, slabs: list[Slab], work: Callable[[int, list[Slab], Scan, Background], None]
    ) -> None:
        """Work on this rank's slabs, and wait until all ranks have written theirs."""
        comm, stopped = self.file.comm, None
        own = [number for number in range(comm.rank, len(slabs), comm.size) if slabs[number].rows]
        try:
            with Background(self.overlaps) as background:
                reads = (partial(self.file.read, slabs[k].views, slabs[k].rows, True) for k in own)
                scans = background.ahead(reads)
                for number in own:
                    release_freed_memory()
                    work(number, slabs, next(scans), background)
        except Interrupted as interruption:
            stopped = interruption
        if stopped := next(filter(None, comm.allgather(stopped)), None):
            raise stopped

    def _supervisor(self, number: int, slabs: list[Slab], scan: Scan) -> Supervisor:
        _, grid = slabs[number].of(self.file.geometry, self.grid)
        shared = self.sample, self.trial, self.overview
        later = slabs[number :: self.file.comm.size][1:]
        return Supervisor(
            Reconstruction(LocalScan.whole(scan), grid, self.settings, self.backend, None, *shared),
            self.strengths,
            self.folder / f"slab_{number:05d}.checkpoint.h5",
            self.policy,
            f"slab {number + 1}/{len(slabs)}, ",
            stores_model=False,
            after=sum(bool(slab.rows) for slab in later),
        )

    def _is_saved(self, path: Path, supervisor: Supervisor) -> bool:
        """Whether the stopped run has written that file. Another run's is refused."""
        if is_saved := self.policy.resume and path.exists():
            stored = json.loads(native.read_provenance(path)["fingerprint"])
            supervisor.require_same_run(stored, self.folder)
        return is_saved

    def _draft(self, number: int, slabs: list[Slab], scan: Scan, background: Background) -> None:
        supervisor, path = self._supervisor(number, slabs, scan), self._path(number, DRAFT)
        if self._is_saved(path, supervisor):
            return
        draft = supervisor.run.draft(self.strengths[0])
        # The overlaps are left to the neighbours, where there are any.
        own = supervisor.run.problem.region.overlap()[0][0]
        first = own.start if any(slab.rows for slab in slabs[:number]) else 0
        end = own.stop if any(slab.rows for slab in slabs[number + 1 :]) else len(draft.data)
        first = min(first, end - 1)
        kept = Volume(draft.data[first:end], draft.grid.slab(first, end))
        kept.provenance["fingerprint"] = json.dumps(supervisor.identity)
        background.then(partial(native.write, kept, path))

    def _solve(self, number: int, slabs: list[Slab], scan: Scan, background: Background) -> None:
        supervisor = self._supervisor(number, slabs, scan)
        last = self._path(number, len(self.strengths) - 1)
        if self._is_saved(last, supervisor):
            return
        for index, volume in supervisor.volumes():
            volume.provenance["fingerprint"] = json.dumps(supervisor.identity)
            path = self._path(number, index)
            background.then(partial(native.write, replace(volume, model=None), path))
            del volume
            if path != last:  # the next checkpoint takes this volume for written
                background.wait()
        background.then(partial(remove, supervisor.path))
        log.info("%sdone", supervisor.label)

    def _merged(self, parts: list[dict[str, Any]]) -> dict[str, Any]:
        """The record of the slab that took longest, with the totals of all."""
        merged = max(parts, key=lambda part: part.get("iterations", 0))
        del merged["fingerprint"]
        merged["settings"] |= {"shape": self.grid.shape, "origin": self.grid.origin}
        merged |= {"slabs": len(parts), "ranks": self.file.comm.size}
        merged["seconds"] = round(sum(part["seconds"] for part in parts), 3)
        if "converged" in merged:
            merged["converged"] = all(part["converged"] for part in parts)
            merged["stalled"] = any(part.get("stalled") for part in parts)
        if fits := [part["residuals"] for part in parts if "residuals" in part]:
            merged["residuals"] = _pooled(fits)
        merged |= self._judged(parts)
        if refined := [Refinement(**part["refinement"]) for part in parts if "refinement" in part]:
            whole = Refinement(
                refined[0].network,
                _pooled([each.residuals_before for each in refined]),
                _pooled([each.residuals_after for each in refined]),
                max((list(each.unfamiliar) for each in refined), key=len),
            )
            merged |= {"refinement": asdict(whole), "fit": with_refinement(merged["fit"], whole)}
        return merged

    def _judged(self, parts: list[dict[str, Any]]) -> dict[str, Any]:
        """The verdict on all slabs together, with the pictures of the middle one."""
        earlier = not_audited("an earlier release solved some of its slabs").figures
        figures = of_all_slabs([part.get("audit", {}).get("figures", earlier) for part in parts])
        fit, middle = judge(figures, self.file.model, self.settings), parts[len(parts) // 2]
        if picture := middle.get("fit", {}).get("picture"):
            fit["picture"] = picture
        if self.overview and (pieces := middle["fit"].get("metal")):  # those of the whole scan
            fit["metal"] = pieces
        return {"fit": fit, "audit": middle.get("audit", {}) | {"figures": figures}}


def _pooled(moments: list[dict[str, float]]) -> dict[str, float]:
    """The mean and the spread of all slabs' residuals, from those of each."""
    mean = float(np.mean([each["mean"] for each in moments]))
    square = np.mean([each["mean"] ** 2 + each["spread"] ** 2 for each in moments])
    return {"mean": mean, "spread": float(np.sqrt(max(square - mean**2, 0)))}
