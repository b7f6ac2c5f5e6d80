"""The CUDA kernels, launched as CuPy RawKernels."""

import ctypes
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import DeviceError, ResourceError
from . import cuda_source
from .base import Array, Backend
from .signatures import SIGNATURES, checked

NO_DRIVER = "no NVIDIA driver is loaded", "run on a GPU node, or use --device cpu"
OUT_OF_MEMORY = re.compile("MemoryAllocation|OUT_OF_MEMORY|ALLOC_FAILED")
OLDEST_CUPY = 14  # before it, a RawKernel is given None as a pointer that is not null
MARGIN = 0.9  # of a GPU's free memory: the pool rounds blocks up, and splits them


def require_driver() -> None:
    """Spares a node without a GPU the time and memory of loading CuPy."""
    if "cupy" not in sys.modules and find_spec("cupy"):
        try:
            ctypes.CDLL("libcuda.so.1")
        except OSError:
            raise ResourceError(*NO_DRIVER) from None


def import_cupy() -> Any:
    """CuPy, with its kernel cache somewhere writable: it fails to import otherwise."""
    cache = Path(os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache"))
    # The nearest folder that exists decides; nothing is made for a user who has no CuPy.
    existing = next(path for path in (cache, *cache.absolute().parents) if os.path.exists(path))
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        spare = Path(tempfile.gettempdir(), f"mpgrecon-cupy-{os.getuid()}")
        spare.mkdir(mode=0o700, exist_ok=True)
        mine = spare.stat().st_uid == os.getuid()  # never load kernels that another user wrote
        os.environ["CUPY_CACHE_DIR"] = str(spare) if mine else tempfile.mkdtemp()
    try:
        import cupy
    except ModuleNotFoundError:
        raise ResourceError(
            "CuPy is not installed",
            "install mpgrecon[cuda12] or mpgrecon[cuda13], or use --device cpu",
        ) from None
    except Exception as error:
        raise ResourceError(
            f"CuPy does not load ({first_line(error)})", "reinstall it, or use --device cpu"
        ) from None
    major = re.match(r"\d+", cupy.__version__)
    if major and int(major[0]) < OLDEST_CUPY:
        raise ResourceError(
            f"CuPy {cupy.__version__} is too old, and would pass the kernels wrong pointers",
            f"install CuPy {OLDEST_CUPY} or later, or use --device cpu",
        )
    return cupy


def count_devices(cupy: Any) -> int:
    """How many GPUs there are; an error that tells why when there is none."""
    runtime = cupy.cuda.runtime
    try:
        driver = runtime.driverGetVersion()
        count = runtime.getDeviceCount() if driver else 0
    except Exception as error:
        if "NoDevice" not in str(error):
            raise ResourceError(
                f"the NVIDIA driver does not work with this CuPy ({first_line(error)})",
                "update it, install the CuPy for its CUDA version, or use --device cpu",
            ) from None
        driver, count = True, 0
    if not driver:
        raise ResourceError(*NO_DRIVER)
    if count == 0:
        raise ResourceError(
            "no CUDA device is visible",
            "ask the scheduler for a GPU, check CUDA_VISIBLE_DEVICES, or use --device cpu",
        )
    return count


def first_line(error: BaseException) -> str:
    """An error's message in one line, or else its kind."""
    return next(
        (line.strip() for line in str(error).splitlines() if line.strip()), type(error).__name__
    )


class CudaBackend(Backend):
    """GPU `index`; by default the GPUs of a node are dealt out by `node_rank`."""

    piece = 1 << 24

    def __init__(self, index: int | None = None, node_rank: int = 0) -> None:
        require_driver()
        self._cupy = cupy = import_cupy()
        count = count_devices(cupy)
        self.index = node_rank % count if index is None else index
        if self.index >= count:
            raise ResourceError(
                f"there is no device cuda:{index}", f"choose cuda:0 to cuda:{count - 1}"
            )
        try:
            cupy.cuda.Device(self.index).use()
            name = cupy.cuda.runtime.getDeviceProperties(self.index)["name"].decode()
        except RuntimeError as error:
            raise ResourceError(
                f"cuda:{self.index} cannot be used ({first_line(error)})",
                "choose another, or use --device cpu",
            ) from None
        self.description = f"cuda:{self.index} ({name})"
        self._kernels: dict[str, Any] = {}
        self._budget: float | None = None
        self._overlapping = False
        self._in_flight: list[
            Array
        ] = []  # must outlive their copies and the kernels that read them

    @property
    def xp(self) -> Any:
        """CuPy, with this GPU selected. Each thread has a current device of its own."""
        self._cupy.cuda.Device(self.index).use()
        return self._cupy

    def run(self, kernel: str, *arguments: Any) -> None:
        """Queue a kernel, which is compiled on its first use."""
        values = checked(kernel, arguments, self.xp.ndarray)
        if kernel in ("forward", "adjoint"):
            return (self._forward if kernel == "forward" else self._adjoint)(*values)
        if kernel not in self._kernels:
            text = cuda_source.source(cuda_source.unit_of(kernel))
            self._kernels[kernel] = self.xp.RawKernel(text, kernel, options=cuda_source.OPTIONS)
        named = {name: value for (_, name), value in zip(SIGNATURES[kernel], values, strict=True)}
        self._kernels[kernel](*cuda_source.launch_shape(kernel, named), tuple(values))

    def _forward(
        self, g: np.ndarray, views: Array, obliquity: Array, volume: Array, projections: Array
    ) -> None:
        columns = volume if g["planar"][0] else self._sums(volume.reshape(-1, volume.shape[2], 1))
        arrays = {"views": views, "obliquity": obliquity, "projections": projections}
        self.launch("forward_columns", g=g, columns=columns, **arrays)

    def _adjoint(
        self, g: np.ndarray, views: Array, obliquity: Array, projections: Array, volume: Array
    ) -> None:
        if g["planar"][0]:
            panels = self.xp.ascontiguousarray((projections * obliquity).transpose(0, 2, 1))
        else:
            panels = self._sums(projections, obliquity)
        self.launch("adjoint_panels", g=g, views=views, panels=panels, volume=volume)

    def _sums(self, source: Array, factors: Array = None) -> Array:
        """The running sums along the middle axis of three, which becomes the last."""
        count, length, across = source.shape
        sums = self.empty((count, across, length + 2))
        sizes = {"lines": count * across, "length": length, "across": across}
        self.launch("running_sums", **sizes, factors=factors, source=source, sums=sums)
        return sums

    def to_device(self, array: Array, dtype: Any = np.float32) -> Array:
        """A contiguous CuPy array of that type, copied only if it must be."""
        if isinstance(array, self.xp.ndarray):
            return self.xp.ascontiguousarray(array, dtype)
        host = np.ascontiguousarray(array, dtype)
        if not self._overlapping:
            return self.xp.asarray(host)
        with self._copies:
            sent = self.xp.asarray(host)
        self.xp.cuda.get_current_stream().wait_event(self._copies.record())
        self._in_flight += host, sent
        return sent

    def take(self, frames: np.ndarray, views: np.ndarray) -> Array:
        """As `Backend.take`. To be overlapped, they are gathered straight into pinned memory."""
        if not self._overlapping:
            return super().take(frames, views)
        count = len(views) * frames[0].size
        staged = np.frombuffer(self.xp.cuda.alloc_pinned_memory(4 * count), np.float32, count)
        staged = staged.reshape(len(views), *frames.shape[1:])
        for frame, view in zip(staged, views, strict=True):
            frame[...] = frames[view]
        return self.to_device(staged)

    def pinned(self, array: np.ndarray) -> np.ndarray:
        """As `Backend.pinned`, or the same array once the system will pin no more."""
        cuda = self.xp.cuda
        with suppress(cuda.runtime.CUDARuntimeError):
            # Not from CuPy's pool, which would round each array up to a power of two.
            memory = cuda.PinnedMemoryPointer(cuda.PinnedMemory(array.nbytes), 0)
            copy = np.frombuffer(memory, array.dtype, array.size).reshape(array.shape)
            copy[...] = array
            return copy
        return array

    @contextmanager
    def overlapped(self) -> Iterator[None]:
        """As `Backend.overlapped`, on a second stream."""
        self.finish_copies()
        # The kernels queued so far may still read the memory that these copies will reuse.
        self._copies.wait_event(self.xp.cuda.get_current_stream().record())
        self._overlapping = True
        try:
            yield
        finally:
            self._overlapping = False

    def copy_to_host(self, array: Array, host: np.ndarray) -> None:
        """As `Backend.copy_to_host`, once the queued kernels have finished."""
        self._copies.wait_event(self.xp.cuda.get_current_stream().record())
        array.get(stream=self._copies, out=host, blocking=False)
        self._in_flight.append(array)

    def finish_copies(self) -> None:
        """As `Backend.finish_copies`."""
        if self._in_flight:
            self._copies.synchronize()
            self._in_flight.clear()

    @cached_property
    def _copies(self) -> Any:
        return self.xp.cuda.Stream(non_blocking=True)

    def to_host(self, array: Array) -> np.ndarray:
        """A NumPy copy, once the queued kernels have finished."""
        return self.xp.asnumpy(array)

    def convolve(self, array: Array, spectrum: Array, shape: tuple[int, ...], axes: Any) -> Array:
        """As `Backend.convolve`, by cuFFT."""
        fft = self.xp.fft
        return self.to_device(fft.irfftn(fft.rfftn(array, shape, axes) * spectrum, shape, axes))

    def free_memory(self) -> float:
        """Bytes left on the GPU, once CuPy's pool has given back what it does not use."""
        self.xp.get_default_memory_pool().free_all_blocks()
        return self.xp.cuda.runtime.memGetInfo()[0]

    @property
    def bus(self) -> str:
        """The GPU's place in its node. Its index may differ from one process to the next."""
        return self.xp.cuda.runtime.deviceGetPCIBusId(self.index)

    def reserve(self, sharing: int, most: float = np.inf) -> None:
        """Settle the budget, as one of `sharing` processes that are about to use this GPU."""
        self._budget = min(most, MARGIN * self.free_memory() / sharing)

    def budget(self) -> float:
        """The bytes of the GPU to plan with: as it was reserved, or else what is free now, less a
        margin."""
        return MARGIN * self.free_memory() if self._budget is None else self._budget

    @contextmanager
    def explained(self) -> Iterator[None]:
        """As `Backend.explained`, for the errors of CuPy's pool, CUDA, cuFFT and NVRTC."""
        try:
            yield
        except Exception as error:
            if not type(error).__module__.startswith("cupy"):
                raise
            cause = first_line(error)
            if isinstance(error, MemoryError) or OUT_OF_MEMORY.search(cause):
                raise DeviceError(
                    f"{self.description} ran out of its own memory ({cause.rstrip('.')})",
                    "stop other jobs on it, use --bin, --rows or larger voxels, or use --device "
                    "cpu",
                ) from error
            raise DeviceError(
                f"{self.description} failed ({cause})", "run `mpgrecon doctor`, or use --device cpu"
            ) from error
