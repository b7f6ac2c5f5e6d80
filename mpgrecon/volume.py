"""An attenuation image and what is known about it."""

from dataclasses import dataclass, field
from typing import Any

from .errors import InputError, require_choice, require_type, require_within
from .grid import LEAST_LENGTH, MOST_LENGTH, Grid
from .model import Model
from .resampling import Resampled

MU_WATER = 0.02  # 1/mm


def require_attenuation(name: str, value: float) -> None:
    """Refuse an attenuation in 1/mm that is not positive, or past the range of our lengths."""
    require_within(name, value, 1 / MOST_LENGTH, 1 / LEAST_LENGTH)


@dataclass(frozen=True, eq=False)
class Volume:
    """An image of linear attenuation.

    Args:
        data: An array of shape (z, y, x) or, for a volume kept on disk, anything with that shape
            which yields arrays when indexed along z.
        grid: Where the voxels lie.
        units: "1/mm", or "1/pixel" for a scan with no pixel size.
        mu_water: The attenuation of water in those units, which sets the scale of HU.
        provenance: How the volume was made.
        model: What was fitted to its scan. Of the file formats, only HDF5 keeps it.
        noise: Each voxel's standard deviation, like `data`, if a noise map was asked for. Only HDF5
            keeps it too.
    """

    data: Any
    grid: Grid
    units: str = "1/mm"
    mu_water: float = MU_WATER
    provenance: dict[str, Any] = field(default_factory=dict)
    model: Model | None = field(default=None, repr=False)
    noise: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        require_type("the grid", self.grid, Grid, "give Grid(shape, voxel_size)")
        if not hasattr(self.data, "shape"):
            raise InputError("the volume's data have no shape", "give an array in (z, y, x) order")
        if tuple(self.data.shape) != self.grid.shape:
            raise InputError(
                f"the volume has shape {self.data.shape} and its grid {self.grid.shape}",
                "give both in (z, y, x) order",
            )
        require_choice("units", self.units, ("1/mm", "1/pixel"))
        require_attenuation("mu_water", self.mu_water)

    @property
    def is_refined(self) -> bool:
        """Whether its provenance says that a network refined it."""
        return "refinement" in self.provenance

    @property
    def is_noise_map(self) -> bool:
        """Whether its provenance says that its `data` are another volume's `noise`."""
        return "noise_of" in self.provenance

    @property
    def method(self) -> str:
        """The method that its provenance names, such as "mpg" or "mpg refined"."""
        return f"{self.provenance.get('method', 'unknown')}{' refined' * self.is_refined}"

    @property
    def length_unit(self) -> str:
        """The unit of its grid: "mm" or "pixel"."""
        return self.units.removeprefix("1/")

    @property
    def has_hounsfield_scale(self) -> bool:
        """Whether `mu_water` is known in the volume's units. Its default is per mm."""
        stated = self.mu_water != MU_WATER or self.provenance.get("mu_water") is not None
        return self.units == "1/mm" or stated

    def resampled(self, grid: Grid, *, extend: bool = False) -> "Volume":
        """The volume on another grid: means over coarser voxels, linear interpolation for finer
        ones.

        Beyond this volume lies air or, with `extend`, a copy of its outermost voxels.
        """
        data = Resampled(self.data, self.grid, grid, extend).whole()
        return Volume(data, grid, self.units, self.mu_water)
