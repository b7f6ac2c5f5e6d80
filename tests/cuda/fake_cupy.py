"""A stand-in for CuPy that runs RawKernels on the host and refuses what CuPy refuses.

Its arrays do not mix with NumPy's, never convert to them implicitly, and its reductions give
0-d arrays. It has only the names below, each of which a test looks up in the real CuPy.
"""

import ctypes
import hashlib
import operator
import os
import re
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np

__version__ = "14.0.0+emulated"
machine = SimpleNamespace(
    driver=12080,
    devices=1,
    free=8 << 30,
    current=0,
    downloaded=0,
    uploaded=0,
    stream="main",
    log=None,
)
# Named as CuPy's are, since the product tells them by their module.
OutOfMemoryError = type("OutOfMemoryError", (MemoryError,), {"__module__": "cupy.cuda.memory"})
CUDARuntimeError = type("CUDARuntimeError", (RuntimeError,), {"__module__": "cupy_backends.cuda"})
CuFFTError = type("CuFFTError", (RuntimeError,), {"__module__": "cupy.cuda.cufft"})


def _note(*event):
    if machine.log is not None:
        machine.log.append(event)


def install():
    sys.modules["cupy"] = sys.modules[__name__]


def _plain(value):
    if isinstance(value, ndarray):
        return value._host
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    if isinstance(value, np.ndarray | list):
        raise TypeError(f"Unsupported type {type(value)}")
    return value


def _lifted(function):
    def call(*arguments, **keywords):
        result = function(
            *_plain(arguments), **{key: _plain(value) for key, value in keywords.items()}
        )
        return ndarray(np.asarray(result))

    return call


class ndarray:
    __array_ufunc__ = None  # so that NumPy leaves `host + device` to our own refusal

    def __init__(self, host):
        self._host = host

    def __array__(self, *arguments, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __setitem__(self, index, value):
        self._host[_plain(index)] = _plain(value)

    def get(self, stream, out, blocking):
        _note("download", stream.name, _is_pinned(out), out.nbytes)
        out[...] = asnumpy(self)

    def __len__(self):
        return len(self._host)

    def __float__(self):
        return float(self._host)

    def __bool__(self):
        return bool(self._host)


ARRAY_PROPERTIES = ("shape", "size", "nbytes", "ndim", "dtype", "flags")
ARRAY_METHODS = ("clip", "copy", "max", "mean", "reshape", "sum", "transpose", "view")
FUNCTIONS = (
    "abs",
    "ascontiguousarray",
    "empty",
    "exp",
    "fmax",
    "full",
    "isnan",
    "log",
    "maximum",
    "minimum",
    "multiply",
    "sign",
    "sqrt",
    "where",
    "zeros",
)

for _name in ARRAY_PROPERTIES:
    setattr(ndarray, _name, property(lambda self, name=_name: getattr(self._host, name)))
for _name in ARRAY_METHODS:
    setattr(ndarray, _name, _lifted(getattr(np.ndarray, _name)))
for _name in ("getitem", "neg", "invert", "lt", "le", "gt", "ge"):
    setattr(ndarray, f"__{_name}__", _lifted(getattr(operator, _name)))
for _name in ("add", "sub", "mul", "truediv", "pow"):
    _forward, _in_place = getattr(operator, _name), _lifted(getattr(operator, f"i{_name}"))
    setattr(ndarray, f"__{_name}__", _lifted(_forward))
    setattr(ndarray, f"__r{_name}__", _lifted(lambda a, b, function=_forward: function(b, a)))
    setattr(ndarray, f"__i{_name}__", lambda a, b, function=_in_place: (function(a, b), a)[1])
globals().update({name: _lifted(getattr(np, name)) for name in FUNCTIONS})


def asarray(array):
    machine.uploaded += array.nbytes
    _note("upload", machine.stream, _is_pinned(array), array.nbytes)
    return ndarray(np.array(array))


def asnumpy(array):
    if isinstance(array, np.ndarray):
        return array
    machine.downloaded += array._host.nbytes
    return array._host.copy()


class _Pinned(bytearray):
    pass


def _is_pinned(array):
    while isinstance(array, np.ndarray | memoryview):
        array = array.base if isinstance(array, np.ndarray) else array.obj
    return isinstance(array, _Pinned)


class _Stream:
    """Runs everything at once, and logs what a real one would queue."""

    def __init__(self, non_blocking=False):
        self.name = "copies" if non_blocking else "main"

    def __enter__(self):
        machine.stream = self.name

    def __exit__(self, *error):
        machine.stream = "main"

    def record(self):
        return self.name

    def wait_event(self, event):
        _note("wait", self.name, event)

    def synchronize(self):
        _note("synchronize", self.name)


def get_default_memory_pool():
    return SimpleNamespace(free_all_blocks=lambda: None)


def _device_count():
    if not machine.driver:
        raise RuntimeError("cudaErrorInsufficientDriver: CUDA driver version is insufficient")
    if not machine.devices:
        raise RuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    return machine.devices


fft = SimpleNamespace(
    **{name: _lifted(getattr(np.fft, name)) for name in ("rfftn", "irfftn", "fft", "ifft")}
)
cuda = SimpleNamespace(
    Device=lambda index: SimpleNamespace(use=lambda: setattr(machine, "current", index)),
    PinnedMemory=_Pinned,
    PinnedMemoryPointer=lambda memory, offset: memory,
    Stream=_Stream,
    alloc_pinned_memory=_Pinned,
    get_current_stream=_Stream,
    runtime=SimpleNamespace(
        CUDARuntimeError=CUDARuntimeError,
        deviceGetPCIBusId=lambda index: f"0000:{index:02x}:00.0",
        driverGetVersion=lambda: machine.driver,
        getDeviceCount=_device_count,
        getDeviceProperties=lambda index: {"name": b"emulated"},
        memGetInfo=lambda: (machine.free, 8 << 30),
    ),
)


@cache
def _compiled(code, options, kernels):
    """The source under grid.h, as a library. FAKE_CUPY_FLAGS adds compiler flags."""
    barriers = int("__syncthreads" in code)
    text = Path(__file__).with_name("grid.h").read_text() + code
    text += "".join(f"\nLAUNCHER({name}, {barriers})" for name in kernels)
    flags = [*options, "-O2", "-shared", "-fPIC", *os.environ.get("FAKE_CUPY_FLAGS", "").split()]
    folder = Path(os.environ.get("FAKE_CUPY_CACHE") or tempfile.mkdtemp())
    library = folder / f"{hashlib.sha1((text + str(flags)).encode()).hexdigest()}.so"
    if not library.exists():
        partial = library.with_suffix(f".{os.getpid()}")
        subprocess.run(
            ["g++", *flags, "-xc++", "-", "-o", partial], input=text.encode(), check=True
        )
        partial.replace(library)
    return ctypes.CDLL(str(library))


@cache
def _kernel_names(code):
    expanded = subprocess.run(
        ["g++", "-E", "-P", "-xc++", "-"], input=code, capture_output=True, text=True, check=True
    )
    return tuple(
        re.findall(r"__global__ void (?:__launch_bounds__\([\w, ]+\) )?(\w+)", expanded.stdout)
    )


class RawKernel:
    def __init__(self, code, name, options=()):
        self.code, self.name, self.options = code, name, options

    def __call__(self, grid, block, arguments):
        _note("launch", machine.stream, self.name)
        held = [_argument_bytes(argument) for argument in arguments]
        pointers = (ctypes.c_void_p * len(held))(*(value.ctypes.data for value in held))
        library = _compiled(self.code, self.options, _kernel_names(self.code))
        status = getattr(library, f"launch_{self.name}")(
            (ctypes.c_uint * 6)(*grid, *block), pointers
        )
        if status:
            raise RuntimeError(["", "invalid launch shape", "divergent barrier"][status])


def _argument_bytes(argument):
    """As CuPy passes them: Python numbers as 64 bits, and arrays as bare pointers."""
    if argument is None or isinstance(argument, ndarray):
        return np.array([0 if argument is None else argument._host.ctypes.data], np.uint64)
    if isinstance(argument, np.ndarray) and argument.size != 1:
        raise TypeError("You are trying to pass a numpy.ndarray as a kernel parameter")
    return np.array(argument)
