"""The matched projector pair, as programs make it."""

import copy
from typing import Self

import numpy as np

from ..backend import Array, Backend, CpuBackend
from ..compat.finder import keep_moved_names
from ..errors import require_type
from ..geometry import Geometry
from ..grid import Grid
from .factory import make_operator
from .protocol import Operator

keep_moved_names(__name__)


class Projector(Operator):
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
        backend = backend or CpuBackend()
        self._pair = make_operator(geometry, grid, backend, radius=radius, interpolate=interpolate)
        super().__init__(geometry, self._pair.grid, backend, self._pair.radius)

    def __getitem__(self, views: slice | np.ndarray) -> Self:
        part = copy.copy(self)
        part._pair = self._pair[views]
        part.geometry = part._pair.geometry
        return part

    def project(self, columns: Array) -> Array:
        """`forward`, from a contiguous float32 (y, x, z) volume on the device."""
        return self._pair.project(columns)

    def add_backprojection(self, projections: Array, columns: Array) -> None:
        """Add Aᵀ p to a (y, x, z) volume. Both arrays are contiguous float32 on the device."""
        self._pair.add_backprojection(projections, columns)
