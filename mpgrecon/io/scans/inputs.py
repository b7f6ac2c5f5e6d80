"""The files that a scan is read from, and whether they are still as they were."""

import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...errors import InputError
from ..hdf5_links import linked_files
from ..paths import reading
from .named import files_by_option
from .reader import Reader

SMALL = 1 << 20  # bytes; a job's script may well write a geometry or a config file anew each time


def input_files(reader: Reader) -> dict[str, list[Path]]:
    """The absolute paths of the "scan", and of each option that names files."""
    found = {"scan": [*reader.companions(), reader.path]} | files_by_option(reader.options)
    for paths in found.values():
        paths += linked_files(paths[-1])  # the one that the user named
    return {
        label: sorted({path.absolute() for path in paths if os.path.isfile(path)})
        for label, paths in found.items()
    }


def stamp(paths: Iterable[Path]) -> str:
    """Text that changes when any of some files does, but not when they move.

    It comes from their content if they are small together, and else from their sizes and times.
    """
    states = {path: _state(path) or (0, 0, 0) for path in paths}
    is_small, parts = sum(state[0] for state in states.values()) <= SMALL, []
    for path, (size, time, _) in states.items():
        with reading(path):
            part = hashlib.sha256(path.read_bytes()).hexdigest() if is_small else f"{size} {time}"
        parts.append(f"{path.name * (len(states) > 1)!a} {part}")
    return hashlib.sha256("\n".join(sorted(parts)).encode()).hexdigest()[:16]


class Watch:
    """The `files` of a reader's scan, as they are before anything is read."""

    def __init__(self, reader: Reader) -> None:
        self.reader, self.files = reader, input_files(reader)
        self.states = {path: _state(path) for paths in self.files.values() for path in paths}

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Refuse what is read within this if a file has changed. HDF5 reads a lost end as zeros."""
        try:
            yield
        except InputError:
            self._require_same(self.states)  # which is then the true cause
            raise
        self._require_same(self.states)

    def require_unchanged(self) -> None:
        """Refuse a scan whose files have changed, or that has gained some."""
        self._require_same(self.states)
        now = (path for paths in input_files(self.reader).values() for path in paths)
        self._require_same(path for path in now if path not in self.states)

    def _require_same(self, paths: Iterable[Path]) -> None:
        for path in paths:
            if (now := _state(path)) != self.states.get(path):
                change = "vanished" if not now else "changed" if path in self.states else "appeared"
                raise InputError(
                    f"{path} {change} while the scan was in use",
                    "wait until nothing writes to it, and run again",
                )


def _state(path: Path) -> tuple[int, int, int] | None:
    with suppress(OSError):
        status = path.stat()
        return status.st_size, status.st_mtime_ns, status.st_ino
    return None
