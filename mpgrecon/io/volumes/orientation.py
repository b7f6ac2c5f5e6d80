"""Between medical images, in Hounsfield units on any axes, and our volumes."""

from typing import Any

import numpy as np

from ...errors import InputError
from ...grid import Grid
from ...volume import MU_WATER, Volume

# Tilts below about a degree are rounding, or a table that sags.
LEAST_ALIGNMENT = 0.9998
# Some formats have no unit for values, but air at -1000 HU is not mistaken for an attenuation.
HOUNSFIELD_BELOW, MOST_ATTENUATION = -500, 100


def to_hounsfield(attenuation: np.ndarray, mu_water: float) -> np.ndarray:
    """Standard HU: water 0, air -1000."""
    return (attenuation * (1000 / mu_water) - 1000).astype(np.float32)


def from_hounsfield(hounsfield: np.ndarray, mu_water: float) -> np.ndarray:
    """Attenuation in the units of `mu_water`, from standard HU."""
    return ((hounsfield + np.float32(1000)) * (mu_water / 1000)).astype(np.float32)


def hounsfield_volume(hounsfield: np.ndarray, grid: Grid, ours: dict[str, Any]) -> Volume:
    """`ours` is the description in a file that we wrote, or empty."""
    mu_water = ours.get("mu_water", MU_WATER)
    # Scanners pad outside their circle with values far below air; our own noise is kept.
    data = from_hounsfield(hounsfield if ours else hounsfield.clip(-1000), mu_water)
    units, provenance = ours.get("units", "1/mm"), ours.get("provenance", {})
    return Volume(np.ascontiguousarray(data), grid, units, mu_water, provenance)


def foreign_volume(
    data: np.ndarray, grid: Grid, unit: str, name: object, mu_water: float = MU_WATER
) -> Volume:
    """A volume from values that are HU, or attenuation per `unit`, and do not say which."""
    low, high = np.nanmin(data), np.nanmax(data)
    if low < HOUNSFIELD_BELOW:
        data = from_hounsfield(data.clip(-1000), mu_water)
    elif high > MOST_ATTENUATION or data.dtype.kind != "f":
        raise InputError(
            f"{name} holds {low:g} to {high:g}, which is neither HU with air at -1000 nor "
            "attenuation in 1/mm",
            "rescale it to one of them",
        )
    return Volume(np.require(data, np.float32, ["C", "W"]), grid, f"1/{unit}", mu_water)


def aligned(
    data: np.ndarray, steps: np.ndarray, corner: np.ndarray, name: str
) -> tuple[np.ndarray, Grid]:
    """Reorder an array to (z, y, x), each index rising with its coordinate.

    steps[a] is the LPS vector from one voxel to the next along axis a, and `corner` the LPS
    position of data[0, 0, 0].
    """
    sizes = np.linalg.norm(steps, axis=1)
    along = np.abs(steps).argmax(axis=1)
    signed = steps[np.arange(3), along]
    if sorted(along) != [0, 1, 2] or not (np.abs(signed) > LEAST_ALIGNMENT * sizes).all():
        raise InputError(
            f"{name} is oblique or has no voxel size", "resample it to the patient's axes"
        )
    for axis in np.flatnonzero(signed < 0).tolist():
        data = np.flip(data, axis)
        corner = corner + steps[axis] * (data.shape[axis] - 1)
    order = np.argsort(-along)
    data = data.transpose(order)
    return data, Grid(data.shape, list(sizes[order]), list(corner[::-1]))
