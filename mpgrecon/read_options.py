"""What a user can say about a scan file. Imports no NumPy, like settings.py."""

import math
from dataclasses import dataclass
from pathlib import Path

from .errors import InputError, require_choice, require_positive

ANGLE_UNITS = ("degrees", "radians")
UPWARDS = ("first-row", "last-row")


@dataclass(frozen=True)
class ReadOptions:
    """Each beats the file. None leaves it to the file, or to an estimate. See docs/real-data.md.

    The `*_path` options name a dataset: "/path" in the scan, or "FILE::/path". Flats and darks
    may also be just "FILE". `center` is a column of the file, before any binning, or "auto".
    """

    geometry: str | Path | None = None
    entry: str | None = None
    data_path: str | None = None
    theta_path: str | None = None
    flat_path: str | None = None
    dark_path: str | None = None
    key_path: str | None = None
    axes: str | None = None
    angles: tuple[float, float] | None = None
    angle_units: str | None = None
    up: str | None = None
    pixel_size: float | None = None
    center: float | str | None = None
    I0: float | None = None
    sigma: float | None = None
    gain: float | None = None
    saturation: float | None = None
    mu_water: float | None = None
    flat_per_view: bool | None = None
    rescale_flat: bool | None = None
    rings: bool | None = None
    rows: slice | None = None
    views: slice | None = None
    bin: int = 1

    def __post_init__(self) -> None:
        for name in ("pixel_size", "I0", "gain", "saturation", "mu_water", "bin"):
            require_positive(name, getattr(self, name))
        require_positive("sigma", self.sigma, or_zero=True)
        if self.angle_units is not None:
            require_choice("angle unit", self.angle_units, ANGLE_UNITS)
        if self.up is not None:
            require_choice("up", self.up, UPWARDS)
        if isinstance(self.center, str):
            require_choice("center", self.center, ["auto"])
        elif self.center is not None and not math.isfinite(self.center):
            raise InputError(f"center is {self.center}; give a column index or auto")
        if self.rows is not None and self.rows.step not in (None, 1):
            raise InputError("rows cannot be skipped; give START:END, and --bin to merge them")
        if self.views is not None and self.views.step is not None and self.views.step < 1:
            raise InputError(f"the step between views is {self.views.step}; give 1 or more")
