"""Writing so that a file has its final name only when it is whole."""

import errno
import glob
import io
import os
import shutil
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py

from ..errors import ResourceError

LONGEST_NAME = 150  # bytes that a hidden name repeats; with its own, it stays under 255


def hidden(path: Path, role: str) -> Path:
    """The name of a hidden file that goes with `path`, and with no other."""
    name = os.fsencode(path.name)
    if len(name) > LONGEST_NAME:
        name = name[:LONGEST_NAME].decode(errors="ignore").encode() + b"-%08x" % zlib.crc32(name)
    return path.with_name(f".{os.fsdecode(name)}.{role}")


def unique() -> str:
    """A few letters that no other process will choose."""
    return uuid.uuid4().hex[:8]


def remove(path: Path) -> None:
    """Delete a file, a link or a whole folder, if it can be."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()


def remove_partials(path: Path) -> None:
    """Delete what killed runs left of this file."""
    for stale in path.parent.glob(glob.escape(hidden(path, "partial-").name) + "*"):
        remove(stale)


def require_writable(path: Path, option: str = "-o") -> None:
    """Make the folder and try a file in it, so that a long run does not end in a refusal."""
    with explained(path, option), staged(path) as probe:
        path.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError):
            path.lstat()  # refuses a name that is too long
        probe.write_bytes(b"0")


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """Yields a hidden name to write a file or folder under, and deletes what is left there."""
    partial = hidden(path, f"partial-{unique()}")
    try:
        yield partial
    finally:
        remove(partial)


def flush(partial: Path) -> None:
    """Wait until a file, or each file of a folder, is on the disk."""
    for written in filter(Path.is_file, partial.rglob("*")) if partial.is_dir() else [partial]:
        with open(written, "rb") as file:
            os.fsync(file.fileno())


def rename_over(partial: Path, path: Path) -> None:
    """Give a file or folder its name, in place of whatever has it."""
    if partial.is_dir() and os.path.lexists(path):
        # A folder cannot replace anything in one step. A kill here leaves the earlier in sight.
        earlier = path.rename(path.with_name(f"{path.name}.replaced-{unique()}"))
        partial.rename(path)
        remove(earlier)
    else:
        partial.replace(path)


def rename_new(partial: Path, path: Path) -> None:
    """Give a file or folder its name, or raise FileExistsError if something has it.

    Of several processes exactly one succeeds, with no lock: making a link, a folder or a file
    exclusively is a single step on every file system.
    """
    if partial.is_dir():
        path.mkdir()
    else:
        try:
            return os.link(partial, path)
        except FileExistsError:
            if os.path.exists(path) and partial.samefile(path):
                return  # NFS may send a request twice, and report on the second
            raise
        except OSError:  # a file system with no hard links
            path.touch(exist_ok=False)
    try:
        partial.replace(path)
    except OSError:
        with suppress(OSError):
            path.rmdir() if partial.is_dir() else path.unlink()
        raise


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a hidden name to write a file or folder under, then moves that to `path`."""
    remove_partials(path)
    with explained(path), staged(path) as partial:
        yield partial
        flush(partial)
        rename_over(partial, path)


def store_text(text: str, path: Path) -> None:
    """Write UTF-8 straight to a file. Bytes of a name that are not text are spelled out."""
    path.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_text(path: Path, text: str) -> None:
    """Write UTF-8, replacing any file at `path` once the new one is whole."""
    with replacing(path) as partial:
        store_text(text, partial)


@contextmanager
def creating_hdf5(path: Path) -> Iterator[h5py.File]:
    """A new HDF5 file, written straight to `path`."""
    with _ForgivingFile(path, "w+") as stream:
        try:
            with h5py.File(stream, "w") as file:
                yield file
        finally:
            if stream.failure:
                raise stream.failure


@contextmanager
def writing_hdf5(path: Path) -> Iterator[h5py.File]:
    """A new HDF5 file, which replaces any at `path` once it is whole."""
    with replacing(path) as partial, creating_hdf5(partial) as file:
        yield file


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
def explained(path: Path, option: str = "-o") -> Iterator[None]:
    """Turns a failure to write `path` into one line. `option` is the one that names it."""
    try:
        yield
    except OSError as error:
        while isinstance(error.__cause__, OSError):  # pydicom wraps it, with a traceback as text
            error = error.__cause__
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, None)
        remedy = "free some space or choose" if full else "choose"
        raise ResourceError(
            f"cannot write {path} ({error.strerror or error})",
            f"{remedy} another place with {option}",
        ) from None
