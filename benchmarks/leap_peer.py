"""LEAP's separable footprints on the CPU, through the C interface of conda-forge's libleapct.

Its Python package would also bring PyTorch. LEAPCT_LIBRARY names the library, if the loader cannot
find it. The volume is in the order (x, y, z), which its CPU code works in.
"""

import ctypes
import ctypes.util
import os
from collections.abc import Callable

import numpy as np

from mpgrecon import Geometry, Grid

LIBRARY = os.environ.get("LEAPCT_LIBRARY") or ctypes.util.find_library("leapct")
XYZ = 0


def prepare(
    operation: str, geometry: Geometry, grid: Grid, volume: np.ndarray, rays: np.ndarray
) -> Callable[[], None]:
    """A call that fills `rays` ("forward") or `volume` ("adjoint"), for a circular cone beam."""
    leap, g, (dz, _, dx) = ctypes.CDLL(LIBRARY), geometry, grid.voxel_size

    def call(name: str, *values: object) -> None:
        function = getattr(leap, name)
        function.restype = ctypes.c_bool
        kinds = {float: ctypes.c_float, int: ctypes.c_int, np.ndarray: np.ctypeslib.as_ctypes}
        if not function(*(kinds[type(value)](value) for value in values)):
            raise RuntimeError(f"LEAP refused {name}")

    detector = g.row_pitch, g.column_pitch, g.center_row, g.center_column
    orbit = g.angles.astype(np.float32), g.source_to_axis, g.source_to_detector, 0.0, 0.0, 0.0
    call("set_conebeam", *g.shape, *detector, *orbit)
    call("set_curvedDetector" if g.detector == "arc" else "set_flatDetector")
    call("set_volume", *grid.shape[::-1], dx, dz, 0.0, 0.0, 0.0)
    call("set_volumeDimensionOrder", XYZ)
    return lambda: call(
        "project_cpu" if operation == "forward" else "backproject_cpu", rays, volume
    )
