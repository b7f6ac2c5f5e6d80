"""What a format's reader does, and finding the one for a file."""

from abc import ABC, abstractmethod
from pathlib import Path

from ...errors import InputError
from ...raw import RawScan
from ...registry import READERS
from ..paths import require_file
from ..read_options import ReadOptions
from .containers import ENDINGS
from .frame_names import images_in, is_pattern


class Reader(ABC):
    """One format. A subclass joins `READERS`, and is then used by every command.

    It gives frames and a header, and applies the `options` that say where in a file things are.
    Calibration, the selection of rows and views, and the options that state values come after it.
    """

    bytes_per_view = 0
    """What the reader keeps in memory for each view, such as the index of a file."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path, self.options = path, options

    @abstractmethod
    def recognises(self) -> bool:
        """Whether the file or folder is of this format, from a quick look."""

    @abstractmethod
    def read(self) -> RawScan:
        """The header and the frames, which need not be read before they are asked for."""

    def implied_options(self) -> ReadOptions:
        """The user's, with any that follow from other files of the scan."""
        return self.options

    def close(self) -> None:  # noqa: B027 (a reader that holds nothing open needs none)
        """Release whatever `read` has opened."""

    def holds_raw_data(self) -> bool:
        """Whether the file may be a measurement, which no command may replace."""
        return self.recognises()

    def companions(self) -> set[Path]:
        """The other files that belong to the scan, which no command may replace either."""
        return set()


def readers(path: Path, options: ReadOptions | None = None) -> list[Reader]:
    """One of each registered kind, in order. Those for any TIFF or HDF5 file come last."""
    last = ["tiff", "plain_hdf5"]
    names = [name for name in READERS if name not in last] + [n for n in last if n in READERS]
    return [READERS[name](path, options or ReadOptions()) for name in names]


def reader_for(path: Path, options: ReadOptions) -> Reader:
    """The first reader that recognises a file, or an error that says what the file is."""
    if not (is_pattern(path) and images_in(path)):
        require_file(path)
    if reader := next((reader for reader in readers(path, options) if reader.recognises()), None):
        reader.options = reader.implied_options()
        return reader
    if path.is_dir():
        raise InputError(
            f"{path.absolute()} is a folder, not a scan: it has no frames or DICOM-CT-PD "
            "projections",
            f"name their own folder, or the scan files in it, such as {path / '*.h5'}",
        )
    raise InputError(
        f"{path} is not an HDF5 file, a TIFF or a projection",
        f"give a Data Exchange, NXtomo or mpgrecon file, frames ({' '.join(ENDINGS)}), a scanner's "
        "header (.xtekct .pca .log .info) or a DICOM-CT-PD series",
    )
