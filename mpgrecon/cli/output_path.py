"""Where the commands with one output write it."""

from pathlib import Path

from ..io.formats import split_ending
from .console import log


def output_path(output: str | None, name: str) -> Path:
    """The file that -o names, or else `name` in the folder that it names, or here."""
    from ..jobs.targets import is_folder

    path = Path(output or "")
    return path / name if not output or is_folder(output) else path


def scan_path(output: str | None, stem: str = "scan") -> Path:
    """The path of a scan that is to be written, which is STEM.h5 by default."""
    path = output_path(output, f"{stem}.h5")
    if path.suffix and split_ending(path)[2] != "hdf5":
        log.warning("%s will be HDF5 whatever its ending, as every scan is; end it in .h5", path)
    return path
