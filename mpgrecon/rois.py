"""Named places in an object: the regions that are measured, and the lesions that are simulated."""

from dataclasses import dataclass

import numpy as np

from .errors import require_finite, require_positive
from .grid import Grid


@dataclass(frozen=True)
class NamedRoi:
    """A sphere or, with no `z`, a rod along the axis. Lengths are in the volume's coordinates.

    Args:
        name: One that starts with "background" marks uniform matter. Any other marks an insert or
            a lesion.
        x: The centre's x in mm.
        y: The centre's y in mm.
        radius: In mm.
        z: The centre's z in mm.
        hu: What a simulated lesion adds to the object, in HU. No measure reads it.
    """

    name: str
    x: float
    y: float
    radius: float
    z: float | None = None
    hu: float | None = None

    def __post_init__(self) -> None:
        for key in ("x", "y", "radius", *(k for k in ("z", "hu") if getattr(self, k) is not None)):
            require_finite(f"the {key} of {self.name}", getattr(self, key))
        require_positive(f"the radius of {self.name}", self.radius)

    @property
    def is_background(self) -> bool:
        """Whether its name says so."""
        return self.name.lower().startswith("background")

    def box(self, grid: Grid, reach: float, slices: range) -> tuple[slice, slice, slice]:
        """The voxels (z, y, x) within `reach` mm along each axis. A rod takes the `slices`."""
        z, y, x = (
            slice(*np.searchsorted(axis, [middle - reach, np.nextafter(middle + reach, np.inf)]))
            for axis, middle in zip(grid.coordinates(), (self.z or 0, self.y, self.x), strict=True)
        )
        return slice(slices.start, slices.stop, slices.step) if self.z is None else z, y, x

    def distances(self, grid: Grid, box: tuple[slice, slice, slice]) -> np.ndarray:
        """From the centre, or a rod's axis, to each voxel of a box; shape (z, y, x)."""
        z, y, x = (axis[part] for axis, part in zip(grid.coordinates(), box, strict=True))
        along = 0 * z if self.z is None else z - self.z
        return np.hypot(along[:, None, None], np.hypot(y[:, None] - self.y, x - self.x))
