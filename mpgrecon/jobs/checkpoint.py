"""When a run saves its progress, and the files that hold it. io/checkpoint.py has the format."""

import os
from dataclasses import dataclass
from pathlib import Path

from ..io.atomic import remove, remove_partials
from .signals import StopRequest
from .targets import Target

CHECKPOINT, SLABS, SLAB_START = ".checkpoint.h5", ".slabs", "model.h5"


@dataclass(frozen=True)
class CheckpointPolicy:
    """Whether to `resume`, the seconds between checkpoints, and the signal that asks for one."""

    resume: bool
    interval: float
    stop: StopRequest


@dataclass(frozen=True)
class WorkFiles:
    """The checkpoint of a scan that is solved whole, and the folder of one solved in slabs."""

    checkpoint: Path
    slab_folder: Path

    @classmethod
    def of(cls, target: Target) -> "WorkFiles":
        """The work files of a job whose first volume is `target`."""
        apart = cls(target.after(CHECKPOINT), target.after(SLABS))
        if target.apart or apart.files():
            return apart
        return cls(target.beside(CHECKPOINT), target.beside(SLABS))

    @property
    def slab_start(self) -> Path:
        """The model and the statistics that all slabs share."""
        return self.slab_folder / SLAB_START

    @property
    def coarse_image(self) -> Path:
        """The image that the slabs of a cone or a helix are solved against."""
        return self.slab_folder / "slab_coarse.h5"

    @property
    def coarse_checkpoint(self) -> Path:
        """The checkpoint of the coarse image's solve."""
        return self.coarse_image.with_suffix(CHECKPOINT)

    @property
    def has_slabs(self) -> bool:
        """Whether a run in slabs has saved any of its work."""
        return any(self.slab_folder.glob("slab_*.h5"))

    def files(self) -> list[Path]:
        """What an unfinished run has saved."""
        whole = [self.checkpoint] if os.path.exists(self.checkpoint) else []
        return whole + sorted(self.slab_folder.glob("slab_*.h5"))

    def discard(self) -> None:
        """Delete all of it, and what killed runs left half written."""
        remove_partials(self.checkpoint)
        remove_partials(self.slab_start)
        for path in [*self.files(), self.slab_start, *self.slab_folder.glob(".slab_*")]:
            remove(path)
        if self.slab_folder.is_dir() and not any(self.slab_folder.iterdir()):
            self.slab_folder.rmdir()
