"""The one place that chooses an operator for a geometry and a grid."""

import numpy as np

from ..backend import Backend
from ..errors import InputError
from ..geometry import Geometry
from ..grid import Grid
from .fourier import FourierOperator
from .orbit import ALIGNED, OrbitOperator, slices_are_rows
from .protocol import Operator
from .roll import Rotation, upright
from .shear_warp import ShearWarpOperator
from .stages import RowShifts, Staged, Turning

# Voxels keep this far from the source: a share of its distance, or some of their own diagonals.
CLEAR_SHARE, CLEAR_DIAGONALS = 0.05, 2
LEAST_RADIUS = 1 / 4  # of that distance, so that even huge voxels leave something to solve
# The Fourier pair's time for each voxel in a call, and for each ray, over that of one footprint.
CALL, POINT, USUAL_CALLS = 65, 100, 3


def make_operator(
    geometry: Geometry,
    grid: Grid,
    backend: Backend,
    *,
    radius: float = np.inf,
    interpolate: bool = False,
    calls: float = np.inf,
) -> Operator:
    """The fastest projector pair for a scan.

    A caller that takes all views in a few `calls` says so, and may then get the Fourier pair, whose
    shadows ring and are nowhere exactly zero. The other arguments are those of `Projector`.
    """
    grid = grid.placed(geometry.middle_z)
    if geometry.is_fan and grid.shape[0] != 1:
        raise InputError(
            f"a fan beam is solved in 2-D but the grid has {grid.shape[0]} slices", "give it 1"
        )
    _, y, x = (np.abs(axis).max() for axis in grid.coordinates())
    corner = float(np.hypot(y, x)) + max(grid.voxel_size[1:])
    radius = min(radius, corner, clear_radius(geometry, grid))
    if not geometry.is_orbit:
        unturned, turn = geometry.unturned
        if not unturned.is_orbit:
            return ShearWarpOperator(geometry, grid, backend, radius)
        orbit = make_operator(
            unturned, grid, backend, radius=radius, interpolate=interpolate, calls=calls
        )
        return Staged(orbit, Turning(turn.inverse, backend), geometry)
    panel = upright(geometry)
    steady, shifts = _steady_rows(panel, grid)
    kind = FourierOperator if suits_fourier(geometry, grid, calls) else OrbitOperator
    operator: Operator = kind(steady, grid, backend, radius, interpolate)
    if shifts is not None:
        operator = Staged(operator, RowShifts(shifts, (steady.rows, panel.rows), backend), panel)
    if geometry.roll:
        operator = Staged(operator, Rotation(panel, geometry, backend), geometry)
    return operator


def suits_fourier(geometry: Geometry, grid: Grid, calls: float = USUAL_CALLS) -> bool:
    """Whether the Fourier pair can serve a scan, and is the faster by the costs on a CPU."""
    if geometry.is_cone or not geometry.is_orbit:
        return False
    if not slices_are_rows(_steady_rows(upright(geometry), grid)[0], grid):
        return False
    voxels = grid.shape[1] * grid.shape[2]
    return (
        geometry.views * voxels > CALL * calls * voxels + POINT * geometry.views * geometry.columns
    )


def clear_radius(geometry: Geometry, grid: Grid) -> float:
    """How far from the axis voxels may lie: near the source, footprints grow without bound."""
    if not (geometry.is_cone and geometry.is_orbit):  # the other pair leaves out planes instead
        return np.inf
    distance = geometry.source_to_axis - float(np.hypot(*geometry.offsets[:2]).max())
    clearance = max(CLEAR_SHARE * distance, CLEAR_DIAGONALS * np.hypot(*grid.voxel_size[1:]))
    return max(distance - clearance, LEAST_RADIUS * distance)


def _steady_rows(geometry: Geometry, grid: Grid) -> tuple[Geometry, np.ndarray | None]:
    """For a parallel beam whose rows shift: a detector with one row for each slice, if they are as
    thick, and the place on it of each view's first row. That keeps the faster planar kernels."""
    shifts, pitch, slices = geometry.detector_shifts, geometry.row_pitch, grid.shape[0]
    if shifts is None or geometry.kind != "parallel" or geometry.has_independent_rows:
        return geometry, None
    if abs(grid.voxel_size[0] - pitch) * slices > ALIGNED * pitch:
        return geometry, None
    center = (geometry.source_z[0] - grid.start[0]) / pitch
    steady = geometry.level().replaced(rows=slices, center_row=center)
    return steady, center - geometry.center_row + shifts[:, 1] / pitch
