"""Choosing a volume's format. Each format's library is imported only when it is needed."""

import logging
import os
from pathlib import Path

from ...errors import InputError, MpgreconError, reason_of, require_choice, require_type
from ...registry import FORMATS
from ...volume import MU_WATER, Volume
from ..atomic import replacing
from ..formats import format_named, split_ending
from ..paths import as_path, is_dicom, require_file
from . import native

log = logging.getLogger(__name__)


def write_volume(volume: Volume, path: str | Path, format: str | None = None) -> None:
    """Write a volume. An earlier file is replaced once the new one is whole.

    Args:
        volume: Attenuation of shape (z, y, x). HDF5 and TIFF keep its units, and NIfTI and DICOM
            hold 1000 (μ / mu_water - 1), which is HU.
        path: The file, or the folder of a DICOM series.
        format: "hdf5", "tiff", "nifti" or "dicom". By default as the ending says, or else HDF5.
    """
    require_type("the volume", volume, Volume, "give Volume(data, grid), and then the path")
    path = as_path(path)
    format = format or split_ending(path)[2] or "hdf5"
    require_choice("format", format, FORMATS)
    if path.is_dir() and any(path.iterdir()) and not (format == "dicom" and is_series(path)):
        raise InputError(f"{path} is a folder with other files in it", "name a new place")
    if not volume.has_hounsfield_scale:
        warn_of_missing_scale(path, format)
    with replacing(path) as partial:
        store_volume(volume, format, path.name, partial)


def store_volume(volume: Volume, format: str, name: str, path: Path) -> None:
    """Write straight to `path` what will be called `name`."""
    format_named(format).store(volume, name, path)


def warn_of_missing_scale(path: Path, format: str) -> None:
    """Say that a volume with no pixel size has no HU, if its format is one that holds HU."""
    if format_named(format).in_hounsfield:
        log.warning(
            "%s will not be in true HU: the scan has no pixel size, so its values assume water at "
            "%g per pixel; give --pixel-size in mm and, if water is not %g/mm, --mu-water, "
            "or write HDF5 or TIFF",
            path, MU_WATER, MU_WATER,
        )  # fmt: skip


def read_volume(path: str | Path, *, truth: bool = False) -> Volume:
    """Read a volume that mpgrecon or another program wrote.

    Args:
        path: An HDF5, TIFF or NIfTI file, or a DICOM series as its folder or one of its files.
        truth: Whether a simulated scan may stand for the object that it holds.

    Returns:
        Attenuation as float32 of shape (z, y, x), in 1/mm or 1/pixel.
    """
    path = as_path(path)
    require_file(path)
    format = _format_of(path)
    if format == "hdf5":
        return native.read(path, truth=truth)
    if format is None:
        raise InputError(
            f"{path} is not a volume", "give HDF5, TIFF, NIfTI or a folder of DICOM files"
        )
    try:
        return format_named(format).read(path)
    except (MpgreconError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        reason = reason_of(error)
        raise InputError(
            f"{path} cannot be read as {format} ({reason})", "export it again"
        ) from None


def is_series(path: Path) -> bool:
    """Whether a folder holds a DICOM series and nothing else, so that it may be replaced."""
    names = os.listdir(path) if path.is_dir() else []
    return bool(names) and all(name.endswith(".dcm") for name in names)


def volume_files(path: Path) -> list[Path]:
    """The slices that are read along with a DICOM file or folder; none for any other."""
    if not path.is_dir() and not is_dicom(path):
        return []
    folder = path if path.is_dir() else path.parent
    return [file for file in folder.iterdir() if is_dicom(file)]


def _format_of(path: Path) -> str | None:
    shown = (name for name in FORMATS if format_named(name).recognises(path))
    return next(shown, split_ending(path)[2])
