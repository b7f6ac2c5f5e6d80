"""The kernels' pair for an upright detector on a circle or a helix."""

import copy
from typing import Self

import numpy as np

from ..backend import Array, Backend
from ..backend.signatures import LAYOUT
from ..geometry import Geometry
from ..grid import Grid
from .protocol import Operator, require_shape

ALIGNED = 1e-4  # rows; slices this near to them need no resampling along z


class OrbitOperator(Operator):
    """Separable footprints, for a geometry with no roll. `interpolate` is that of `Projector`."""

    def __init__(
        self, geometry: Geometry, grid: Grid, backend: Backend, radius: float, interpolate: bool
    ) -> None:
        super().__init__(geometry, grid, backend, radius)
        self._layout = kernel_layout(geometry, grid, radius, interpolate)
        obliquity = np.ones(geometry.shape[1:]) if interpolate else geometry.obliquity()
        self._obliquity = backend.to_device(obliquity)
        self._view_table = _view_table(geometry, grid)
        self._views = backend.to_device(self._view_table)

    def __getitem__(self, views: slice | np.ndarray) -> Self:
        # Copied, not rebuilt: a few views of a helix must not turn into a circle or a fan.
        part = copy.copy(self)
        part.geometry = self.geometry[views]
        part._view_table = self._view_table[views]
        part._views = self.backend.to_device(part._view_table)
        part._layout = self._layout.copy()
        part._layout["views"] = part.geometry.views
        return part

    def project(self, columns: Array) -> Array:
        """As `Operator.project`."""
        projections = self.backend.empty(self.geometry.shape)
        self._launch("forward", projections, columns)
        return projections

    def add_backprojection(self, projections: Array, columns: Array) -> None:
        """As `Operator.add_backprojection`."""
        self._launch("adjoint", projections, columns)

    def _launch(self, kernel: str, projections: Array, columns: Array) -> None:
        require_shape("projections", projections, self.geometry.shape)
        require_shape("volume", columns, self.column_shape)
        tables = {"g": self._layout, "views": self._views, "obliquity": self._obliquity}
        self.backend.launch(kernel, **tables, volume=columns, projections=projections)


def slices_are_rows(geometry: Geometry, grid: Grid) -> bool:
    """Whether slice n is seen by row n alone."""
    if geometry.is_fan:
        return True
    if not geometry.has_independent_rows or grid.shape[0] != geometry.rows:
        return False
    rows = geometry.source_z[0] + geometry.row_offsets()
    mismatch = np.abs(grid.coordinates()[0] - rows).max()
    return bool(
        max(mismatch, abs(grid.voxel_size[0] - geometry.row_pitch)) < ALIGNED * geometry.row_pitch
    )


def rows_of_slices(geometry: Geometry, grid: Grid) -> slice | None:
    """The rows that are a grid's slices, one for each. None if there are no such rows."""
    if not geometry.has_independent_rows or geometry.is_cone:
        return None
    first = round((grid.start[0] - geometry.source_z[0]) / geometry.row_pitch + geometry.center_row)
    rows = range(first, first + grid.shape[0])
    if first < 0 or rows.stop > geometry.rows:
        return None
    is_aligned = slices_are_rows(geometry.window(rows, range(geometry.columns)), grid)
    return slice(first, rows.stop) if is_aligned else None


def kernel_layout(
    geometry: Geometry, grid: Grid, radius: float, interpolate: bool = False
) -> np.ndarray:
    """The `Layout` of kernels/footprint.h: the sizes and scales that all views share."""
    scale = geometry.source_to_detector if geometry.is_cone else 1.0
    dz, dy, dx = grid.voxel_size
    layout = np.zeros(1, LAYOUT)
    values = {
        **dict(zip(("nz", "ny", "nx"), grid.shape, strict=True)),
        **dict(zip(("views", "rows", "columns"), geometry.shape, strict=True)),
        "detector": {"flat": 1, "arc": 2}[geometry.detector] if geometry.is_cone else 0,
        "planar": slices_are_rows(geometry, grid),
        "interpolate": interpolate,
        "x0": grid.start[2],
        "y0": grid.start[1],
        "dx": dx,
        "dy": dy,
        "radius": radius,
        "source_to_axis": geometry.source_to_axis,
        "column_scale": scale / geometry.column_pitch,
        "row_scale": scale * dz / geometry.row_pitch,
        "axis_column": geometry.center_column + 0.5,
        "axis_row": geometry.center_row + 0.5,
        "flying": np.any(geometry.offsets[:2]),
        "inverse_distance": 1 / scale,
    }
    for name, value in values.items():
        layout[name] = value
    return layout


def _view_table(geometry: Geometry, grid: Grid) -> np.ndarray:
    """One `View` of kernels/footprint.h per row."""
    radians, offsets = np.radians(geometry.angles), geometry.offsets
    source_slice = (geometry.source_z + offsets.z - grid.start[0]) / grid.voxel_size[0] + 0.5
    shifts = (
        -offsets.along_columns / geometry.column_pitch,
        (offsets.z - offsets.along_rows) / geometry.row_pitch,
    )
    return np.stack([np.cos(radians), np.sin(radians), source_slice, *offsets[:2], *shifts], axis=1)
