"""A box of voxels in the scanner's coordinates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .errors import InputError, require_finite, require_within

MAX_SIDE = 32768  # voxels; beyond it, float32 no longer places them well enough
SAME_PLACE = 0.01  # voxels; file formats round positions by less than this
# In mm. The solver's penalties go as the square of a length, and must fit float32.
LEAST_LENGTH, MOST_LENGTH = 1e-9, 1e9


def require_length(name: str, value: float) -> None:
    """Refuse anything but a length in mm that the solver can compute with."""
    require_finite(name, value, "a finite number above zero")
    require_within(name, value, LEAST_LENGTH, MOST_LENGTH)


@dataclass(frozen=True, init=False)
class Grid:
    """A box of voxels.

    Args:
        shape: The number of voxels along (z, y, x).
        voxel_size: The sides of a voxel along (z, y, x), in mm.
        origin: The centre of voxel [0, 0, 0] as (z, y, x), in mm. Without one, the grid is centred
            on the axis and on the middle of the scan that it is used with.

    Example:
        >>> Grid((3, 4, 4), (2.0, 1.0, 1.0)).start
        (-2.0, -1.5, -1.5)
    """

    shape: tuple[int, int, int]
    voxel_size: tuple[float, float, float]
    origin: tuple[float, float, float] | None

    def __init__(
        self,
        shape: Sequence[int],
        voxel_size: Sequence[float],
        origin: Sequence[float] | None = None,
    ) -> None:
        sides = _triple("shape", shape)
        if any(side != int(side) or not 1 <= side <= MAX_SIDE for side in sides):
            raise InputError(
                f"grid shape is {','.join(f'{side:g}' for side in sides)}",
                f"give whole numbers from 1 to {MAX_SIDE}",
            )
        object.__setattr__(self, "shape", tuple(int(side) for side in sides))
        object.__setattr__(self, "voxel_size", _triple("voxel size", voxel_size))
        object.__setattr__(self, "origin", None if origin is None else _triple("origin", origin))
        for size in self.voxel_size:
            require_length("voxel size", size)

    @property
    def size(self) -> int:
        """The number of voxels."""
        return math.prod(self.shape)

    @property
    def start(self) -> tuple[float, float, float]:
        """The origin, or that of the grid centred on (0, 0, 0) when it has none."""
        if self.origin is not None:
            return self.origin
        z, y, x = (-(n - 1) / 2 * d for n, d in zip(self.shape, self.voxel_size, strict=True))
        return z, y, x

    def placed(self, middle_z: float) -> "Grid":
        """This grid with an origin: its own, or that which centres it on (middle_z, 0, 0)."""
        if self.origin is not None:
            return self
        z, y, x = self.start
        return Grid(self.shape, self.voxel_size, (z + middle_z, y, x))

    def coordinates(self) -> list[np.ndarray]:
        """The voxel centres in mm: three arrays, of shapes (nz,), (ny,) and (nx,)."""
        axes = zip(self.start, self.shape, self.voxel_size, strict=True)
        return [start + step * np.arange(count) for start, count, step in axes]

    def radii(self) -> np.ndarray:
        """Each voxel column's distance from the axis in mm, shape (ny, nx)."""
        _, y, x = self.coordinates()
        return np.hypot(y[:, None], x)

    def slices_within(self, low: float, high: float) -> slice:
        """The slices whose centres lie between two heights in mm, or else the nearest one."""
        first, end = np.searchsorted(self.coordinates()[0], [low, high]).tolist()
        first = min(first, self.shape[0] - 1)
        return slice(first, max(end, first + 1))

    def slab(self, first: int, end: int) -> "Grid":
        """Slices first to end - 1."""
        z, y, x = self.start
        origin = (z + first * self.voxel_size[0], y, x)
        return Grid((end - first, *self.shape[1:]), self.voxel_size, origin)

    def part(self, z: slice, y: slice, x: slice) -> "Grid":
        """The voxels that these slices take of an array on this grid."""
        axes = [axis[some] for axis, some in zip(self.coordinates(), (z, y, x), strict=True)]
        return Grid([len(axis) for axis in axes], self.voxel_size, [axis[0] for axis in axes])

    def index_within(self, other: "Grid") -> tuple[slice, ...]:
        """The voxels whose centres lie within another grid, as slices of z, y and x."""
        axes = zip(self.coordinates(), other.coordinates(), other.voxel_size, strict=True)
        return tuple(
            slice(*np.searchsorted(own, [its[0] - size / 2, its[-1] + size / 2]).tolist())
            for own, its, size in axes
        )

    def in_words(self, unit: str = "mm") -> str:
        """Its shape and its voxels' size, for a message or a label."""
        sizes = " x ".join(f"{size:.4g}" for size in self.voxel_size)
        return f"{' x '.join(map(str, self.shape))} voxels of {sizes} {unit}"

    def matches(self, other: "Grid") -> bool:
        """Whether the voxels coincide to a hundredth of their size."""
        axes = zip(self.coordinates(), other.coordinates(), self.voxel_size, strict=True)
        return self.shape == other.shape and all(
            np.abs(ours - theirs).max() < SAME_PLACE * size for ours, theirs, size in axes
        )


def _triple(name: str, values: Any) -> tuple[float, ...]:
    try:
        numbers = tuple(float(value) for value in values)
    except (TypeError, ValueError, OverflowError):
        numbers = ()
    if len(numbers) != 3 or not all(map(math.isfinite, numbers)):
        raise InputError(f"grid {name} is {values}", "give three finite numbers in z, y, x order")
    return numbers
