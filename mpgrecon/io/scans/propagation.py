"""The beam's energy and its way to the detector, which phase retrieval needs."""

from collections.abc import Iterable
from typing import Any

import h5py
import numpy as np

from ...raw import Header
from .. import hdf5
from ..units import millimetres_per

KEV = {"kev": 1.0, "ev": 1e-3, "mev": 1e3, "j": 6.241509e15}
PLAUSIBLE = 0.3, 300.0  # keV. No two units put the same number in this range
MOST_VALUES = 1 << 20  # of a field that has one for each frame


def offer_energy(header: Header, fields: Iterable[Any]) -> None:
    """Give the header an energy, from the first usable dataset.

    Without units, its size tells keV, eV and J apart.
    """
    for field in fields:
        value, unit = _usual(field), hdf5.units_of(field).removesuffix("oules").removesuffix("oule")
        if unit:
            header.offer(
                "energy", value * KEV[unit] if value > 0 and unit in KEV else None, field.name
            )
            continue
        for scale in (KEV["kev"], KEV["ev"], KEV["j"]):
            if PLAUSIBLE[0] <= value * scale < PLAUSIBLE[1]:
                header.offer("energy", value * scale, field.name)


def offer_distance(header: Header, fields: Iterable[tuple[Any, str]], share: float = 1.0) -> None:
    """Give the header a distance: that `share` of the first usable dataset, each with its default
    unit."""
    for field, unit in fields:
        if length := abs(_usual(field)) * (millimetres_per(hdf5.units_of(field) or unit) or 0):
            header.offer("distance", share * length, field.name)


def _usual(field: Any) -> float:
    """The median of a field's numbers, since a motor may stand elsewhere in the first frame."""
    is_numeric = isinstance(field, h5py.Dataset) and field.dtype.kind in "iuf"
    if not (is_numeric and field.shape and 1 < field.size <= MOST_VALUES):
        return hdf5.number(field) or 0.0
    values = field[()]
    return float(np.median(values[np.isfinite(values)])) if np.isfinite(values).any() else 0.0
