"""Choosing a volume's format. Each format's library is imported only when it is needed."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, MpgreconError, reason_of, require_choice, require_type
from ...registry import FORMATS
from ...volume import MU_WATER, Volume
from ..atomic import replacing
from ..formats import DTYPES, folder_format, format_named, require_levels, split_ending
from ..levels import Levels, levels_for
from ..paths import as_path, is_dicom, require_file
from . import native

log = logging.getLogger(__name__)


def write_volume(
    volume: Volume,
    path: str | Path,
    format: str | None = None,
    *,
    dtype: str = "float32",
    range: tuple[float, float] | None = None,
) -> None:
    """Write a volume. An earlier file is replaced once the new one is whole.

    Args:
        volume: Attenuation of shape (z, y, x). NIfTI and DICOM hold 1000 (μ / mu_water - 1), which
            is HU, and the other formats keep its units.
        path: The file, or the folder of a format that has many.
        format: "hdf5", "tiff", "tiff-slices", "zarr", "mha", "nifti" or "dicom". By default as the
            ending says, or else HDF5.
        dtype: "float32", or "uint16" for whole numbers. The file's provenance then has the share
            of the voxels that were clipped, under `encoding`.
        range: The values of 0 and 65535, in the format's unit. By default, the least and the
            largest.
    """
    require_type("the volume", volume, Volume, "give Volume(data, grid), and then the path")
    path = as_path(path)
    format = format or split_ending(path)[2] or "hdf5"
    require_choice("format", format, FORMATS)
    check_encoding(format, dtype, range)
    if path.is_dir() and any(path.iterdir()) and folder_format(path) != format:
        raise InputError(f"{path} is a folder with other files in it", "name a new place")
    if not volume.has_hounsfield_scale:
        warn_of_missing_scale(path, format)
    volume, levels = encoded(volume, format, dtype, range)
    with replacing(path) as partial:
        store_volume(volume, format, path.name, partial, levels)


def check_encoding(format: str, dtype: str, ends: tuple[float, float] | None) -> None:
    """Refuse a type or a range that a format cannot be written with."""
    require_choice("dtype", dtype, DTYPES)
    if dtype == "uint16":
        require_levels(format)
    if ends is not None:
        if dtype != "uint16" or np.shape(ends) != (2,):
            raise InputError(
                "a range is the two ends of whole numbers", "give it with dtype uint16"
            )
        Levels(*ends)


def encoded(
    volume: Volume, format: str, dtype: str, ends: tuple[float, float] | None
) -> tuple[Volume, Levels | None]:
    """The volume with the `encoding` that its file will have, and the levels of that."""
    record, levels = {k: value for k, value in volume.provenance.items() if k != "encoding"}, None
    if dtype == "uint16":
        levels, record["encoding"] = levels_for(volume, ends, format_named(format).in_hounsfield)
    return replace(volume, provenance=record), levels


def store_volume(
    volume: Volume, format: str, name: str, path: Path, levels: Levels | None = None
) -> None:
    """Write straight to `path` what will be called `name`."""
    kind = format_named(format)
    if kind.in_hounsfield and volume.is_noise_map:  # a deviation has no offset of -1000 HU
        volume = replace(volume, data=_Raised(volume.data, volume.mu_water))
    kind.store(volume, name, path, *[levels] if levels else [])


class _Raised:
    """Slices with a constant added, as they are asked for."""

    def __init__(self, data: Any, by: float) -> None:
        self.data, self.by, self.shape = data, by, data.shape

    def __getitem__(self, index: Any) -> np.ndarray:
        return self.data[index] + np.float32(self.by)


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
        path: An HDF5, TIFF, NIfTI or MetaImage file, a folder of OME-Zarr or of TIFF slices, or a
            DICOM series as its folder or one of its files.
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
            f"{path} is not a volume",
            "give HDF5, TIFF, NIfTI, MetaImage, OME-Zarr or a folder of slices",
        )
    try:
        volume = format_named(format).read(path)
    except (MpgreconError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        reason = reason_of(error)
        raise InputError(
            f"{path} cannot be read as {format} ({reason})", "export it again"
        ) from None
    if format_named(format).in_hounsfield and volume.is_noise_map:
        return replace(volume, data=volume.data - np.float32(volume.mu_water))
    return volume


def is_series(path: Path) -> bool:
    """Whether a folder holds a DICOM series and nothing else, so that it may be replaced."""
    return folder_format(path) == "dicom"


def volume_files(path: Path) -> list[Path]:
    """The files that are read along with a folder, or with a DICOM file; none for any other."""
    if not path.is_dir() and not is_dicom(path):
        return []
    return format_named(_format_of(path) or "dicom").files(path)


def _format_of(path: Path) -> str | None:
    shown = (name for name in FORMATS if format_named(name).recognises(path))
    return next(shown, split_ending(path)[2])
