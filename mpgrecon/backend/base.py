"""What the array code needs from a device."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from . import workers
from .signatures import in_order

Array = Any  # a NumPy or a CuPy array, whichever the back end uses


class Backend(ABC):
    """An array module `xp`, transfers, FFTs and the kernels of signatures.py."""

    xp: Any
    description: str
    # Elements that array code should handle at a time: a CPU's cache, or enough to fill a GPU.
    piece = 1 << 18
    threads = 1  # that share those pieces

    def launch(self, kernel: str, /, **arguments: Any) -> None:
        """Run a kernel on arguments that bear the names which signatures.py declares."""
        self.run(kernel, *in_order(kernel, arguments))

    @abstractmethod
    def run(self, kernel: str, *arguments: Any) -> None:
        """The device's part of `launch`: run a kernel on arguments in the declared order."""

    @abstractmethod
    def to_device(self, array: Array, dtype: Any = np.float32) -> Array:
        """A contiguous array on the device; the same array when it is one already."""

    @abstractmethod
    def to_host(self, array: Array) -> np.ndarray:
        """A NumPy array; the same array when it is one already."""

    @abstractmethod
    def convolve(self, array: Array, spectrum: Array, shape: tuple[int, ...], axes: Any) -> Array:
        """irfftn(rfftn(array) * spectrum) along `axes`, zero-padded to `shape`."""

    def transform(self, array: Array, axis: int, inverse: bool) -> None:
        """An FFT with no normalisation, in place. Each pair of floats is a complex number."""
        fft, values = self.xp.fft, array.view(np.complex64)
        function, norm = (fft.ifft, "forward") if inverse else (fft.fft, "backward")
        values[...] = function(values, axis=axis, norm=norm)

    def free_memory(self) -> float:
        """Bytes left on a device that has memory of its own."""
        return np.inf

    def budget(self) -> float:
        """The bytes of that memory which a job may plan for."""
        return self.free_memory()

    def explained(self) -> AbstractContextManager[None]:
        """Within this, the device's own errors become a `DeviceError` of one line."""
        return nullcontext()

    def pinned(self, array: np.ndarray) -> np.ndarray:
        """A host array with these values, that the device can copy while it computes."""
        return array

    def overlapped(self) -> AbstractContextManager[None]:
        """Within this, copies to the device run beside the kernels that were queued within it."""
        return nullcontext()

    def copy_to_host(self, array: Array, host: np.ndarray) -> None:
        """Within `overlapped`, start a copy into a `pinned` array. `finish_copies` awaits it."""
        if array is not host:
            host[...] = self.to_host(array)

    def finish_copies(self) -> None:  # noqa: B027
        """Wait for the overlapped copies, but not for the kernels."""

    def zeros(self, shape: tuple[int, ...]) -> Array:
        """A float32 array of zeros on the device."""
        return self.xp.zeros(shape, np.float32)

    def empty(self, shape: tuple[int, ...]) -> Array:
        """A float32 array on the device, with any content."""
        return self.xp.empty(shape, np.float32)

    def take(self, frames: np.ndarray, views: np.ndarray) -> Array:
        """`frames[views]` on the device, from a float32 array on the host."""
        return self.to_device(frames[views])

    def transposed(self, matrix: Array) -> Array:
        """The contiguous transpose of a float32 matrix on the device."""
        return self.xp.ascontiguousarray(matrix.transpose())

    def convolve_mirrored(self, frames: Array, response: Array) -> Array:
        """Filter frames (views, rows, columns) that are mirrored at their edges.

        `response` (rows, columns) has a factor for each cosine of their DCT.
        """
        views, rows, columns = frames.shape
        spectrum = self.zeros((2 * rows, columns + 1))
        spectrum[:rows, :-1], spectrum[rows + 1 :, :-1] = response, response[:0:-1]
        whole = self.empty((views, 2 * rows, 2 * columns))
        whole[:, :rows, :columns], whole[:, :rows, columns:] = frames, frames[..., ::-1]
        whole[:, rows:] = whole[:, rows - 1 :: -1]
        return self.convolve(whole, spectrum, whole.shape[1:], (1, 2))[:, :rows, :columns]

    def in_pieces(self, function: Callable[..., Any], *arrays: Array) -> list[Any]:
        """A function's results for the same runs of the arrays, along their first axis.

        An argument that is None, a number or of length 1 is passed whole, as it would broadcast.
        """

        def of_run(run: slice) -> Any:
            return function(
                *(a[run] if getattr(a, "ndim", 0) and len(a) > 1 else a for a in arrays)
            )

        runs = workers.runs(len(arrays[0]), math.prod(arrays[0].shape[1:]), self.piece)
        return list(workers.in_order(of_run, runs, self.threads))

    def sum(self, function: Callable[..., Array], *arrays: Array) -> float:
        """Σ function(arrays), in pieces: accurate, small in memory, and free of BLAS threads."""
        sums = self.in_pieces(lambda *pieces: function(*pieces).sum(), *arrays)
        return float(sum(sums, self.xp.zeros((), np.float64)))

    def dot(self, a: Array, b: Array) -> float:
        """Σ a b."""
        return self.sum(operator.mul, a.reshape(-1), b.reshape(-1))
