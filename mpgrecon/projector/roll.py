"""A detector that is turned in its own plane.

The kernels need columns that run along z. So they project onto an upright detector, and two shears
carry that to the real pixels. The readings stay where they are; the model goes to them.
"""

import math
from typing import Any

import numpy as np

from ..backend import Array, Backend
from ..geometry import Geometry
from ..geometry.geometry import ROLL_REACH

TABLE_FRAMES = 40  # an index and a weight for 4 to 6 taps, of two shears and their transposes


def upright(geometry: Geometry) -> Geometry:
    """The detector without its roll, enlarged to hold every pixel that interpolation reads."""
    if not geometry.roll:
        return geometry
    across, along = (math.ceil(reach) + ROLL_REACH for reach in geometry.roll_reach)
    return geometry.replaced(
        roll=0.0,
        rows=geometry.rows + 2 * along,
        columns=geometry.columns + 2 * across,
        center_row=geometry.center_row + along,
        center_column=geometry.center_column + across,
    )


class Rotation:
    """Cubic interpolation from the frames of one detector to those of another, and its transpose.

    The two differ in roll. Where `target` reaches beyond `source`, it takes the nearest pixel.
    """

    def __init__(self, source: Geometry, target: Geometry, backend: Backend) -> None:
        self.backend, self.shapes = backend, (source.shape[1:], target.shape[1:])
        angle = math.radians(target.roll - source.roll)
        heights, between = target.row_offsets()[:, None], (target.rows, source.columns)
        rows = heights / math.cos(angle) + source.column_offsets() * math.tan(angle)
        columns = target.column_offsets() * math.cos(angle) - heights * math.sin(angle)
        shears = (
            _shear(rows / source.row_pitch + source.center_row, self.shapes[0], axis=0),
            _shear(columns / source.column_pitch + source.center_column, between, axis=1),
        )
        self._forward = [self._table(shear) for shear in shears]
        self._adjoint = [self._table(shear.T.tocsr()) for shear in reversed(shears)]

    def __getitem__(self, views: slice | np.ndarray) -> "Rotation":
        return self  # every view is turned alike

    def forward(self, frames: Array) -> Array:
        """Resample frames from (views, rows, columns) of the source to those of the target, on the
        device."""
        return self._apply(self._forward, frames, self.shapes[1])

    def adjoint(self, frames: Array) -> Array:
        """The transpose of `forward`."""
        return self._apply(self._adjoint, frames, self.shapes[0])

    def _apply(self, tables: list[tuple[Array, Array]], frames: Array, shape: Any) -> Array:
        views = frames.shape[0]
        for indices, weights in tables:
            taps, pixels = weights.shape
            result = self.backend.empty((views, pixels))
            self.backend.launch(
                "resample_frames",
                views=views,
                pixels=pixels,
                source_pixels=frames.size // views,
                taps=taps,
                indices=indices,
                weights=weights,
                source=frames,
                target=result,
            )
            frames = result
        return frames.reshape((views, *shape))

    def _table(self, matrix: Any) -> tuple[Array, Array]:
        """A sparse matrix as indices and weights of shape (taps, its rows), padded with zeros."""
        lengths = np.diff(matrix.indptr)
        pixel = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
        tap = np.arange(matrix.nnz, dtype=np.int32) - matrix.indptr[pixel]
        indices = np.zeros((lengths.max(), len(lengths)), np.int32)
        weights = np.zeros(indices.shape, np.float32)
        indices[tap, pixel], weights[tap, pixel] = matrix.indices, matrix.data
        return self.backend.to_device(indices, np.int32), self.backend.to_device(weights)


def _shear(places: np.ndarray, shape: tuple[int, ...], axis: int) -> Any:
    """The matrix that reads a frame of `shape` at `places` along an axis, by Keys's cubic."""
    from scipy.sparse import csr_array

    places = places.clip(0, shape[axis] - 1)[..., None]
    near = np.floor(places).astype(np.int32) + np.arange(-1, 3, dtype=np.int32)
    t = np.abs(near - places).astype(np.float32)
    weights = np.where(t <= 1, (1.5 * t - 2.5) * t * t + 1, ((2.5 - 0.5 * t) * t - 4) * t + 2)
    near = near.clip(0, shape[axis] - 1)
    row, column = np.arange(len(places))[:, None], np.arange(places.shape[1])
    pixels = near * shape[1] + column[..., None] if axis == 0 else row[..., None] * shape[1] + near
    matrix = csr_array(
        (weights.ravel(), pixels.ravel(), np.arange(0, weights.size + 1, 4)),
        (places.size, math.prod(shape)),
    )
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
