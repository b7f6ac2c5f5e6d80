"""The matched projector pair."""

import copy
import math

import numpy as np

from ..backend import Array, Backend, CpuBackend
from ..backend.signatures import LAYOUT
from ..errors import InputError, require_type
from ..geometry import Geometry
from ..grid import Grid
from .roll import Rotation, upright

# Voxels keep this far from the source: a share of its distance, or some of their own diagonals.
CLEAR_SHARE, CLEAR_DIAGONALS = 0.05, 2
LEAST_RADIUS = 1 / 4  # of that distance, so that even huge voxels leave something to solve
ALIGNED = 1e-4  # rows; slices this near to them need no resampling along z


def clear_radius(geometry: Geometry, grid: Grid) -> float:
    """How far from the axis voxels may lie: near the source, footprints grow without bound."""
    if not geometry.is_cone:
        return np.inf
    distance = geometry.source_to_axis - float(np.hypot(*geometry.offsets[:2]).max())
    clearance = max(CLEAR_SHARE * distance, CLEAR_DIAGONALS * np.hypot(*grid.voxel_size[1:]))
    return max(distance - clearance, LEAST_RADIUS * distance)


def to_columns(volume: Array, backend: Backend) -> Array:
    """From (z, y, x) to the kernels' (y, x, z), on the device."""
    nz, ny, nx = volume.shape
    return backend.transposed(backend.to_device(volume).reshape(nz, -1)).reshape(ny, nx, nz)


def from_columns(columns: Array, backend: Backend) -> Array:
    """From the kernels' (y, x, z) to (z, y, x)."""
    ny, nx, nz = columns.shape
    return backend.transposed(backend.to_device(columns).reshape(-1, nz)).reshape(nz, ny, nx)


class Projector:
    """The system matrix: [A x]_i = Σ_j a_ij x_j is the mean line integral over ray i's pixel.

    `forward` and `adjoint` take and give (z, y, x) volumes. `project` and `add_backprojection` are
    the same pair on the kernels' (y, x, z) layout, for code that calls them often. `A[views]` is
    the operator of some views. With `shape`, `dtype`, `matvec` and `rmatvec` on flat host arrays,
    it serves wherever SciPy takes a `LinearOperator`.

    Args:
        geometry: The rays.
        grid: The voxels.
        backend: The device. By default the CPU.
        radius: Voxels farther from the axis than this many mm are left out.
        interpolate: Makes the adjoint FBP's backprojection instead, which interpolates and weights
            a cone by 1 / distance².

    Example:
        >>> A = Projector(Geometry([0], rows=1, columns=4), Grid((1, 4, 4), (1, 1, 1)))
        >>> A.forward(np.full((1, 4, 4), 0.5)).round(3).tolist()
        [[[2.0, 2.0, 2.0, 2.0]]]
    """

    dtype = np.dtype(np.float32)

    def __init__(
        self,
        geometry: Geometry,
        grid: Grid,
        *,
        backend: Backend | None = None,
        radius: float = np.inf,
        interpolate: bool = False,
    ) -> None:
        require_type("the geometry", geometry, Geometry, "give Projector(geometry, grid)")
        require_type("the grid", grid, Grid, "give Grid(shape, voxel_size)")
        self.geometry = geometry
        self.grid = grid = grid.placed(geometry.middle_z)
        self.backend = backend or CpuBackend()
        if geometry.is_fan and grid.shape[0] != 1:
            raise InputError(
                f"a fan beam is solved in 2-D but the grid has {grid.shape[0]} slices", "give it 1"
            )
        _, y, x = (np.abs(axis).max() for axis in grid.coordinates())
        corner = float(np.hypot(y, x)) + max(grid.voxel_size[1:])
        self.radius = radius = min(radius, corner, clear_radius(geometry, grid))
        self.column_shape = (*grid.shape[1:], grid.shape[0])
        panel = upright(geometry)
        self._rotation = Rotation(panel, geometry, self.backend) if geometry.roll else None
        self._upright_rows = panel.rows
        panel, self._row_shifts = _steady_rows(panel, grid)
        self._panel_shape = panel.shape[1:]
        self.layout = _layout(panel, grid, radius, interpolate)
        obliquity = np.ones(panel.shape[1:]) if interpolate else panel.obliquity()
        self._obliquity = self.backend.to_device(obliquity)
        self._view_table = _view_table(panel, grid)
        self._views = self.backend.to_device(self._view_table)

    def __getitem__(self, views: slice | np.ndarray) -> "Projector":
        # Copied, not rebuilt: a few views of a helix must not turn into a circle or a fan.
        part = copy.copy(self)
        part.geometry = self.geometry[views]
        part._view_table = self._view_table[views]
        part._views = self.backend.to_device(part._view_table)
        part._row_shifts = None if self._row_shifts is None else self._row_shifts[views]
        part.layout = self.layout.copy()
        part.layout["views"] = part.geometry.views
        return part

    @property
    def path_density(self) -> float:
        """Σ_i a_ij for a voxel on the axis: the length of all the rays within it."""
        geometry, (dz, dy, dx) = self.geometry, self.grid.voxel_size
        rows = 1 if geometry.is_fan else dz * geometry.magnification / geometry.row_pitch
        columns_per_length = geometry.magnification / geometry.column_pitch
        return geometry.views_per_voxel * rows * columns_per_length * dx * dy

    @property
    def shape(self) -> tuple[int, int]:
        """The matrix's: the number of rays, and of voxels."""
        return math.prod(self.geometry.shape), self.grid.size

    def matvec(self, x: np.ndarray) -> np.ndarray:
        """`forward`, from and to flat host arrays."""
        return self.backend.to_host(self.forward(_unflattened(x, self.grid.shape))).ravel()

    def rmatvec(self, p: np.ndarray) -> np.ndarray:
        """`adjoint`, from and to flat host arrays."""
        return self.backend.to_host(self.adjoint(_unflattened(p, self.geometry.shape))).ravel()

    def forward(self, volume: Array) -> Array:
        """A x: line integrals (views, rows, columns), from attenuation (z, y, x) in 1/mm."""
        _require_shape("volume", volume, self.grid.shape)
        return self.project(to_columns(volume, self.backend))

    def adjoint(self, projections: Array) -> Array:
        """Aᵀ p: a (z, y, x) volume in mm times the unit of p, from p (views, rows, columns)."""
        columns = self.backend.zeros(self.column_shape)
        self.add_backprojection(self.backend.to_device(projections), columns)
        return from_columns(columns, self.backend)

    def project(self, columns: Array) -> Array:
        """`forward`, from a contiguous float32 (y, x, z) volume on the device."""
        _require_shape("volume", columns, self.column_shape)
        projections = self.backend.empty((self.geometry.views, *self._panel_shape))
        self._launch("forward", volume=columns, projections=projections)
        if self._row_shifts is not None:
            projections = self._shifted(projections, self._row_shifts, self._upright_rows)
        return self._rotation.forward(projections) if self._rotation else projections

    def add_backprojection(self, projections: Array, columns: Array) -> None:
        """Add Aᵀ p to a (y, x, z) volume. Both arrays are contiguous float32 on the device."""
        _require_shape("projections", projections, self.geometry.shape)
        _require_shape("volume", columns, self.column_shape)
        if self._rotation:
            projections = self._rotation.adjoint(projections)
        if self._row_shifts is not None:
            projections = self._shifted(projections, -self._row_shifts, self._panel_shape[0])
        self._launch("adjoint", volume=columns, projections=projections)

    def _shifted(self, frames: Array, shifts: np.ndarray, rows: int) -> Array:
        views, _, columns = frames.shape
        result = self.backend.empty((views, rows, columns))
        self.backend.launch(
            "shift_rows",
            views=views,
            pixels=rows * columns,
            source_pixels=frames.size // views,
            columns=columns,
            shifts=self.backend.to_device(shifts),
            source=frames,
            target=result,
        )
        return result

    def _launch(self, kernel: str, **arrays: Array) -> None:
        self.backend.launch(
            kernel, g=self.layout, views=self._views, obliquity=self._obliquity, **arrays
        )


def _require_shape(name: str, array: Array, shape: tuple[int, ...]) -> None:
    if tuple(array.shape) != shape:
        raise InputError(
            f"the {name} array has shape {array.shape}", f"this projector needs {shape}"
        )


def _unflattened(vector: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    vector, size = np.asarray(vector), math.prod(shape)
    if vector.size != size or np.iscomplexobj(vector):
        raise InputError(
            f"the vector has {vector.size} values of {vector.dtype}", f"give {size} real ones"
        )
    return vector.reshape(shape)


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


def _slices_are_rows(geometry: Geometry, grid: Grid) -> bool:
    if geometry.is_fan:
        return True
    if not geometry.has_independent_rows or grid.shape[0] != geometry.rows:
        return False
    rows = geometry.source_z[0] + geometry.row_offsets()
    mismatch = np.abs(grid.coordinates()[0] - rows).max()
    return bool(
        max(mismatch, abs(grid.voxel_size[0] - geometry.row_pitch)) < ALIGNED * geometry.row_pitch
    )


def _layout(geometry: Geometry, grid: Grid, radius: float, interpolate: bool) -> np.ndarray:
    scale = geometry.source_to_detector if geometry.is_cone else 1.0
    dz, dy, dx = grid.voxel_size
    layout = np.zeros(1, LAYOUT)
    values = {
        **dict(zip(("nz", "ny", "nx"), grid.shape, strict=True)),
        **dict(zip(("views", "rows", "columns"), geometry.shape, strict=True)),
        "detector": {"flat": 1, "arc": 2}[geometry.detector] if geometry.is_cone else 0,
        "planar": _slices_are_rows(geometry, grid),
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
