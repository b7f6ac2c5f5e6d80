"""Voxels from one grid on another, whole or a slice at a time."""

from typing import Any

import numpy as np

from .grid import Grid

BLOCK_PAIRS = 1 << 18  # of old and new voxels along an axis, whose overlaps are found at a time
RUN_VOXELS = 1 << 18  # that a thread resamples at a time


class Resampled:
    """`data` (z, y, x) on the grid `new`: means over coarser voxels, else linear interpolation.

    Beyond the grid `old` lies air or, with `extend`, a copy of its outermost voxels. `[z]` gives
    one slice, with the same bits as `whole()` and without reading the others.
    """

    def __init__(self, data: Any, old: Grid, new: Grid, extend: bool = False) -> None:
        self.data, self.shape = data, new.shape
        self._weights = [_weights(old, new, axis, extend) for axis in range(3)]
        # The axes that shrink go first, so that no step is larger than it must be.
        self._order = np.argsort(np.divide(new.shape, old.shape), kind="stable").tolist()

    def whole(self) -> np.ndarray:
        """All the slices, as float32 (z, y, x)."""
        return self._applied(self.data[:], self._weights)

    def lines(self, wanted: slice) -> np.ndarray:
        """Some lines of y in all the slices, as (z, y, x), with the same bits as `whole()`."""
        rows = self._weights[1][wanted]
        first, end = (rows.indices.min(), rows.indices.max() + 1) if rows.nnz else (0, 1)
        weights = [self._weights[0], rows[:, first:end], self._weights[2]]
        return self._applied(self.data[:, first:end], weights)

    def __getitem__(self, z: int) -> np.ndarray:
        row = self._weights[0][[z]]
        if not row.nnz:
            return np.zeros(self.shape[1:], np.float32)
        first, end = row.indices.min(), row.indices.max() + 1
        slices = np.stack([self.data[k] for k in range(first, end)])
        return self._applied(slices, [row[:, first:end], *self._weights[1:]])[0]

    def _applied(self, data: Any, weights: list[Any]) -> np.ndarray:
        data = np.asarray(data, np.float32)
        for axis in self._order:
            lines = np.moveaxis(data, axis, 0)
            lines = (weights[axis] @ lines.reshape(len(lines), -1)).reshape(-1, *lines.shape[1:])
            data = np.moveaxis(lines, 0, axis)
        return np.ascontiguousarray(data)


def _weights(old: Grid, new: Grid, axis: int, extend: bool) -> Any:
    """The share of each new voxel that each old one covers, shape (new, old)."""
    from scipy.sparse import csr_array, vstack  # unlike BLAS, it sums alike on any threads

    size, centres = old.voxel_size[axis], old.coordinates()[axis]
    low, high = centres - size / 2, centres + size / 2
    if extend:
        low[0], high[-1] = -np.inf, np.inf
    width, wanted = max(new.voxel_size[axis], size), new.coordinates()[axis][:, None]
    parts = []
    for some in np.array_split(wanted, -(-wanted.size * centres.size // BLOCK_PAIRS)):
        overlap = np.minimum(high, some + width / 2) - np.maximum(low, some - width / 2)
        parts.append(csr_array((overlap.clip(0) / width).astype(np.float32)))
    return vstack(parts, format="csr")


def diffuse(lines: np.ndarray, share: float) -> None:
    """Add `share` times the second difference along the first axis, in place. The sum is kept.

    A positive share blurs, and a negative one sharpens.
    """
    flow = share * np.diff(lines, axis=0)
    lines[:-1] += flow
    lines[1:] -= flow
