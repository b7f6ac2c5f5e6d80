"""Volumes in any of our formats. Each format's library is imported only when it is needed."""

import os
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import h5py
import numpy as np

from ..errors import InputError, MpgreconError, require_choice
from ..volume import Volume
from . import hdf5, hdf5_volume
from .atomic import replacing
from .formats import ENDINGS, split_ending
from .limits import require_memory


def is_series(path: Path) -> bool:
    """Whether a folder holds a DICOM series and nothing else, so that it may be replaced."""
    names = os.listdir(path) if path.is_dir() else []
    return bool(names) and all(name.endswith(".dcm") for name in names)


def write_volume(volume: Volume, path: str | Path, format: str | None = None) -> None:
    """Write HDF5, TIFF, NIfTI or DICOM, by default as the ending says.

    An earlier file is replaced once the new one is whole.
    """
    path = Path(path)
    format = format or split_ending(path)[2] or "hdf5"
    require_choice("format", format, ENDINGS)
    if path.is_dir() and any(path.iterdir()) and not (format == "dicom" and is_series(path)):
        raise InputError(f"{path} is a folder with other files in it; name a new place")
    if format == "hdf5":
        return hdf5_volume.write(volume, path)
    extra = {"compress": path.name.lower().endswith(".gz")} if format == "nifti" else {}
    with replacing(path) as partial:
        import_module(f".{format}", __package__).write(volume, partial, **extra)


def read_volume(path: str | Path, *, truth: bool = False) -> Volume:
    """Read a volume in any format. With `truth`, a simulated scan gives its truth."""
    path = Path(path)
    hdf5.require_file(path)
    format = _format_of(path)
    if format == "hdf5":
        with hdf5.open_file(path) as file, hdf5.reading(path):
            volume = hdf5_volume.open_volume(file, truth=truth)
            require_memory(path, volume.grid.shape)
            return replace(volume, data=np.asarray(volume.data[()], np.float32))
    try:
        return import_module(f".{format}", __package__).read(path)
    except (MpgreconError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        reason = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"{path} cannot be read as {format} ({reason}); export it again") from None


def _format_of(path: Path) -> str:
    if path.is_dir():
        return "dicom"
    if h5py.is_hdf5(path):
        return "hdf5"
    with open(path, "rb") as file:
        head = file.read(132)
    by_content = (
        "dicom" if head[128:] == b"DICM" else "tiff" if head[:2] in (b"II", b"MM") else None
    )
    format = by_content or split_ending(path)[2]
    if format is None:
        raise InputError(
            f"{path} is not a volume; give HDF5, TIFF, NIfTI or a folder of DICOM files"
        )
    return format
