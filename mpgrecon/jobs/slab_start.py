"""What all slabs of a run share. It is stored beside them, for a resumed run to take."""

import zlib
from dataclasses import replace

from ..backend import Backend
from ..distributed import LocalScan
from ..fitting.sources import frame_checksums
from ..grid import Grid
from ..io import checkpoint
from ..io.atomic import require_writable
from ..io.provenance import plain
from ..io.scans import ScanFile
from ..reconstruction.trial import try_out
from ..settings import Settings
from ..tuning.pilot import Pilot, make_pilot
from ..tuning.whole_height import STATISTICS, imageless_pilot
from .checkpoint import WorkFiles
from .slabs import sample_pilot

RELEASED_ROWS = 12


class SlabStart:
    """`trial` is the whole scan's, and so is a parallel beam's pilot `sample`. Other scans have
    an overview instead, and `binning` is that of a resumed run's, or else 0.

    Every rank takes part.
    """

    def __init__(
        self,
        file: ScanFile,
        grid: Grid,
        settings: Settings,
        backend: Backend,
        work: WorkFiles,
        resume: bool,
    ) -> None:
        self.file, self.path, self.sample = file, work.slab_start, None
        begun = file.comm.broadcast(resume and work.has_slabs)
        self.is_stored = file.comm.broadcast(begun and self.path.exists())
        self.readings, statistics, self.binning = _checksum(file), None, 0
        if self.is_stored:
            stored = checkpoint.saved_run(self.path)[0]
            statistics, self.binning = stored.pop("sample"), stored.pop("binning", 0)
            checkpoint.require_same_run(stored, {"readings": self.readings}, work.slab_folder)
        self.trial = file.comm.broadcast(
            try_out(file.read, file.geometry, file.model, grid, settings, backend)
        )
        if not settings.is_iterative or file.geometry.kind != "parallel":
            return
        if statistics is None:
            found = (_as_released if begun else sample_pilot)(
                file, backend, settings.allow_negative or self.trial.is_signed
            )
            statistics = file.comm.broadcast(plain([getattr(found, name) for name in STATISTICS]))
        self.sample = imageless_pilot(*statistics)

    def store(self, binning: int) -> None:
        """Write what the slabs share, before any rank solves a slab."""
        if self.file.comm.rank == 0 and not self.is_stored:
            sample = self.sample and plain([getattr(self.sample, name) for name in STATISTICS])
            require_writable(self.path)
            identity = {"readings": self.readings, "sample": sample, "binning": binning}
            checkpoint.save_start(self.path, identity, self.file.model)
        self.file.comm.allgather(None)


def _checksum(file: ScanFile) -> int:
    """A checksum of all the readings, since rows that no slab has reached yet have shaped the model
    too."""
    chosen, comm = file.selection, file.comm
    own = file.raw.readings.select(chosen.views[comm.part(len(chosen.views))])
    with file.watch.reading():
        sums = comm.allgather(frame_checksums(own, chosen.rows))
    return zlib.crc32(b"".join(each.tobytes() for each in sums))


def _as_released(file: ScanFile, backend: Backend, allow_negative: bool) -> Pilot:
    """The pilot of a run that an earlier release began.

    Up to 0.3.0, the sample was a few rows. A run so begun must keep its λ and its radius.
    """
    rows = file.geometry.rows
    step = -(-rows // RELEASED_ROWS)
    sample = LocalScan.whole(file.read(rows=range(step // 2, rows, step)))
    return replace(
        make_pilot(sample, backend, allow_negative), height=rows * file.geometry.row_pitch
    )
