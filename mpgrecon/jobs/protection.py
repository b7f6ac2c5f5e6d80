"""What no command replaces, even with --force: a file that it reads, or a raw scan."""

import os
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from ..errors import InputError
from ..io.atomic import require_writable
from ..io.formats import folder_format
from ..io.scans.reader import readers
from ..io.scans.writer import is_simulated, source_of
from ..io.volumes import volume_files


class Inputs:
    """The files that a command reads, known by their inodes, so under any name or link."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self.paths = list(paths)

    def __contains__(self, path: Path) -> bool:
        inode = _inodes([path])
        return bool(inode & self._named or inode & self._reached)

    @cached_property
    def _named(self) -> set[tuple[int, int]]:
        return _inodes(self.paths)

    @cached_property
    def _reached(self) -> set[tuple[int, int]]:
        """The files that are read through the named ones: linked frames, and the slices of a
        series."""
        reached: list[Path] = []
        for path in self.paths:
            with suppress(OSError, InputError):
                # A folder of frames passes for a volume's slices too, with any stray file in it.
                of_scan = [file for reader in readers(path) for file in reader.companions()]
                reached += of_scan or volume_files(path)
        return _inodes(reached)


def _inodes(paths: Iterable[Path]) -> set[tuple[int, int]]:
    found = set()
    for path in paths:
        with suppress(OSError):
            status = path.stat()
            found.add((status.st_dev, status.st_ino))
    return found


def require_replaceable(
    path: Path, inputs: Inputs, option: str = "-o", *, simulating: bool = False
) -> None:
    """Refuse to replace an input, a raw scan, or anything but a file or the folder of one volume.

    When `simulating`, a scan may be replaced if it can be made again: a simulated one, or one
    that was converted from an input.
    """
    if not os.path.exists(path):
        return
    remedy = f"choose another output with {option}"
    is_volume = folder_format(path)
    for file in [path, *filter(Path.is_file, path.iterdir())] if is_volume else [path]:
        if file in inputs:
            raise InputError(f"{file} is an input and is never replaced", remedy)
        try:
            raw = any(reader.holds_raw_data() for reader in readers(file))
            raw = raw and not (simulating and _can_be_remade(file, inputs))
        except (InputError, OSError):
            raise InputError(
                f"{file} cannot be read, so it may be a raw scan that is still being written",
                f"{remedy}, or delete it yourself",
            ) from None
        if raw:
            raise InputError(
                f"{file} holds a raw scan or its frames, and is never replaced", remedy
            )
    if not (path.is_file() or is_volume or (path.is_dir() and not any(path.iterdir()))):
        raise InputError(
            f"{path} is not a file or the folder of one volume, and is never replaced", remedy
        )


def _can_be_remade(path: Path, inputs: Inputs) -> bool:
    return is_simulated(path) or source_of(path) in [str(each.absolute()) for each in inputs.paths]


def require_free(
    path: Path,
    inputs: Inputs | list[Path],
    force: bool,
    *,
    probe: bool = True,
    option: str = "-o",
    simulating: bool = False,
) -> None:
    """Refuse, before any work, a place that must not or, with `probe`, cannot be written."""
    inputs = inputs if isinstance(inputs, Inputs) else Inputs(inputs)
    require_replaceable(path, inputs, option, simulating=simulating)
    if os.path.lexists(path) and not force:
        raise InputError(
            f"{path} exists", f"replace it with --force, or choose another output with {option}"
        )
    if probe:
        require_writable(path, option)
