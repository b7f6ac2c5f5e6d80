"""A parallel-beam scan that is too large for memory, solved in overlapping slabs.

Each finished slab is a volume file in a work folder, so a rerun loses at most one slab's
progress since its checkpoint. The output is then streamed together from those files.
"""

import json
import logging
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..backend import Backend
from ..errors import Interrupted
from ..grid import Grid
from ..io import checkpoint, hdf5, hdf5_volume
from ..io.atomic import remove, require_writable
from ..io.scans import ScanFile
from ..reconstruction import Reconstruction
from ..settings import Settings
from ..share import Share
from ..tuning.pilot import Pilot, make_pilot
from ..volume import Volume
from .plan import Slab
from .supervision import Safety, Supervisor

log = logging.getLogger(__name__)

SAMPLE_ROWS = 12


def sample_pilot(file: ScanFile, backend: Backend) -> Pilot:
    """The statistics of the whole scan, from rows spread over it."""
    step = -(-file.geometry.rows // SAMPLE_ROWS)
    sample = Share.whole(file.read(rows=range(step // 2, file.geometry.rows, step)))
    return replace(make_pilot(sample, backend), height=file.geometry.rows * file.geometry.row_pitch)


class SlabStack:
    """The slices of a volume, read one at a time from its slabs' files."""

    def __init__(self, shape: tuple[int, int, int], slabs: list[Slab], paths: list[Path]) -> None:
        self.shape, self.slabs, self.paths = shape, slabs, paths

    def __getitem__(self, z: int) -> np.ndarray:
        index = bisect_right([slab.slices.start for slab in self.slabs], z) - 1
        if not self.slabs[index].rows:
            return np.zeros(self.shape[1:], np.float32)
        with hdf5.open_file(self.paths[index]) as file:
            return file["volume"][z - self.slabs[index].slices.start]


class SlabRun:
    def __init__(
        self,
        file: ScanFile,
        grid: Grid,
        settings: Settings,
        strengths: list[float],
        backend: Backend,
        sample: Pilot | None,
        folder: Path,
        safety: Safety,
    ) -> None:
        self.file, self.grid, self.settings, self.strengths = file, grid, settings, strengths
        self.backend, self.sample, self.folder, self.safety = backend, sample, folder, safety

    def volumes(self, slabs: list[Slab]) -> Iterator[tuple[int, Volume]]:
        """Ranks take the slabs in turn. Only rank 0 yields the volumes."""
        team, stopped = self.file.team, None
        require_writable(self._path(0, 0))
        try:
            for number in range(team.rank, len(slabs), team.size):
                if slabs[number].rows:
                    self._solve(number, slabs[number], f"slab {number + 1}/{len(slabs)}, ")
        except Interrupted as interruption:
            stopped = interruption
        if stopped := next(filter(None, team.exchange(stopped)), None):
            raise stopped
        for index in range(len(self.strengths) if team.rank == 0 else 0):
            paths = [self._path(number, index) for number in range(len(slabs))]
            parts = [
                self._provenance(path) for path, slab in zip(paths, slabs, strict=True) if slab.rows
            ]
            stack = SlabStack(self.grid.shape, slabs, paths)
            yield (
                index,
                Volume(
                    stack,
                    self.grid,
                    f"1/{self.file.geometry.unit}",
                    self.file.mu_water,
                    self._merged(parts),
                ),
            )

    def _path(self, number: int, index: int) -> Path:
        return self.folder / f"slab_{number:05d}_{index}.h5"

    def _provenance(self, path: Path) -> dict[str, Any]:
        with hdf5.open_file(path) as file:
            return hdf5_volume.read_tree(file["provenance"])

    def _solve(self, number: int, slab: Slab, label: str) -> None:
        share = Share.whole(self.file.read(rows=slab.rows))
        grid = self.grid.slab(slab.slices.start, slab.slices.stop)
        run = Reconstruction(share, grid, self.settings, self.backend, sample=self.sample)
        supervisor = Supervisor(
            run,
            self.strengths,
            self.folder / f"slab_{number:05d}.checkpoint.h5",
            self.safety,
            label,
        )
        last = self._path(number, len(self.strengths) - 1)
        if self.safety.resume and last.exists():
            stored = json.loads(self._provenance(last)["fingerprint"])
            checkpoint.require_same_run(stored, supervisor.identity, self.folder)
            return
        for index, volume in supervisor.volumes():
            volume.provenance["fingerprint"] = json.dumps(supervisor.identity)
            hdf5_volume.write(volume, self._path(number, index))
        remove(supervisor.path)
        log.info("%sdone", label)

    def _merged(self, parts: list[dict[str, Any]]) -> dict[str, Any]:
        """The record of the slab that took longest, with the totals of all."""
        merged = max(parts, key=lambda part: part.get("iterations", 0))
        del merged["fingerprint"]
        merged["settings"] |= {"shape": self.grid.shape, "origin": self.grid.origin}
        merged |= {"slabs": len(parts), "ranks": self.file.team.size}
        merged["seconds"] = round(sum(part["seconds"] for part in parts), 3)
        if "converged" in merged:
            merged["converged"] = all(part["converged"] for part in parts)
        if fits := [part["residuals"] for part in parts if "residuals" in part]:
            mean = float(np.mean([fit["mean"] for fit in fits]))
            square = np.mean([fit["mean"] ** 2 + fit["spread"] ** 2 for fit in fits])
            merged["residuals"] = {"mean": mean, "spread": float(np.sqrt(max(square - mean**2, 0)))}
        return merged
