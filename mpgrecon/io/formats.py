"""The volume formats. Each imports its library only when it is used, so that --help is quick."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING

from ..registry import FORMATS
from .paths import first_bytes, is_dicom

if TYPE_CHECKING:
    from ..volume import Volume

BEST_COMPRESSION = 250  # by the fastest level of gzip, on nothing but air


class VolumeFormat(ABC):
    """One kind of volume file. A subclass joins `FORMATS`, and is then read and written."""

    endings: tuple[str, ...]
    """In lower case. The first is the one that is written."""
    in_hounsfield = False
    """Whether the file holds HU, and not attenuation."""
    library_bytes = 0
    """The memory that its library takes, for the plan."""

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


class Hdf5(VolumeFormat):
    """Our own files."""

    endings = ".h5", ".hdf5", ".hdf", ".nxs", ".nx"

    def read(self, path: Path) -> "Volume":
        """As `VolumeFormat.read`."""
        from .volumes import native

        return native.read(path)

    def store(self, volume: "Volume", name: str, path: Path) -> None:
        """As `VolumeFormat.store`."""
        from .volumes import native

        native.store(volume, path)

    def recognises(self, path: Path) -> bool:
        """Whether it has HDF5's signature."""
        from .hdf5 import is_hdf5

        return is_hdf5(path)


class Tiff(VolumeFormat):
    """An ImageJ stack."""

    endings = ".tif", ".tiff"

    def read(self, path: Path) -> "Volume":
        """As `VolumeFormat.read`."""
        from .volumes import tiff

        return tiff.read(path)

    def store(self, volume: "Volume", name: str, path: Path) -> None:
        """As `VolumeFormat.store`."""
        from .volumes import tiff

        tiff.write(volume, path)

    def recognises(self, path: Path) -> bool:
        """Whether it starts with TIFF's byte order. DICOM's preamble may do so too."""
        return first_bytes(path, 2) in (b"II", b"MM") and not is_dicom(path)


class Nifti(VolumeFormat):
    """NIfTI-1, with gzip or without."""

    endings = ".nii.gz", ".nii"
    in_hounsfield, library_bytes = True, 12 << 20

    def read(self, path: Path) -> "Volume":
        """As `VolumeFormat.read`."""
        from .volumes import nifti

        return nifti.read(path)

    def store(self, volume: "Volume", name: str, path: Path) -> None:
        """As `VolumeFormat.store`."""
        from .volumes import nifti

        nifti.write(volume, path, compress=name.lower().endswith(".gz"))

    def bytes_per_voxel(self, name: str) -> float:
        """Those of float32, or less with gzip."""
        return 4 / BEST_COMPRESSION if name.lower().endswith(".gz") else 4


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
        """Those of int16."""
        return 2


def format_named(name: str) -> VolumeFormat:
    """The registered format of that name."""
    return FORMATS[name]()


def split_ending(path: Path) -> tuple[str, str, str | None]:
    """A name's stem, its known ending in the case written, and the format that this implies."""
    known = [(ending, name) for name, kind in FORMATS.items() for ending in kind.endings if ending]
    for ending, name in sorted(known, key=lambda each: -len(each[0])):
        if path.name.lower().endswith(ending):
            return path.name[: -len(ending)], path.name[-len(ending) :], name
    return path.name, "", None
