"""The C++ kernels, in the widest vector instructions that this processor has."""

import ctypes
import math
import os
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np

from ..errors import ResourceError, require_choice, require_positive, require_whole
from .base import Array, Backend
from .resources import available_threads
from .signatures import LAYOUT, SIGNATURES, checked
from .workers import is_worker

INSTRUCTION_SETS = ("portable", "avx2", "avx512", "neon")
# By default an idle OpenMP thread spins for milliseconds, and on a shared node it then keeps the
# thread that it waits for off the core. These make GCC's and LLVM's runtimes sleep sooner.
SHORT_WAITS = {"GOMP_SPINCOUNT": "15000", "KMP_BLOCKTIME": "0"}
SHARED_FROM = 1 << 20  # elements
SOFT_PAUSE = 1
_threads_were_left = _has_lost_threads = False  # a child that has lost them must do without
_Layout: Any = np.ctypeslib.as_ctypes_type(LAYOUT)
_C_TYPES = {"int": ctypes.c_int, "int64": ctypes.c_int64, "float": ctypes.c_float}


@cache
def _library(instructions: str) -> ctypes.CDLL:
    spec = find_spec(f"{__package__}._kernels_{instructions}")
    if spec is None:
        raise ResourceError("the CPU kernels are not built", "install mpgrecon with pip")
    # OpenMP reads its variables once, as it starts. They are then taken back, so that the
    # program's other libraries and its child processes keep their own defaults.
    chosen = any(name in os.environ for name in ("OMP_WAIT_POLICY", *SHORT_WAITS))
    waits = {} if chosen else SHORT_WAITS
    os.environ.update(waits)
    try:
        library = ctypes.CDLL(spec.origin)
        library.start_openmp()
    finally:
        for name in waits:
            del os.environ[name]
    return library


def _end_openmp_threads() -> None:
    """A forked child has none of OpenMP's threads, and GCC's runtime would wait for them for ever.

    Once they have been ended, the parent and the child each start their own when they need them.
    """
    global _threads_were_left
    with suppress(ResourceError):
        pause = getattr(_library("portable"), "omp_pause_resource_all", None)  # from OpenMP 5
        _threads_were_left = pause is None or pause(SOFT_PAUSE) != 0


def _note_fork() -> None:
    global _has_lost_threads
    _has_lost_threads |= _threads_were_left


os.register_at_fork(before=_end_openmp_threads, after_in_child=_note_fork)


def supported_instructions() -> tuple[str, ...]:
    """The instruction sets that this processor runs, widest last."""
    sets = INSTRUCTION_SETS[: _library("portable").vector_level() + 1]
    return ("portable", "neon") if "neon" in sets else sets


class CpuBackend(Backend):
    """`instructions`, or else MPGRECON_SIMD, forces one of INSTRUCTION_SETS."""

    xp = np

    def __init__(self, threads: int | None = None, instructions: str | None = None) -> None:
        require_positive("threads", threads)
        supported = supported_instructions()
        self.threads = require_whole("threads", threads or available_threads())
        self.instructions = instructions or os.environ.get("MPGRECON_SIMD") or supported[-1]
        require_choice("instruction set", self.instructions, INSTRUCTION_SETS)
        if self.instructions not in supported:
            raise ResourceError(
                f"this processor lacks {self.instructions}",
                f"set MPGRECON_SIMD to {' or '.join(supported)}, or unset it",
            )
        self.description = f"cpu ({self.instructions}, {self.threads} threads)"

    def run(self, kernel: str, *arguments: Any) -> None:
        """Call a kernel on `threads` threads, and wait for it."""
        passed: list[Any] = []
        values = checked(kernel, arguments, np.ndarray)
        for (kind, _), value in zip(SIGNATURES[kernel], values, strict=True):
            if kind == "Layout":
                passed.append(_Layout.from_buffer_copy(value))
            elif kind in _C_TYPES:
                passed.append(_C_TYPES[kind](value))
            else:
                passed.append(ctypes.c_void_p(None if value is None else value.ctypes.data))
        threads = 1 if _has_lost_threads else self.threads
        getattr(_library(self.instructions), kernel)(*passed, ctypes.c_int(threads))

    def to_device(self, array: Array, dtype: Any = np.float32) -> Array:
        """A contiguous array of that type, copied only if it must be."""
        return np.ascontiguousarray(array, dtype)

    def zeros(self, shape: tuple[int, ...]) -> Array:
        """A float32 array of zeros. A large volume is first touched by the threads that use it."""
        if len(shape) != 3 or math.prod(shape) < SHARED_FROM:
            return super().zeros(shape)
        return self._taken(None, None, shape)

    def take(self, frames: np.ndarray, views: np.ndarray) -> Array:
        """As `Backend.take`, on `threads` threads."""
        if frames.dtype != np.float32 or not frames.flags.c_contiguous:
            return super().take(frames, views)
        checked_views = np.arange(len(frames), dtype=np.int32)[views]
        return self._taken(frames, checked_views, (len(views), *frames.shape[1:]))

    def _taken(self, source: Array, indices: Array, shape: tuple[int, ...]) -> Array:
        target, sizes = self.empty(shape), {"lines": shape[0], "length": math.prod(shape[1:])}
        self.launch("take_lines", **sizes, indices=indices, source=source, target=target)
        return target

    def transposed(self, matrix: Array) -> Array:
        """As `Backend.transposed`, on `threads` threads."""
        (rows, columns), target = matrix.shape, self.empty(matrix.shape[::-1])
        self.launch("transpose", rows=rows, columns=columns, source=matrix, target=target)
        return target

    def to_host(self, array: Array) -> np.ndarray:
        """The array itself, which is on the host already."""
        return array

    def convolve(self, array: Array, spectrum: Array, shape: tuple[int, ...], axes: Any) -> Array:
        """As `Backend.convolve`, by SciPy's FFT on `threads` threads."""
        from scipy import fft  # slow to import, and not every command needs it

        threads = 1 if is_worker() else self.threads
        transform = fft.rfftn(array, shape, axes, workers=threads)
        transform *= spectrum
        return fft.irfftn(transform, shape, axes, workers=threads, overwrite_x=True)

    def transform(self, array: Array, axis: int, inverse: bool) -> None:
        """As `Backend.transform`, by SciPy's FFT on `threads` threads."""
        from scipy import fft

        function, norm = (fft.ifft, "forward") if inverse else (fft.fft, "backward")
        values, threads = array.view(np.complex64), 1 if is_worker() else self.threads
        result = function(values, axis=axis, norm=norm, overwrite_x=True, workers=threads)
        if not np.may_share_memory(result, values):  # SciPy does not promise to work in place
            values[...] = result

    def convolve_mirrored(self, frames: Array, response: Array) -> Array:
        """As `Backend.convolve_mirrored`, by SciPy's DCT."""
        from scipy import fft

        waves = fft.dctn(frames, axes=(1, 2))
        waves *= response
        return fft.idctn(waves, axes=(1, 2), overwrite_x=True)
