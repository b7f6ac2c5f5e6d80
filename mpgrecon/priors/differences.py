"""The finite differences C between neighbouring voxels."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from ..backend import Array, Backend
from ..grid import Grid

Window = tuple[slice, ...]


class Differences:
    """[C x]_dj = x[j + offset_d] - x[j] on (y, x, z) volumes, for 3 or 13 directions d.

    Each direction has the weight β = (in-plane voxel size) / (distance to the neighbour).
    Directions along an axis of one voxel are dropped, which leaves 2 or 4 in a plane.
    """

    certainty: Array = None  # a volume that multiplies ADMM's penalty, or None for 1
    multiplier_type: Any = np.float32  # what ADMM keeps their multipliers as

    def __init__(self, grid: Grid, directions: int, backend: Backend) -> None:
        self.backend = backend
        self.shape = (*grid.shape[1:], grid.shape[0])
        dz, dy, dx = grid.voxel_size
        self.offsets = [
            offset
            for offset in product((-1, 0, 1), repeat=3)
            if offset > (0, 0, 0)
            and (directions == 13 or sum(map(abs, offset)) == 1)
            and all(side > 1 or step == 0 for side, step in zip(self.shape, offset, strict=True))
        ]
        self.weights = [
            math.sqrt(dx * dy) / math.hypot(y * dy, x * dx, z * dz) for y, x, z in self.offsets
        ]
        table = [
            (*offset, weight) for offset, weight in zip(self.offsets, self.weights, strict=True)
        ]
        self.table = backend.to_device(np.array(table or [(0, 0, 0, 0)]))
        self.slice_of = backend.to_device(np.tile(np.arange(self.shape[2]), self.shape[1]))

    def __len__(self) -> int:
        return len(self.offsets)

    @property
    def sizes(self) -> dict[str, Any]:
        """The volume's sides and the number of directions, as the kernels name them."""
        return dict(zip(("ny", "nx", "nz", "count"), (*self.shape, len(self)), strict=True))

    def lines(self, wanted: range | None = None) -> dict[str, int]:
        """Some lines of y, or all, as the kernels name them."""
        wanted = range(self.shape[0]) if wanted is None else wanted
        return {"first": wanted.start, "end": wanted.stop}

    def pairs(self) -> Iterator[tuple[float, Window, Window]]:
        """For each direction: β, the voxels that have a neighbour, and those neighbours."""
        for offset, weight in zip(self.offsets, self.weights, strict=True):
            sides = list(zip(offset, self.shape, strict=True))
            here = tuple(slice(max(0, -step), side - max(0, step)) for step, side in sides)
            there = tuple(slice(max(0, step), side + min(0, step)) for step, side in sides)
            yield weight, here, there

    def normal(self, x: Array) -> Array:
        """Cᵀ diag(β) C x."""
        result = self.backend.zeros(self.shape)
        for weight, here, there in self.pairs():
            difference = weight * (x[there] - x[here])
            result[there] += difference
            result[here] -= difference
        return result

    def curvature(self) -> Array:
        """A number or a volume D, such that diag(D) bounds `normal` from above."""
        return self.norm

    def lagrangian_gradient(self, misfit: Array = None, **arguments: Any) -> None:
        """Launch the kernel that takes ADMM's w-step and gathers its gradient in x.

        With a `misfit`, `add_bound_misfit` comes first.
        """
        if misfit is not None:
            names = "first", "end", "bound_share", "scale", "x", "bound_multipliers"
            self.add_bound_misfit(misfit, **{name: arguments[name] for name in names})
        self._launch_gradient(**arguments)

    def add_bound_misfit(self, misfit: Array, **arguments: Any) -> None:
        """Add to a volume each voxel's μ3 (x - w)², as the next w-step will leave it."""
        sides = dict(zip(("ny", "nx", "nz"), self.shape, strict=True))
        self.backend.launch("bound_misfit", **sides, **arguments, misfit=misfit)

    def _launch_gradient(self, **arguments: Any) -> None:
        self.backend.launch("lagrangian_gradient", **self.sizes, directions=self.table, **arguments)

    def spectrum(self, frequencies: list[np.ndarray]) -> np.ndarray:
        """The frequency response of `normal`, at broadcastable cycles per voxel in y, x, z."""
        response = np.zeros(np.broadcast_shapes(*(f.shape for f in frequencies)), np.float32)
        for offset, weight in zip(self.offsets, self.weights, strict=True):
            phase = sum(step * f for step, f in zip(offset, frequencies, strict=True))
            response += 4 * weight * np.sin(np.pi * phase) ** 2
        return response

    @property
    def norm(self) -> float:
        """The largest eigenvalue of `normal`, which a checkerboard of some kind attains."""
        corners = np.meshgrid(*[np.array([0, 0.5])] * 3, sparse=True)
        return float(self.spectrum(list(corners)).max())
