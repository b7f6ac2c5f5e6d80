"""Named places in an object: the regions that are measured, and the lesions that are simulated."""

from dataclasses import dataclass

import numpy as np

from .errors import InputError, require_finite, require_positive
from .grid import Grid


@dataclass(frozen=True)
class NamedRoi:
    """A sphere or, with no `z` or with a `length`, a rod along the axis. It lies in the volume's
    coordinates.

    Args:
        name: One that starts with "background" marks uniform matter. Any other marks an insert or
            a lesion.
        x: The centre's x in mm.
        y: The centre's y in mm.
        radius: In mm.
        z: The centre's z in mm.
        hu: What a simulated lesion adds to the object, in HU. No measure reads it.
        length: That of a rod about its `z`, in mm.
    """

    name: str
    x: float
    y: float
    radius: float
    z: float | None = None
    hu: float | None = None
    length: float | None = None

    def __post_init__(self) -> None:
        for key in ("x", "y", "radius", *(k for k in ("z", "hu") if getattr(self, k) is not None)):
            require_finite(f"the {key} of {self.name}", getattr(self, key))
        require_positive(f"the radius of {self.name}", self.radius)
        require_positive(f"the length of {self.name}", self.length)
        if self.length and self.z is None:
            raise InputError(f"{self.name} has a length and no z", "give the z of its middle")

    @property
    def is_sphere(self) -> bool:
        """Whether it has a z and no length."""
        return self.z is not None and self.length is None

    @property
    def is_background(self) -> bool:
        """Whether its name says so."""
        return self.name.lower().startswith("background")

    def box(self, grid: Grid, reach: float, slices: range) -> tuple[slice, slice, slice]:
        """The voxels (z, y, x) within `reach` mm of its centre, or of a rod's axis, along each
        axis. A rod with no length takes the `slices`."""
        middles, halves = (
            (self.z or 0, self.y, self.x),
            ((self.length or 2 * reach) / 2, reach, reach),
        )
        z, y, x = (
            slice(*np.searchsorted(axis, [middle - half, np.nextafter(middle + half, np.inf)]))
            for axis, middle, half in zip(grid.coordinates(), middles, halves, strict=True)
        )
        return slice(slices.start, slices.stop, slices.step) if self.z is None else z, y, x

    def distances(self, grid: Grid, box: tuple[slice, slice, slice]) -> np.ndarray:
        """The distances from the centre, or a rod's axis, to each voxel of a box; shape (z, y,
        x)."""
        z, y, x = (axis[part] for axis, part in zip(grid.coordinates(), box, strict=True))
        along = (z - (self.z or 0)) * self.is_sphere
        return np.hypot(along[:, None, None], np.hypot(y[:, None] - self.y, x - self.x))
