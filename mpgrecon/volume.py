"""An attenuation image and what is known about it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .errors import InputError, require_choice, require_positive
from .grid import Grid

MU_WATER = 0.02  # 1/mm


@dataclass(frozen=True, eq=False)
class Volume:
    """Linear attenuation in `units`, shape (z, y, x).

    `data` is an array or, for a volume kept on disk, anything with a shape that yields
    arrays when indexed along z.
    """

    data: Any
    grid: Grid
    units: str = "1/mm"
    mu_water: float = MU_WATER
    provenance: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if tuple(self.data.shape) != self.grid.shape:
            raise InputError(
                f"the volume has shape {self.data.shape} and its grid {self.grid.shape}; "
                "give both in (z, y, x) order"
            )
        require_choice("units", self.units, ("1/mm", "1/pixel"))
        require_positive("mu_water", self.mu_water)

    def resampled(self, grid: Grid, *, extend: bool = False) -> "Volume":
        """On another grid: means over coarser voxels, linear interpolation for finer ones.

        Beyond this volume lies air or, with `extend`, a copy of its outermost voxels.
        """
        from scipy.sparse import csr_array  # unlike BLAS, it sums alike on any number of threads

        data = np.asarray(self.data[:], np.float32)
        # The axes that shrink go first, so that no step is larger than it must be.
        for axis in np.argsort(np.divide(grid.shape, self.grid.shape), kind="stable"):
            old, new = self.grid.coordinates()[axis], grid.coordinates()[axis][:, None]
            size = self.grid.voxel_size[axis]
            low, high = old - size / 2, old + size / 2
            if extend:
                low[0], high[-1] = -np.inf, np.inf
            width = max(grid.voxel_size[axis], size)
            overlap = np.minimum(high, new + width / 2) - np.maximum(low, new - width / 2)
            weights = csr_array((overlap.clip(0) / width).astype(np.float32))
            lines = np.moveaxis(data, axis, 0)
            lines = (weights @ lines.reshape(len(old), -1)).reshape(len(new), *lines.shape[1:])
            data = np.moveaxis(lines, 0, axis)
        return Volume(np.ascontiguousarray(data), grid, self.units, self.mu_water)
