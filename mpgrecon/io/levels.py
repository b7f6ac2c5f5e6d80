"""Volumes as whole numbers of 16 bits, which are evenly spaced over a range."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, require_finite
from ..volume import Volume

TOP = 2**16 - 1


@dataclass(frozen=True)
class Levels:
    """0 stands for the value `low` and 65535 for `high`: value = low + step · level."""

    low: float
    high: float

    def __post_init__(self) -> None:
        for end in (self.low, self.high):
            require_finite("an end of the range", end)
        if not 0 < self.step < np.inf:
            raise InputError(f"the range is {self.low:g} to {self.high:g}", "give LOW below HIGH")

    @property
    def step(self) -> float:
        """The difference from one level to the next."""
        return (self.high - self.low) / TOP

    def whole(self, values: np.ndarray) -> np.ndarray:
        """The nearest levels, as uint16. Values past the range are clipped, and NaN becomes 0."""
        within = np.fmax(np.asarray(values, np.float64), self.low).clip(None, self.high)
        return np.rint((within - self.low) / self.step).astype(np.uint16)

    def values(self, whole: np.ndarray) -> np.ndarray:
        """What some levels stand for, as float32."""
        return whole * np.float32(self.step) + np.float32(self.low)


def slice_of(volume: Volume, z: int, levels: Levels | None) -> np.ndarray:
    """A slice as it is stored: in those levels, or else as float32."""
    return levels.whole(volume.data[z]) if levels else np.asarray(volume.data[z], np.float32)


def levels_for(
    volume: Volume, ends: tuple[float, float] | None, in_hounsfield: bool
) -> tuple[Levels, dict[str, Any]]:
    """Levels of attenuation, and the report's `encoding`, after a pass over the slices.

    The `ends` are attenuation, or HU if the format is `in_hounsfield`. With none, they are the
    volume's least and largest value.
    """
    scale, zero = (volume.mu_water / 1000, volume.mu_water) if in_hounsfield else (1.0, 0.0)
    planes = (np.asarray(volume.data[z]) for z in range(volume.grid.shape[0]))
    if ends:
        low, high = (zero + scale * end for end in ends)
        clipped = np.sum([((plane < low).sum(), (plane > high).sum()) for plane in planes], axis=0)
    else:
        extremes = [np.percentile(np.nan_to_num(plane), (0, 100)) for plane in planes]
        low, high, clipped = float(np.min(extremes)), float(np.max(extremes)), np.zeros(2)
        high += volume.mu_water * (high == low)
    below, above = (clipped / volume.grid.size).tolist()
    return Levels(low, high), {
        "dtype": "uint16",
        "range": list(ends or ((low - zero) / scale, (high - zero) / scale)),
        "units": "HU" if in_hounsfield else volume.units,
        "clipped_below": below,
        "clipped_above": above,
    }
