"""How far the focal spot and the detector stray from their places, view by view."""

from typing import Any, NamedTuple

import numpy as np

from .errors import InputError


class Offsets(NamedTuple):
    """Each is in mm and has shape (views,). The first three are the focal spot's."""

    radial: np.ndarray
    tangential: np.ndarray
    z: np.ndarray
    along_columns: np.ndarray
    along_rows: np.ndarray

    @classmethod
    def of(
        cls, source: np.ndarray | None, detector: np.ndarray | None, views: int, planar: bool
    ) -> "Offsets":
        """The offsets from a geometry's two tables.

        A `planar` scan has no use for those along z.
        """
        zeros = np.broadcast_to(0.0, views)
        spot = (zeros,) * 3 if source is None else source.T
        shifts = (zeros,) * 2 if detector is None else detector.T
        offsets = cls(spot[0], spot[1], spot[2], shifts[0], shifts[1])
        return offsets._replace(z=zeros, along_rows=zeros) if planar else offsets

    def of_axis(self, to_axis: float, to_detector: float) -> np.ndarray:
        """The move of the axis's shadow along the columns and the rows in mm, shape (views, 2)."""
        lever = (to_detector - to_axis) / ((to_axis or 1) + self.radial)
        moves = lever * self.tangential + self.along_columns, lever * self.z + self.along_rows
        return -np.stack(moves, axis=1)


def checked_offsets(name: str, values: Any, shape: tuple[int, int]) -> np.ndarray | None:
    """A read-only table of that shape, or None if there is none or it is all zero."""
    if values is None:
        return None
    remedy = f"give {shape[1]} finite numbers for each of the {shape[0]} views"
    try:
        table = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not a table of numbers", remedy) from None
    if table.shape != shape:
        raise InputError(f"{name} has shape {table.shape}", remedy)
    if not np.isfinite(table).all():
        raise InputError(f"{name} has NaN or infinity", remedy)
    table.flags.writeable = False
    return table if table.any() else None


def moved_back(frames: np.ndarray, shifts: np.ndarray, axis: int) -> np.ndarray:
    """Frames (views, ...) whose content had moved by `shifts` (views,) elements along an axis.

    It interpolates linearly, and repeats the edge. With no shift, `frames` itself is returned.
    """
    size = frames.shape[axis]
    if size < 2 or not shifts.any():
        return frames
    shape = [len(frames), *[1] * (frames.ndim - 1)]
    shape[axis] = size
    places = (np.arange(size) + shifts[:, None]).clip(0, size - 1).reshape(shape)
    first = places.astype(int).clip(max=size - 2)
    low, high = (np.take_along_axis(frames, first + step, axis) for step in (0, 1))
    return low + (places - first).astype(np.float32) * (high - low)
