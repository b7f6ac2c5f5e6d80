"""The coarse image that the slabs of a cone or a helix share, made from the scan's file."""

import json
import logging
import math
from dataclasses import replace

from ..backend import Backend
from ..backend.resources import release_freed_memory
from ..grid import Grid
from ..io.atomic import remove
from ..io.scans import ScanFile
from ..io.volumes import native
from ..reconstruction import Reconstruction
from ..reconstruction.overview import Overview
from ..reconstruction.record import Trial
from ..settings import Settings
from ..volume import Volume
from .checkpoint import CheckpointPolicy, WorkFiles
from .supervision import Supervisor

log = logging.getLogger(__name__)


class WholeScan:
    """The whole scan's dense matter and pilot, in no more columns than its `binning` leaves.

    The readings pass through memory a few views at a time. Every rank takes part.
    """

    def __init__(
        self,
        file: ScanFile,
        grid: Grid,
        settings: Settings,
        backend: Backend,
        trial: Trial,
        binning: int,
    ) -> None:
        self.watch, self.binning = file.watch, binning
        with self.watch.reading():
            local = file.streamed(math.ceil(file.geometry.columns / binning))
            self.run = Reconstruction(local, grid, settings, backend)
            problem = self.run.problem
            problem.model_dense_matter()
            problem.follow(trial)
            self.object_radius = problem.pilot.object_radius if settings.is_iterative else 0.0

    def overview(self, work: WorkFiles, policy: CheckpointPolicy) -> Overview:
        """Its image is kept beside the slabs, and a resumed run takes it from there."""
        comm, path = self.run.local.comm, work.coarse_image

        def solve(run: Reconstruction) -> Volume:
            self.watch.require_unchanged()  # or the image of a half-written scan would be kept
            release_freed_memory()
            saved = work.coarse_checkpoint
            supervisor = Supervisor(run, [1.0], saved, policy, "coarse image, ", stores_model=False)
            # Its sums round otherwise on other ranks. The slabs' start has checked the readings.
            del supervisor.identity["readings"]
            if comm.broadcast(policy.resume and path.exists()):
                volume = native.read(path)
                stored = json.loads(volume.provenance["fingerprint"])
                supervisor.require_same_run(stored, work.slab_folder)
                return volume
            _, volume = next(supervisor.volumes())
            if comm.rank == 0:
                volume.provenance["fingerprint"] = json.dumps(supervisor.identity)
                native.write(replace(volume, model=None), path)
                remove(saved)
            log.info("coarse image, done")
            return volume

        with self.watch.reading():
            return self.run.overview(self.binning, solve)
