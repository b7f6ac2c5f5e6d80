"""The CUDA kernels' text, compiler options and launch shapes. Needs no CuPy."""

import re
from importlib.resources import files
from typing import Any

# CuPy appends -ftz=true and the device's architecture.
OPTIONS = ("-std=c++17",)
PROJECTOR_KERNELS = ("running_sums", "forward_columns", "adjoint_panels", "backproject_helix")
PROJECTOR_THREADS = 128  # THREADS in projector.cu
ELEMENTWISE_THREADS = 256
MAX_BLOCKS = 65535  # CUDA's limit for y and z

Shape = tuple[int, ...]


def unit_of(kernel: str) -> str:
    """The file in kernels/ that has a kernel."""
    if kernel.startswith("fourier_"):
        return "fourier.cu"
    if kernel.startswith(("shear_", "warp_")):
        return "shear_warp.cu"
    return "projector.cu" if kernel in PROJECTOR_KERNELS else "elementwise.cu"


def source(unit: str) -> str:
    """A file with its headers joined in, because CuPy's cache does not see included files."""
    text = (files(__package__) / "kernels" / unit).read_text().replace("#pragma once\n", "")
    return re.sub(r'^#include "(.+)"$', lambda match: source(match[1]), text, flags=re.MULTILINE)


def launch_shape(kernel: str, arguments: dict[str, Any]) -> tuple[Shape, Shape]:
    """The grid and the block for a kernel, given its arguments by name."""
    if kernel not in PROJECTOR_KERNELS:
        lines, length = _elementwise_extent(kernel, arguments)
        blocks = min(_groups(length, ELEMENTWISE_THREADS), MAX_BLOCKS)
        return (blocks, min(lines, MAX_BLOCKS), 1), (ELEMENTWISE_THREADS, 1, 1)
    if kernel == "running_sums":
        return (_groups(int(arguments["lines"]), PROJECTOR_THREADS), 1, 1), (
            PROJECTOR_THREADS,
            1,
            1,
        )
    g = {
        name: int(arguments["g"][name][0])
        for name in ("nx", "ny", "nz", "views", "rows", "columns")
    }
    if kernel == "forward_columns":
        along, across, depth = g["rows"], g["columns"], min(g["views"], MAX_BLOCKS)
    else:
        along, across, depth = g["nz"], g["nx"] * g["ny"], 1
    # Going back, a crew of one warp skips more of the views that miss its slices.
    crew = min(1 << (along - 1).bit_length(), 64 if kernel == "forward_columns" else 32)
    crews = PROJECTOR_THREADS // crew
    return (_groups(across, crews), _groups(along, crew), depth), (crew, crews, 1)


def _elementwise_extent(kernel: str, arguments: dict[str, Any]) -> tuple[int, int]:
    """The `lines` and `length` of the kernel's FOR_EACH."""
    if kernel == "shear_images":  # its loops stride over about so many
        lines = arguments["volume"].shape[0]
        return lines, arguments["volume"].size // lines
    if "patches" in arguments:
        return int(arguments["count"]), int(arguments["height"]) * int(arguments["width"])
    if "pairs" in arguments:  # the Fourier projector's, whose loops stride over about so many
        return 1, arguments["lines" if "lines" in arguments else "padded"].size
    if "pixels" in arguments:
        return int(arguments["views"]), int(arguments["pixels"])
    if "line" in arguments:
        return int(arguments["rows"]), int(arguments["line"])
    lines = int(arguments["end"]) - int(arguments["first"])
    return max(lines, 1), int(arguments["nx"]) * int(arguments["nz"])


def _groups(count: int, size: int) -> int:
    return -(-count // size)
