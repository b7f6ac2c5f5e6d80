"""What the solvers, FBP and the pilot need of any projector pair."""

import math
from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from ..backend import Array, Backend
from ..errors import InputError
from ..geometry import Geometry
from ..grid import Grid


def to_columns(volume: Array, backend: Backend) -> Array:
    """A volume, transposed from (z, y, x) to the kernels' (y, x, z), on the device."""
    nz, ny, nx = volume.shape
    return backend.transposed(backend.to_device(volume).reshape(nz, -1)).reshape(ny, nx, nz)


def from_columns(columns: Array, backend: Backend) -> Array:
    """A volume, transposed from the kernels' (y, x, z) to (z, y, x)."""
    ny, nx, nz = columns.shape
    return backend.transposed(backend.to_device(columns).reshape(-1, nz)).reshape(nz, ny, nx)


class Operator(ABC):
    """A matched pair A and Aᵀ, between the voxels of `grid` and the rays of `geometry`.

    A subclass defines `project`, `add_backprojection` and `A[views]`, and `make_operator` chooses
    it. Voxels farther than `radius` mm from the axis are left out.
    """

    dtype = np.dtype(np.float32)
    name = "footprints"
    least_views = 1  # that a call should take, if it also has a cost that does not grow with them

    def __init__(self, geometry: Geometry, grid: Grid, backend: Backend, radius: float) -> None:
        self.geometry, self.grid, self.backend, self.radius = geometry, grid, backend, radius
        self.column_shape = (*grid.shape[1:], grid.shape[0])

    @abstractmethod
    def __getitem__(self, views: slice | np.ndarray) -> Self:
        """The operator of some views."""

    @abstractmethod
    def project(self, columns: Array) -> Array:
        """`forward`, from a contiguous float32 (y, x, z) volume on the device."""

    @abstractmethod
    def add_backprojection(self, projections: Array, columns: Array) -> None:
        """Add Aᵀ p to a (y, x, z) volume. Both arrays are contiguous float32 on the device."""

    @property
    def path_density(self) -> float:
        """Σ_i a_ij for a voxel on the axis: the length of all the rays within it."""
        geometry, (dz, dy, dx) = self.geometry, self.grid.voxel_size
        thickness = geometry.row_pitch / geometry.magnification if geometry.is_fan else dz
        return geometry.rays_per_area * thickness * dx * dy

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
        require_shape("volume", volume, self.grid.shape)
        return self.project(to_columns(volume, self.backend))

    def adjoint(self, projections: Array) -> Array:
        """Aᵀ p: a (z, y, x) volume in mm times the unit of p, from p (views, rows, columns)."""
        columns = self.backend.zeros(self.column_shape)
        self.add_backprojection(self.backend.to_device(projections), columns)
        return from_columns(columns, self.backend)


def require_shape(name: str, array: Array, shape: tuple[int, ...]) -> None:
    """Refuse an array that a kernel would read or write past its end."""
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
