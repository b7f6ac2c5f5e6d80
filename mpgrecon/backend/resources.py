"""The processors and memory that this job may use, which on a cluster is not the node's."""

import ctypes
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ..errors import InputError

CGROUP_ROOT = Path("/sys/fs/cgroup")
CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")
M_ARENA_MAX = -8  # in malloc.h


def allowed_processors() -> set[int]:
    """The numbers of the processors that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def available_threads(sharing: int = 1) -> int:
    """The least of the CPU affinity, the cgroup quota, Slurm's and OpenMP's settings.

    The first two are divided among the `sharing` processes that have the same processors.
    """
    limits = [len(allowed_processors()) // sharing]
    for variable in ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS"):
        number = os.environ.get(variable, "").split(",")[0].strip()
        if number.isdecimal() and int(number) > 0:
            limits.append(int(number))
    for folder in _cgroups("cpu"):
        quota = _numbers(folder / "cpu.max") or (
            _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        )
        if len(quota) == 2:
            limits.append(math.ceil(quota[0] / quota[1] / sharing))
    return max(1, min(limits))


def available_memory() -> int:
    """Bytes: the least of the machine's memory and the cgroup's limits."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for folder in _cgroups("memory"):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    return min(limits)


def parse_bytes(text: str) -> int:
    """A size such as 500M, 1.5G or 8GiB. Units are powers of 1024, as in Slurm."""
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([kmgt])(i?b)?\s*", text.lower())
    if not match or not 0 < float(match[1]) < sys.maxsize:
        raise InputError(f"{text!r} is not a memory size", "give one such as 500M or 8G")
    return int(float(match[1]) * 1024 ** (1 + "kmgt".index(match[2])))


def format_bytes(count: float) -> str:
    """A size in MiB or GiB."""
    return f"{count / 2**30:.2f} GiB" if count >= 2**30 else f"{count / 2**20:.0f} MiB"


def _cgroups(controller: str) -> Iterator[Path]:
    """This process's cgroup folders (v1 or v2) and their parents, whose limits also bind."""
    try:
        lines = CGROUP_MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controllers == "" or controller in controllers.split(","):
            relative = Path(path.lstrip("/"))
            for folder in (relative, *relative.parents):
                yield CGROUP_ROOT / controllers / folder


def _numbers(path: Path) -> list[int]:
    """The positive numbers in a cgroup file; "max" and -1 mean no limit."""
    try:
        return [int(word) for word in path.read_text().split() if word.isdecimal()]
    except OSError:
        return []


def release_freed_memory() -> None:
    """Have the GNU C library return what it keeps of freed arrays, which the next stage of a job
    may be unable to use. Other libraries have no such call."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)


def share_one_heap() -> None:
    """Have that library serve all threads from one heap. Each of the others would keep up to 64 MiB
    that `release_freed_memory` cannot return."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).mallopt(M_ARENA_MAX, 1)
