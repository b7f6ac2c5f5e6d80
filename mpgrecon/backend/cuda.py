"""The CUDA kernels, launched as CuPy RawKernels."""

import ctypes
import os
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ResourceError
from . import cuda_source
from .base import Array, Backend
from .signatures import SIGNATURES, checked

NO_DRIVER = "no NVIDIA driver is loaded; run on a GPU node, or use --device cpu"


def require_driver() -> None:
    """Spares a node without a GPU the time and memory of loading CuPy."""
    if "cupy" not in sys.modules and find_spec("cupy"):
        try:
            ctypes.CDLL("libcuda.so.1")
        except OSError:
            raise ResourceError(NO_DRIVER) from None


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
            "CuPy is not installed; install mpgrecon[cuda12] or mpgrecon[cuda13], "
            "or use --device cpu"
        ) from None
    except Exception as error:
        raise ResourceError(
            f"CuPy does not load ({first_line(error)}); reinstall it, or use --device cpu"
        ) from None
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
                f"the NVIDIA driver does not work with this CuPy ({first_line(error)}); update "
                "it, install the CuPy for its CUDA version, or use --device cpu"
            ) from None
        driver, count = True, 0
    if not driver:
        raise ResourceError(NO_DRIVER)
    if count == 0:
        raise ResourceError(
            "no CUDA device is visible; ask the scheduler for a GPU, check CUDA_VISIBLE_DEVICES, "
            "or use --device cpu"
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
        self.xp = cupy = import_cupy()
        count = count_devices(cupy)
        self.index = node_rank % count if index is None else index
        if self.index >= count:
            raise ResourceError(
                f"there is no device cuda:{index}; choose cuda:0 to cuda:{count - 1}"
            )
        try:
            cupy.cuda.Device(self.index).use()
            name = cupy.cuda.runtime.getDeviceProperties(self.index)["name"].decode()
        except RuntimeError as error:
            raise ResourceError(
                f"cuda:{self.index} cannot be used ({first_line(error)}); choose another, "
                "or use --device cpu"
            ) from None
        self.description = f"cuda:{self.index} ({name})"
        self._kernels: dict[str, Any] = {}

    def run(self, kernel: str, *arguments: Any) -> None:
        """Queue a kernel, which is compiled on its first use."""
        values = checked(kernel, arguments, self.xp.ndarray)
        if kernel == "adjoint":
            layout, views, obliquity, projections, volume = values
            panels = self.xp.ascontiguousarray((projections * obliquity).transpose(0, 2, 1))
            return self.launch(
                "adjoint_panels", g=layout, views=views, panels=panels, volume=volume
            )
        if kernel not in self._kernels:
            text = cuda_source.source(cuda_source.unit_of(kernel))
            self._kernels[kernel] = self.xp.RawKernel(text, kernel, options=cuda_source.OPTIONS)
        named = {name: value for (_, name), value in zip(SIGNATURES[kernel], values, strict=True)}
        self._kernels[kernel](*cuda_source.launch_shape(kernel, named), tuple(values))

    def to_device(self, array: Array, dtype: Any = np.float32) -> Array:
        """A contiguous CuPy array of that type, copied only if it must be."""
        if isinstance(array, self.xp.ndarray):
            return self.xp.ascontiguousarray(array, dtype)
        return self.xp.asarray(np.ascontiguousarray(array, dtype))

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
