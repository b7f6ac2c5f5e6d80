"""What the array code needs from a device."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .signatures import in_order

Array = Any  # a NumPy or a CuPy array, whichever the back end uses


class Backend(ABC):
    """An array module `xp`, transfers, FFTs and the kernels of signatures.py."""

    xp: Any
    description: str
    # Elements that array code should handle at a time: a CPU's cache, or enough to fill a GPU.
    piece = 1 << 16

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

    def free_memory(self) -> float:
        """Bytes left on a device that has memory of its own."""
        return np.inf

    def zeros(self, shape: tuple[int, ...]) -> Array:
        """A float32 array of zeros on the device."""
        return self.xp.zeros(shape, np.float32)

    def empty(self, shape: tuple[int, ...]) -> Array:
        """A float32 array on the device, with any content."""
        return self.xp.empty(shape, np.float32)

    def dot(self, a: Array, b: Array) -> float:
        """Σ a b, summed in pieces: accurate, small in memory, and free of BLAS threads."""
        a, b, piece = a.reshape(-1), b.reshape(-1), self.piece
        total = self.xp.zeros((), np.float64)
        for start in range(0, a.size, piece):
            total = total + (a[start : start + piece] * b[start : start + piece]).sum()
        return float(total)
