"""Refusing outputs that the disk cannot hold, before any work is done for them."""

import math
import os
import shutil
from pathlib import Path

from ..backend.resources import format_bytes
from ..errors import ResourceError
from ..grid import Grid
from ..io.formats import format_named
from ..reconstruction.memory import FLOAT
from .checkpoint import WorkFiles
from .targets import Target


def require_room(
    targets: list[Target],
    grid: Grid,
    slabs: WorkFiles | None = None,
    drafts: int = 0,
    copies: float = 1,
) -> None:
    """Refuse volumes on `grid` that would surely not fit. They are all in one folder.

    The files of any `slabs` lie beside them until they are written, with `drafts` of so many
    voxels. Each output is as large as so many `copies` of float32.
    """
    first = targets[0]
    needed = len(targets) * grid.size * format_named(first.format).bytes_per_voxel(first.path.name)
    needed *= copies
    what = f"the output of {' x '.join(map(str, grid.shape))} voxels"
    if slabs:
        saved = sum(path.stat().st_size for path in slabs.files())
        needed += max((len(targets) * math.ceil(copies) * grid.size + drafts) * FLOAT - saved, 0)
        what += ", with its slabs,"
    require_bytes(first.path, needed, what, "--shape and --voxel")


def require_bytes(path: Path, needed: float, what: str, options: str) -> None:
    """Refuse `what` would take so many bytes at a path. Those `options` make it smaller."""
    folder = next(parent for parent in path.absolute().parents if os.path.isdir(parent))
    total, _, free = shutil.disk_usage(folder)
    if total and needed > free:  # some network file systems report no size at all
        raise ResourceError(
            f"{what} needs at least {format_bytes(needed)} of disk and {folder} has "
            f"{format_bytes(free)} free",
            f"check {options}, free some space, or choose another place with -o",
        )
