"""Readings in photons, with the geometry and the noise model that explain them."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .errors import (
    MOST_PHOTONS,
    InputError,
    require_finite,
    require_positive,
    require_type,
    require_within,
)
from .geometry import Geometry
from .grid import Grid
from .volume import MU_WATER, Volume, require_attenuation


@dataclass(frozen=True, eq=False)
class Scan:
    """Readings that follow counts ~ Poisson(I0 exp(-line integral)) + Normal(0, sigma²).

    `scan[views]` is the scan at some of its views.

    Args:
        counts: Photons, shape (views, rows, columns). Zero and negative values are data, and NaN
            marks a reading that gets no weight.
        geometry: Where each reading was taken.
        I0: Photons per ray with no object: a number, (rows, columns) or (views, rows, columns).
            It is kept with shape (1 or views, rows, columns).
        sigma: The electronic noise, in photons.
        grid: The default grid, if the scan has one.
        truth: The object of a simulated scan. No reconstruction reads it.
        mu_water: The attenuation of water in 1/mm, which sets the scale of HU.
        provenance: How the scan was made or read.
    """

    counts: np.ndarray
    geometry: Geometry
    I0: Any
    sigma: float = 0.0
    grid: Grid | None = None
    truth: Volume | None = None
    mu_water: float = MU_WATER
    provenance: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_type("the geometry", self.geometry, Geometry, "give Scan(counts, geometry, I0)")
        require_type("the grid", self.grid, Grid | None, "give Grid(shape, voxel_size)")
        counts, blank = _photons("the readings", self.counts), _photons("I0", self.I0)
        if counts.shape != self.geometry.shape:
            raise InputError(
                f"the readings have shape {counts.shape} and the geometry {self.geometry.shape}; "
                "give both as (views, rows, columns)"
            )
        if any(np.isinf(view).any() for view in counts):
            raise InputError("some readings are infinite; make them NaN, which gets no weight")
        views = len(counts) if blank.ndim == 3 and len(blank) > 1 else 1
        try:
            blank = np.broadcast_to(blank, (views, *counts.shape[1:]))
        except ValueError:
            raise InputError(
                f"I0 has shape {blank.shape} and the readings {counts.shape}; "
                "give a number, one value per pixel or one per reading"
            ) from None
        require_positive("I0", float(blank.min()))
        require_within("I0", float(blank.max()), 1 / MOST_PHOTONS, MOST_PHOTONS)
        require_finite("sigma", self.sigma)
        require_within("sigma", self.sigma, 0, MOST_PHOTONS, or_zero=True)
        require_attenuation("mu_water", self.mu_water)
        object.__setattr__(self, "counts", counts)
        object.__setattr__(self, "I0", np.ascontiguousarray(blank))

    def blank(self, views: slice | np.ndarray) -> np.ndarray:
        """I0 at some views, in a shape that broadcasts against their counts."""
        return self.I0 if len(self.I0) == 1 else self.I0[views]

    def __getitem__(self, views: slice | np.ndarray) -> "Scan":
        return replace(
            self, counts=self.counts[views], geometry=self.geometry[views], I0=self.blank(views)
        )

    def share_not_positive(self) -> float:
        """The fraction of the readings that are zero or negative."""
        return sum(int((view <= 0).sum()) for view in self.counts) / self.counts.size


def _photons(name: str, values: Any) -> np.ndarray:
    try:
        with np.errstate(over="ignore"):  # what overflows is refused as infinite
            return np.asarray(values, np.float32, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers; give an array of photons") from None
