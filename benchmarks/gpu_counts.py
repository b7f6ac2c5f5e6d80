"""What the CUDA path does, counted with no GPU. None of it is a time.

Instructions are those of the sm_80 code, which needs CuPy's NVRTC and `nvdisasm`. Operations are
counted in the host emulation of tests/cuda, on one subset of the paper's scans: the axial one at
--scale 4, and the middle of the helical one at full size.
"""

import argparse
import ctypes
import re
import subprocess
import sys
import tempfile
from importlib.metadata import files
from pathlib import Path

import numpy as np
from common import print_table

from mpgrecon import Projector
from mpgrecon.analytic import filtered_backprojection
from mpgrecon.backend import CpuBackend, cuda_source
from mpgrecon.simulation import preset

SOURCE = cuda_source.source("projector.cu")
# A counter goes before each of these statements of projector.cu.
COUNTED = {
    "candidates": "if (s.weight == 0.0f) continue;",
    "weighted": "sum += s.weight *",
    "visited": "if (s.columns == 0) continue;",
    "summed": "float blend[4] = {};",
    "columns": "blend[0] += weight",
}


def loops() -> dict[str, list[list[str]]]:
    """For each kernel, the instructions of each loop."""
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(SOURCE, "projector.cu", [], [])
    nvrtc.compileProgram(program, [*cuda_source.OPTIONS, "-ftz=true", "-arch=sm_80"])
    tool = next(file for file in files("nvidia-cuda-nvdisasm") if file.name == "nvdisasm").locate()
    with tempfile.NamedTemporaryFile() as binary:
        Path(binary.name).write_bytes(nvrtc.getCUBIN(program) + b"\0")
        text = subprocess.check_output(
            [tool, "-c", binary.name], text=True, stderr=subprocess.DEVNULL
        )
    found = {}
    for kernel, body in re.findall(r"^\.text\.(\w+):(.*?)(?=^//--|\Z)", text, re.M | re.S):
        code, labels, found[kernel] = [], {}, []
        for label, instruction in re.findall(r"^(\.L\w+):|/\*[0-9a-f]{4}\*/\s+(.*?);", body, re.M):
            if label:
                labels[label] = len(code)
                continue
            code.append(instruction)
            if (jump := re.search(r"BRA.*`\((\.L\w+)\)", instruction)) and jump[1] in labels:
                found[kernel].append(code[labels[jump[1]] :])
    return found


def shortest(found: list[list[str]], loads: int) -> int:
    """The length of the loop that has so many loads, with any loop inside it."""
    return min(len(loop) for loop in found if sum("LDG" in line for line in loop) == loads)


def operations(name: str, scale: float, share: float) -> dict[str, float]:
    """The counters after both projections of a subset, within a share of the field's radius."""
    from mpgrecon.backend.cuda import CudaBackend
    from tests.cuda import fake_cupy

    text = SOURCE
    for number, statement in enumerate(COUNTED.values()):
        assert text.count(statement) == 1, statement
        text = text.replace(statement, f"++counters[{number}]; {statement}")
    text = f"long long counters[{len(COUNTED)}];\n{text}"
    cuda_source.source = lambda unit: text
    fake_cupy.install()
    library = fake_cupy._compiled(text, cuda_source.OPTIONS, fake_cupy._kernel_names(text))
    counters = (ctypes.c_longlong * len(COUNTED)).in_dll(library, "counters")
    counters[:] = [0] * len(COUNTED)
    geometry, grid = preset(name, scale)
    whole = Projector(geometry, grid, backend=CudaBackend(), radius=share * geometry.field_radius)
    part = whole[::12]
    part.adjoint(part.forward(np.ones(grid.shape)))
    pairs = part.geometry.views * grid.shape[0] * int((grid.radii() <= whole.radius).sum())
    return dict(zip(COUNTED, counters, strict=True)) | {"pairs": pairs}


def logarithms_of_a_view() -> float:
    geometry, grid = preset("lightspeed-helical", 1)
    asked = []

    def integrals(views: np.ndarray) -> np.ndarray:
        asked.append(len(views))
        return np.zeros((len(views), *geometry.shape[1:]), np.float32)

    filtered_backprojection(integrals, geometry, grid.slab(0, 1), CpuBackend(), radius=5)
    return sum(asked) / geometry.views


options = argparse.ArgumentParser(description=__doc__)
options.parse_args()
sys.path.insert(0, str(Path(__file__).parents[1]))
code = loops()
forward = shortest(code["forward_columns"], 4)
# A view reads four sums in its first column, and has a loop for the others.
column, view = (shortest(code["adjoint_panels"], loads) for loads in (4, 8))
logarithms = logarithms_of_a_view()
axial, helical = operations("lightspeed-axial", 4, 1), operations("lightspeed-helical", 1, 0.03)
back = view + column * (axial["columns"] / axial["summed"] - 2)
print_table(
    ["count", "value"],
    [
        ["instructions going forward, for a row and a column of voxels", forward],
        ["instructions going back, for a voxel and a view", back],
        ["forward candidates with weight, %", 100 * axial["weighted"] / axial["candidates"]],
        [
            "helical pairs of voxel and view that are visited, %",
            100 * helical["visited"] / helical["pairs"],
        ],
        ["and that are summed, %", 100 * helical["summed"] / helical["pairs"]],
        ["logarithms of each view in helical FBP, at full size", f"{logarithms:.2f}"],
    ],
)
