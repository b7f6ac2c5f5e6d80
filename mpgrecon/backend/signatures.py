"""The kernels' parameters, and the check that every launch passes through.

Neither ctypes nor CuPy checks what a kernel is given, and both ignore strides, so a wrong
type or a transposed array would give wrong numbers and no error.
"""

import re
from importlib.resources import files
from typing import Any

import numpy as np

# Mirrors `Layout` in kernels/footprint.h.
_WHOLE = "nx ny nz views rows columns detector planar interpolate"
_REAL = "x0 y0 dx dy radius source_to_axis column_scale row_scale axis_column axis_row"
LAYOUT: Any = np.dtype(
    [(name, np.int32) for name in _WHOLE.split()]
    + [(name, np.float32) for name in _REAL.split()]
    + [("flying", np.int32), ("inverse_distance", np.float32)]
)
VIEW_FLOATS = 7  # in `View` there

BFLOAT = np.dtype(np.uint16)  # see bfloat.py
SCALARS: dict[str, Any] = {"int": np.int32, "int64": np.int64, "float": np.float32}
_LARGEST = {"int": 2**31 - 1, "int64": 2**63 - 1}


def _names_in(header: str) -> tuple[str, ...]:
    """The names in a header's FOR_EACH list, each of which the compiler makes kernels for."""
    text = (files(__package__) / "kernels" / header).read_text(encoding="utf-8")
    return tuple(re.findall(r"\bX\((\w+),", text))


LIKELIHOOD_KERNELS = _names_in("likelihoods.h")
POTENTIAL_KERNELS = _names_in("potentials.h")

_RAYS = "int views, int64 pixels, int64 blank_stride, float variance, float epsilon"
_BEAM = (
    "int lines, float*? spectrum, int columns, float*? column_weights, "
    "int64 background_stride, float*? background"
)
_VOXELS = "int ny, int nx, int nz, int first, int end"
_DERIVATIVES = f"{_VOXELS}, float beta_y, float beta_x, float beta_z"
_GRADIENT = (
    "float ray_lead, float voxel_lead, float momentum, float bound_share, float* scale, float* x, "
    "{stored}* multipliers, float*? bound_multipliers, float* ray_pull, float* voxel_pull, "
    "float* gradient"
)
# Each of these has a twin for multipliers in half precision.
_WITH_MULTIPLIERS = {
    "update_derivatives": f"{_DERIVATIVES}, float first_lambda, float second_lambda, "
    "float first_mu, float second_mu, float first_damping, float second_damping, float* slice_of, "
    "{stored}* certainty, float* x, {stored}* multipliers, float*? misfit",
    "lagrangian_gradient_of_derivatives": f"{_DERIVATIVES}, {_GRADIENT}",
}
_BLURS = {
    "coarsen_lines": f"{_VOXELS}, float* fine, float* coarse",
    "blur_lines": f"{_VOXELS}, float* sharp, float* blurred",
    "descend": (
        f"{_VOXELS}, float sharp, float smooth, float* scale, float* blurred, float* gradient, "
        "float* x"
    ),
}
_IMAGES = "int count, int height, int width"
_PATCHES = "float* stack, float* patches"
_WARP = f"{_IMAGES}, int rows, int columns, {_PATCHES}"
# A "?" marks an array that may be None.
_DECLARATIONS = {
    "forward": "Layout g, float* views, float* obliquity, float* volume, float* projections",
    "adjoint": "Layout g, float* views, float* obliquity, float* projections, float* volume",
    "running_sums": (
        "int64 lines, int length, int across, float*? factors, float* source, float* sums"
    ),
    "forward_columns": (
        "Layout g, float* views, float* obliquity, float* columns, float* projections"
    ),
    "adjoint_panels": "Layout g, float* views, float* panels, float* volume",
    "shear_planes": f"{_IMAGES}, {_PATCHES}, float* volume, float* images",
    "shear_images": f"{_IMAGES}, {_PATCHES}, float* images, float* volume",
    "warp_images": f"{_WARP}, float* images, float* projections",
    "warp_pixels": f"{_WARP}, float* projections, float* images",
    "backproject_helix": (
        "Layout g, int half_turns, float* views, float* sources, float* data, float* volume"
    ),
    **{
        f"update_rays_{name}": f"{_RAYS}, float most_weight, float relaxation, int steps, "
        f"{_BEAM}, float* counts, float* blank, float* mu, float* multipliers, float* rays"
        for name in LIKELIHOOD_KERNELS
    },
    **{
        f"ray_terms_{name}": f"{_RAYS}, float* counts, float* blank, float* rays, float* terms"
        for name in LIKELIHOOD_KERNELS
    },
    **{
        f"update_differences_{name}": f"{_VOXELS}, int count, float lambda_, float mu, "
        "float delta, int steps, float* directions, float* slice_of, float*? certainty, float* x, "
        "float* multipliers, float*? misfit"
        for name in POTENTIAL_KERNELS
    },
    **{
        f"potential_terms_{name}": "int rows, int64 line, float delta, float* t, float* values, "
        "float* slopes"
        for name in POTENTIAL_KERNELS
    },
    "bound_misfit": f"{_VOXELS}, float bound_share, float* scale, float* x, "
    "float*? bound_multipliers, float* misfit",
    "lagrangian_gradient": f"{_VOXELS}, int count, float* directions, "
    + _GRADIENT.format(stored="float"),
    **{
        name + suffix: declaration.format(stored=stored)
        for name, declaration in _WITH_MULTIPLIERS.items()
        for suffix, stored in (("", "float"), ("_half", "bfloat"))
    },
    "curvature_of_derivatives": (
        f"{_DERIVATIVES}, float second_penalty, float* slice_of, float* certainty, float* curvature"
    ),
    **{name + suffix: blur for name, blur in _BLURS.items() for suffix in ("", "_wide")},
    "resample_frames": (
        "int views, int64 pixels, int64 source_pixels, int taps, int* indices, float* weights, "
        "float* source, float* target"
    ),
    "shift_rows": (
        "int views, int64 pixels, int64 source_pixels, int columns, float* shifts, float* source, "
        "float* target"
    ),
    "fourier_lines": (
        "int views, int length, int highest, int height, int width, int pairs, int adjoint, "
        "float* steps, float* factors, float* table, float* spectrum, float* lines"
    ),
    "fourier_voxels": (
        "int ny, int nx, int nz, int first, int height, int width, int pairs, int adjoint, "
        "float* gains, float* volume, float* padded"
    ),
    "fourier_frames": (
        "int views, int rows, int columns, int first, int length, int pairs, int adjoint, "
        "float* lines, float* frames"
    ),
    "ramp_take": (
        "int ny, int nx, int nz, int height, int width, int depth, float* gradient, float* waves"
    ),
    "ramp_divide": (
        "int64 cells, int depth, float first, float second, float* plane, float* laplacian, "
        "float* along_z, float* waves"
    ),
    "ramp_descend": (
        "int ny, int nx, int nz, int width, int depth, float length, float* scale, float* waves, "
        "float* x"
    ),
    "take_lines": "int lines, int64 length, int*? indices, float*? source, float* target",
    "transpose": "int64 rows, int64 columns, float* source, float* target",
    "multiply_adds": "int64 rounds, float* count_and_sum",
}
SIGNATURES = {
    kernel: [tuple(parameter.split()) for parameter in declaration.split(", ")]
    for kernel, declaration in _DECLARATIONS.items()
}
_NAMES = {kernel: {name: kind for kind, name in each} for kernel, each in SIGNATURES.items()}
_WHOLE_TYPES: Any = int, np.integer
_REAL_TYPES = float, np.floating, *_WHOLE_TYPES

# CUDA's pair is "running_sums" before "forward_columns" or "adjoint_panels", and CuPy makes copies.
CPU_ONLY: tuple[str, ...] = ("forward", "adjoint", "multiply_adds", "take_lines", "transpose")
# Only a CPU takes the ramp's x-step.
CPU_ONLY += tuple(name for name in SIGNATURES if name.startswith("ramp_"))


def in_order(kernel: str, arguments: dict[str, Any]) -> list[Any]:
    """Named arguments in the order that the kernel declares them."""
    names = _NAMES[kernel]
    if arguments.keys() != names.keys():
        wrong = sorted(arguments.keys() ^ names.keys())
        raise TypeError(f"{kernel} takes {', '.join(names)}; check {', '.join(wrong)}")
    return [arguments[name] for name in names]


def checked(kernel: str, arguments: tuple[Any, ...], array_type: type) -> list[Any]:
    """The arguments as the kernel declares them, scalars cast to their exact width."""
    signature = SIGNATURES[kernel]
    if len(arguments) != len(signature):
        raise TypeError(f"{kernel} takes {len(signature)} arguments, not {len(arguments)}")
    result = []
    for (kind, name), value in zip(signature, arguments, strict=True):
        if not _fits(kind, value, array_type):
            found = f"{type(value).__name__} {getattr(value, 'dtype', '')}".strip()
            wanted = f"a C-contiguous {kind}" if "*" in kind else kind
            raise TypeError(f"{kernel}: {name} must be {wanted}, not {found}")
        result.append(SCALARS[kind](value) if kind in SCALARS else value)
    return result


def _fits(kind: str, value: Any, array_type: type) -> bool:
    if kind == "Layout":
        return isinstance(value, np.ndarray) and value.dtype == LAYOUT and value.size == 1
    if kind == "float":
        return isinstance(value, _REAL_TYPES)
    if kind in SCALARS:
        return isinstance(value, _WHOLE_TYPES) and abs(int(value)) <= _LARGEST[kind]
    if value is None:
        return kind.endswith("?")
    array: Any = value
    wanted = BFLOAT if kind.startswith("bfloat") else SCALARS[kind.rstrip("*?")]
    return isinstance(value, array_type) and array.dtype == wanted and array.flags.c_contiguous
