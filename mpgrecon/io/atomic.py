"""Writing so that a file has its final name only when it is whole."""

import errno
import glob
import io
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py

from ..errors import ResourceError


def _partial_prefix(path: Path) -> str:
    return f".{path.name[:150]}.partial-"


def _partial_name(path: Path) -> Path:
    return path.with_name(_partial_prefix(path) + uuid.uuid4().hex[:8])


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()


def remove_partials(path: Path) -> None:
    """Delete what killed runs left of this file."""
    for stale in path.parent.glob(glob.escape(_partial_prefix(path)) + "*"):
        remove(stale)


def require_writable(path: Path) -> None:
    """Make the folder and try a file in it, so that a long run does not end in a refusal."""
    with _explained(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError):
            path.lstat()  # refuses a name that is too long
        probe = _partial_name(path)
        try:
            probe.write_bytes(b"0")
        finally:
            remove(probe)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a hidden name to write a file or folder under, then moves that to `path`."""
    remove_partials(path)
    partial = _partial_name(path)
    try:
        with _explained(path):
            yield partial
            for written in partial.iterdir() if partial.is_dir() else [partial]:
                with open(written, "rb") as file:
                    os.fsync(file.fileno())
            if partial.is_dir() and path.exists():
                # A folder cannot replace another in one step.
                earlier = path.rename(
                    path.with_name(f"{path.name}.replaced-{uuid.uuid4().hex[:8]}")
                )
                partial.rename(path)
                remove(earlier)
            else:
                partial.replace(path)
    finally:
        remove(partial)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")


@contextmanager
def writing_hdf5(path: Path) -> Iterator[h5py.File]:
    with replacing(path) as partial, _ForgivingFile(partial, "w+") as stream:
        try:
            with h5py.File(stream, "w") as file:
                yield file
        finally:
            if stream.failure:
                raise stream.failure


class _ForgivingFile(io.FileIO):
    """Keeps a failed write to itself. HDF5 cannot close a file after one, and crashes at exit."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = view = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        while isinstance(error.__cause__, OSError):  # pydicom wraps it, with a traceback as text
            error = error.__cause__
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, None)
        remedy = "free some space or choose" if full else "choose"
        raise ResourceError(
            f"cannot write {path} ({error.strerror or error}); {remedy} another place with -o"
        ) from None
