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
        data = np.asarray(self.data[:], np.float32)
        for axis, (old, new) in enumerate(
            zip(self.grid.coordinates(), grid.coordinates(), strict=True)
        ):
            low, high = old - self.grid.voxel_size[axis] / 2, old + self.grid.voxel_size[axis] / 2
            if extend:
                low[0], high[-1] = -np.inf, np.inf
            half = max(grid.voxel_size[axis], self.grid.voxel_size[axis]) / 2
            overlap = np.minimum(high, new[:, None] + half) - np.maximum(low, new[:, None] - half)
            weights = (overlap.clip(0) / (2 * half)).astype(np.float32)
            data = np.moveaxis(np.tensordot(weights, data, (1, axis)), 0, axis)
        return Volume(np.ascontiguousarray(data), grid, self.units, self.mu_water)
