"""Telling other runs which outputs this one is making, on any file system.

A lock is a hidden file that is created exclusively, which needs no locking from the file system.
Its holder keeps touching it, so that the lock of a killed run can be told from a live one's and
taken over. Clocks are never compared, since those of two nodes need not agree.
"""

import logging
import os
import platform
import threading
import time
from contextlib import suppress
from pathlib import Path

from ..io.atomic import hidden, remove, unique

log = logging.getLogger(__name__)

HEARTBEAT = 2.0  # seconds between touches; some file systems keep only whole seconds
PATIENCE = 15.0  # seconds without one, after which the holder is taken for dead
POLL = 0.1


class Locks:
    """The locks of one job. `held` are their files."""

    def __init__(self) -> None:
        self.held: list[Path] = []
        self.token = f"{os.getpid()} {unique()} {_machine()}"
        self._dead: set[str] = set()
        self._released = threading.Event()

    def take(self, output: Path) -> bool:
        """Lock an output's name, unless a live run holds it."""
        lock = hidden(output, "lock")
        while lock not in self.held:
            try:
                with open(lock, "x") as file:
                    self.held.append(lock)
                    file.write(self.token)
            except FileExistsError:
                found = _look(lock)
                if found and self._is_live(lock, found):
                    return False
                if _look(lock) == found:  # and not one that a third run has made since
                    lock.unlink(missing_ok=True)
            else:
                if len(self.held) == 1:
                    threading.Thread(target=self._beat, daemon=True).start()
        return True

    def release(self) -> None:
        """Give up every lock that has not been taken over."""
        self._released.set()
        release(self.held, self.token)

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT):
            for lock in self.held:
                with suppress(OSError):
                    os.utime(lock)

    def _is_live(self, lock: Path, first: tuple[str, int]) -> bool:
        if first[0] in self._dead or _has_ended(first[0]):
            return False
        deadline = time.monotonic() + PATIENCE
        log.info("%s is locked; waiting to see whether its run is alive", lock)
        while time.monotonic() < deadline:
            time.sleep(POLL)
            if (now := _look(lock)) != first:
                return now is not None
        self._dead |= {first[0]} - {""}
        return False


def release(locks: list[Path], token: str) -> None:
    """Delete those of some locks that bear a token, or that could not be given one."""
    for lock in locks:
        if (found := _look(lock)) and found[0] in (token, ""):
            remove(lock)


def _look(lock: Path) -> tuple[str, int] | None:
    """A lock's token and time, if it is there. Opening it makes NFS ask its server."""
    try:
        with open(lock, errors="replace") as file:
            return file.read(1024), os.fstat(file.fileno()).st_mtime_ns
    except FileNotFoundError:
        return None
    except PermissionError:
        return "", lock.stat().st_mtime_ns


def _machine() -> str:
    """What a process number is unique within. Containers may share a host name."""
    parts = [platform.node()]
    with suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
        parts.append(os.readlink("/proc/self/ns/pid"))
    return " ".join(parts)


def _has_ended(token: str) -> bool:
    """Whether the holder is known to be gone, which only its own machine can tell at once."""
    number, _, rest = token.partition(" ")
    if not number.isdecimal() or rest.partition(" ")[2] != _machine():
        return False
    try:
        os.kill(int(number), 0)
    except ProcessLookupError:
        return True
    except (PermissionError, OverflowError):
        pass
    return False
