"""The volume formats. Each imports its library only when it is used, so that --help is quick."""

import os
from abc import ABC, abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError
from ..registry import FORMATS
from .paths import first_bytes, is_dicom, listing

if TYPE_CHECKING:
    from ..volume import Volume
    from .levels import Levels

DTYPES = "float32", "uint16"
BEST_COMPRESSION = 250  # by the fastest level of gzip, on nothing but air


class VolumeFormat(ABC):
    """One kind of volume file. A subclass joins `FORMATS`, and is then read and written."""

    endings: tuple[str, ...]
    """In lower case. The first is the one that is written."""
    in_hounsfield = False
    """Whether the file holds HU, and not attenuation."""
    library_bytes = 0
    """The memory that its library takes, for the plan."""
    planes = 0
    """How many more slices than one it holds while it writes."""
    takes_levels = False
    """Whether `store` takes `levels`, and then writes whole numbers of 16 bits."""

    @abstractmethod
    def read(self, path: Path) -> "Volume":
        """The whole volume, as attenuation."""

    @abstractmethod
    def store(self, volume: "Volume", name: str, path: Path) -> None:
        """Write straight to `path` what will be called `name`, taking a slice at a time."""

    def recognises(self, path: Path) -> bool:
        """Whether a file's content shows this format, whatever its ending."""
        return False

    def bytes_per_voxel(self, name: str) -> float:
        """The least that a voxel takes on disk, in a file of that name."""
        return 4

    def require_library(self) -> None:  # noqa: B027 (most need none that may be missing)
        """Refuse the format, before any work, if it cannot be written."""

    def is_own_folder(self, path: Path) -> bool:
        """Whether a folder holds one volume of this format and nothing else."""
        return False

    def files(self, path: Path) -> list[Path]:
        """Any others that are read along with a path that it recognises."""
        return []


class Hdf5(VolumeFormat):
    """Our own files."""

    endings = ".h5", ".hdf5", ".hdf", ".nxs", ".nx"
    takes_levels = True

    def read(self, path: Path) -> "Volume":
        """As `VolumeFormat.read`."""
        from .volumes import native

        return native.read(path)

    def store(
        self, volume: "Volume", name: str, path: Path, levels: "Levels | None" = None
    ) -> None:
        """As `VolumeFormat.store`."""
        from .volumes import native

        native.store(volume, path, levels)

    def recognises(self, path: Path) -> bool:
        """Whether it has HDF5's signature."""
        from .hdf5 import is_hdf5

        return is_hdf5(path)


class Tiff(VolumeFormat):
    """An ImageJ stack."""

    endings = ".tif", ".tiff"
    takes_levels = True

    def read(self, path: Path) -> "Volume":
        """As `VolumeFormat.read`."""
        from .volumes import tiff

        return tiff.read(path)

    def store(
        self, volume: "Volume", name: str, path: Path, levels: "Levels | None" = None
    ) -> None:
        """As `VolumeFormat.store`."""
        from .volumes import tiff

        tiff.write(volume, path, levels)

    def recognises(self, path: Path) -> bool:
        """Whether it starts with TIFF's byte order. DICOM's preamble may do so too."""
        return first_bytes(path, 2) in (b"II", b"MM") and not is_dicom(path)


class Nifti(VolumeFormat):
    """NIfTI-1, with gzip or without."""

    endings = ".nii.gz", ".nii"
    in_hounsfield, library_bytes, takes_levels = True, 12 << 20, True

    def read(self, path: Path) -> "Volume":
        """As `VolumeFormat.read`."""
        from .volumes import nifti

        return nifti.read(path)

    def store(
        self, volume: "Volume", name: str, path: Path, levels: "Levels | None" = None
    ) -> None:
        """As `VolumeFormat.store`."""
        from .volumes import nifti

        nifti.write(volume, path, name.lower().endswith(".gz"), levels)

    def bytes_per_voxel(self, name: str) -> float:
        """The bytes of float32, or less with gzip."""
        return 4 / BEST_COMPRESSION if name.lower().endswith(".gz") else 4


class TiffSlices(VolumeFormat):
    """A folder with a TIFF for each slice."""

    endings, takes_levels = ("",), True

    def read(self, path: Path) -> "Volume":
        """As `VolumeFormat.read`."""
        from .volumes import tiff

        return tiff.read(path)

    def store(
        self, volume: "Volume", name: str, path: Path, levels: "Levels | None" = None
    ) -> None:
        """As `VolumeFormat.store`."""
        from .volumes import tiff

        tiff.write_slices(volume, path, levels)

    def recognises(self, path: Path) -> bool:
        """Whether it is a folder with TIFF files, and with no DICOM."""
        names = [each.name.lower() for each in listing(path)]
        has_tiffs = any(name.endswith(Tiff.endings) for name in names)
        return has_tiffs and not any(is_dicom(Path(each)) for each in listing(path))

    def is_own_folder(self, path: Path) -> bool:
        """As `VolumeFormat.is_own_folder`."""
        from .volumes import tiff

        return tiff.is_our_folder(path)

    def files(self, path: Path) -> list[Path]:
        """The slices."""
        from .volumes import tiff

        return tiff.slice_files(path)


class OmeZarr(VolumeFormat):
    """A folder of chunks, with a pyramid."""

    endings = ".zarr", ".ome.zarr"
    library_bytes, planes, takes_levels = 60 << 20, 24, True

    def read(self, path: Path) -> "Volume":
        """As `VolumeFormat.read`."""
        from .volumes import zarr

        return zarr.read(path)

    def store(
        self, volume: "Volume", name: str, path: Path, levels: "Levels | None" = None
    ) -> None:
        """As `VolumeFormat.store`."""
        from .volumes import zarr

        zarr.write(volume, path, levels)

    def recognises(self, path: Path) -> bool:
        """Whether it is a Zarr group of either version."""
        return (path / ".zgroup").is_file() or (path / "zarr.json").is_file()

    def bytes_per_voxel(self, name: str) -> float:
        """The bytes of chunks with nothing but air."""
        return 4 / BEST_COMPRESSION

    def require_library(self) -> None:
        """As `VolumeFormat.require_library`."""
        from .extras import optional

        optional("zarr", "zarr", "OME-Zarr")

    def is_own_folder(self, path: Path) -> bool:
        """As `VolumeFormat.is_own_folder`."""
        from .volumes import zarr

        return zarr.is_ours(path)

    def files(self, path: Path) -> list[Path]:
        """Its chunks and their descriptions."""
        return [each for each in path.rglob("*") if each.is_file()]


class Mha(VolumeFormat):
    """ITK's MetaImage."""

    endings, takes_levels = (".mha", ".mhd"), True

    def read(self, path: Path) -> "Volume":
        """As `VolumeFormat.read`."""
        from .volumes import meta

        return meta.read(path)

    def store(
        self, volume: "Volume", name: str, path: Path, levels: "Levels | None" = None
    ) -> None:
        """As `VolumeFormat.store`."""
        from .volumes import meta

        meta.write(volume, path, levels)


class Dicom(VolumeFormat):
    """A CT series. It is a folder, and so needs no ending."""

    endings = "", ".dcm"
    in_hounsfield, library_bytes = True, 12 << 20

    def read(self, path: Path) -> "Volume":
        """As `VolumeFormat.read`."""
        from .volumes import dicom

        return dicom.read(path)

    def store(self, volume: "Volume", name: str, path: Path) -> None:
        """As `VolumeFormat.store`."""
        from .volumes import dicom

        dicom.write(volume, path)

    def recognises(self, path: Path) -> bool:
        """Whether it is a folder, or has DICOM's mark."""
        return path.is_dir() or is_dicom(path)

    def bytes_per_voxel(self, name: str) -> float:
        """The bytes of int16."""
        return 2

    def is_own_folder(self, path: Path) -> bool:
        """Whether all of its names end in .dcm."""
        names = [each.name for each in listing(path)]
        return bool(names) and all(name.endswith(".dcm") for name in names)

    def files(self, path: Path) -> list[Path]:
        """The slices beside a file, or in a folder."""
        folder = path if path.is_dir() else path.parent
        return [file for file in folder.iterdir() if is_dicom(file)]


def format_named(name: str) -> VolumeFormat:
    """The registered format of that name."""
    return FORMATS[name]()


def require_levels(name: str) -> None:
    """Refuse whole numbers in a format that cannot take them."""
    if not FORMATS[name].takes_levels:
        able = ", ".join(each for each in FORMATS if FORMATS[each].takes_levels)
        raise InputError(f"{name} cannot be written as uint16", f"drop that, or write {able}")


def folder_format(path: Path) -> str | None:
    """The format of a folder which holds one volume and nothing else, and so may be replaced."""
    own = (name for name in FORMATS if format_named(name).is_own_folder(path))
    return next(own, None) if os.path.isdir(path) else None


def split_ending(path: Path) -> tuple[str, str, str | None]:
    """A name's stem, its known ending in the case written, and the format that this implies."""
    known = [(ending, name) for name, kind in FORMATS.items() for ending in kind.endings if ending]
    for ending, name in sorted(known, key=lambda each: -len(each[0])):
        if path.name.lower().endswith(ending):
            return path.name[: -len(ending)], path.name[-len(ending) :], name
    return path.name, "", None
