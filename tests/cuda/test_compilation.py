"""The real CuPy and NVRTC, which need no GPU for this."""

import inspect
import re
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from mpgrecon.backend import cuda_source
from mpgrecon.backend.signatures import CPU_ONLY, LAYOUT, SIGNATURES
from tests.cuda import fake_cupy
from tests.support import run

cupy = pytest.importorskip("cupy", reason="CuPy comes with the extra test-nvrtc, on Linux")

UNITS = ("projector.cu", "elementwise.cu", "fourier.cu", "shear_warp.cu")
ARCHITECTURES = (70, 75, 80, 86, 89, 90, 100, 120)
PTX_TYPES = {"int": "u32", "int64": "u64", "float": "f32", "Layout": f"b8[{LAYOUT.itemsize}]"}


@cache
def compiled(unit, target):
    """The log and the PTX, from the options that CuPy would use."""
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(cuda_source.source(unit), unit, [], [])
    try:
        nvrtc.compileProgram(
            program, [*cuda_source.OPTIONS, "-ftz=true", f"-arch={target}", "--ptxas-options=-v"]
        )
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    ptx = nvrtc.getPTX(program)
    return nvrtc.getProgramLog(program), ptx.decode() if isinstance(ptx, bytes) else ptx


def kernels_of(unit):
    return {
        name for name in SIGNATURES if name not in CPU_ONLY and cuda_source.unit_of(name) == unit
    }


@pytest.mark.ports
@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("unit", UNITS)
def test_compiles_without_spills(unit, architecture):
    from cupy_backends.cuda.libs import nvrtc

    if architecture not in nvrtc.getSupportedArchs():
        pytest.skip("this version of CUDA has dropped that architecture")
    log, _ = compiled(unit, f"sm_{architecture}")
    usage = re.findall(
        r"for (\w+)\s.*?(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads",
        log,
    )
    assert {name: counts for name, *counts in usage} == {
        name: ["0", "0", "0"] for name in kernels_of(unit)
    }


@pytest.mark.parametrize("unit", UNITS)
def test_launcher_signatures_match_the_ptx(unit):
    _, ptx = compiled(unit, "compute_80")
    declared = {
        name: [
            kind + size
            for kind, size in re.findall(
                r"\.param (?:\.align \d+ )?\.(\w+) [^\[,]+(\[\d+\])?", parameters
            )
        ]
        for name, parameters in re.findall(r"\.entry (\w+)\((.*?)\)", ptx, re.DOTALL)
    }
    assert declared == {
        name: [PTX_TYPES.get(kind, "u64") for kind, _ in SIGNATURES[name]]
        for name in kernels_of(unit)
    }
    assert ".f64" not in ptx
    assert "atom." not in ptx


def test_layout_fields_match_the_header():
    body = re.search(r"struct Layout \{(.*?)\};", cuda_source.source("footprint.h"), re.DOTALL)[1]
    declarations = re.findall(r"(int|float) ([\w, ]+);", re.sub("//.*", "", body))
    fields = [(name, f"{kind}32") for kind, names in declarations for name in names.split(", ")]
    assert np.dtype(fields) == LAYOUT


def test_every_name_of_the_stand_in_exists_in_cupy():
    """The emulated runs can use no other name, so this covers all that the product uses."""

    def names(fake, real):
        for name, value in vars(fake).items():
            if isinstance(value, SimpleNamespace):
                names(value, getattr(real, name))
            assert hasattr(real, name), name

    ours = (
        *fake_cupy.FUNCTIONS,
        "asarray",
        "asnumpy",
        "get_default_memory_pool",
        "RawKernel",
        "ndarray",
        "fft",
        "cuda",
    )
    names(SimpleNamespace(**{name: getattr(fake_cupy, name) for name in ours}), cupy)
    assert not [
        name
        for name in vars(fake_cupy.ndarray)
        if name not in ("__dict__", "__weakref__", "__firstlineno__", "__static_attributes__")
        and not hasattr(cupy.ndarray, name)
    ]
    assert hasattr(cupy.cuda.Device, "use")
    assert hasattr(cupy.cuda.MemoryPool, "free_all_blocks")
    assert list(inspect.signature(cupy.fft.irfftn).parameters)[:3] == ["a", "s", "axes"]
    assert list(inspect.signature(cupy.ascontiguousarray).parameters)[:2] == ["a", "dtype"]
    assert cupy.RawKernel("", "name", options=cuda_source.OPTIONS).options == cuda_source.OPTIONS


def test_an_unwritable_home_does_not_break_the_import(tmp_path):
    (tmp_path / "file").touch()
    result = run("doctor", tmp_path, HOME=str(tmp_path / "file" / "home"), TMPDIR=str(tmp_path))
    assert re.search(rf"cupy +{re.escape(cupy.__version__)}", result.stdout)
