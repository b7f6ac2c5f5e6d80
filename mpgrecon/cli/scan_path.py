"""Where simulate and convert write their scan."""

from pathlib import Path

from ..io.formats import split_ending
from .console import log


def scan_path(output: str | None, stem: str = "scan") -> Path:
    """The file that -o names, or else STEM.h5 in the folder that it names, or here."""
    from ..jobs.targets import is_folder

    path = Path(output or "")
    if not output or is_folder(output):
        return path / f"{stem}.h5"
    if path.suffix and split_ending(path)[2] != "hdf5":
        log.warning("%s will be HDF5 whatever its ending, as every scan is; end it in .h5", path)
    return path
