"""Paths that a user names as inputs."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError, require_type


def as_path(path: str | os.PathLike[str]) -> Path:
    """A path from text or from any kind of path object."""
    require_type("the path", path, str | os.PathLike, "give the name of a file")
    return Path(path)


def first_bytes(path: Path, count: int) -> bytes:
    """The first `count` bytes of a plain file that can be read.

    Anything else, such as a pipe, has none.
    """
    try:
        if path.is_file():
            with open(path, "rb") as file:
                return file.read(count)
    except OSError:
        pass
    return b""


def is_dicom(path: Path) -> bool:
    """Whether a file has DICOM's mark."""
    return first_bytes(path, 132)[128:] == b"DICM"


def require_file(path: Path) -> None:
    """Refuse a file or folder that is absent or unreadable."""
    if not os.path.exists(path):
        raise InputError(f"{path} does not exist", "check the path")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path} cannot be read", "check its permissions")


@contextmanager
def reading(path: object) -> Iterator[None]:
    """Blames a failure on the input `path`, or it would pass for one of the output being made."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{error.filename or path} cannot be read ({error.strerror or error})",
            "check that it is there, its permissions and its disk",
        ) from None


def listing(folder: Path) -> list[os.DirEntry[str]]:
    """A folder's entries by name, and none for what is no folder. An unreadable one is an error."""
    with reading(folder):
        try:
            with os.scandir(folder) as entries:
                return sorted(entries, key=lambda entry: entry.name)
        except (FileNotFoundError, NotADirectoryError):
            return []
