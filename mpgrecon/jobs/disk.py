"""Refusing outputs that the disk cannot hold, before any work is done for them."""

import os
import shutil

from ..backend.resources import format_bytes
from ..errors import ResourceError
from ..grid import Grid
from .targets import Target

BYTES_PER_VOXEL = {"dicom": 2}  # the other formats hold float32
BEST_COMPRESSION = 250  # by the fastest level of gzip, on nothing but air


def require_room(targets: list[Target], grid: Grid) -> None:
    """Refuse volumes on `grid` that would surely not fit. They are all in one folder."""
    first = targets[0]
    needed: float = len(targets) * grid.size * BYTES_PER_VOXEL.get(first.format, 4)
    if first.format == "nifti" and first.path.name.lower().endswith(".gz"):
        needed /= BEST_COMPRESSION
    folder = next(path for path in first.path.absolute().parents if os.path.isdir(path))
    total, _, free = shutil.disk_usage(folder)
    if total and needed > free:  # some network file systems report no size at all
        raise ResourceError(
            f"the output of {' x '.join(map(str, grid.shape))} voxels needs at least "
            f"{format_bytes(needed)} of disk and {folder} has {format_bytes(free)} free; "
            "check --shape and --voxel, free some space, or choose another place with -o"
        )
