"""Readings in photons, with the geometry and the noise model that explain them."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .errors import InputError, require_positive
from .geometry import Geometry
from .grid import Grid
from .volume import MU_WATER, Volume


@dataclass(frozen=True, eq=False)
class Scan:
    """counts ~ Poisson(I0 exp(-line integral)) + Normal(0, sigma²).

    counts: photons, shape (views, rows, columns). Zero and negative values are data; NaN marks
        a reading that gets no weight.
    I0: photons per ray with no object: a number, (rows, columns) or (views, rows, columns).
        It is kept with shape (1 or views, rows, columns).
    sigma: the electronic noise, in photons.
    grid: the default grid, if the scan has one.
    truth: the object of a simulated scan. No reconstruction reads it.
    provenance: how the scan was made or read.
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
        counts = np.ascontiguousarray(self.counts, np.float32)
        if counts.shape != self.geometry.shape:
            raise InputError(
                f"the readings have shape {counts.shape} and the geometry {self.geometry.shape}; "
                "give both as (views, rows, columns)"
            )
        if any(np.isinf(view).any() for view in counts):
            raise InputError("some readings are infinite; make them NaN, which gets no weight")
        blank = np.asarray(self.I0, np.float32)
        views = len(counts) if blank.ndim == 3 and len(blank) > 1 else 1
        try:
            blank = np.broadcast_to(blank, (views, *counts.shape[1:]))
        except ValueError:
            raise InputError(
                f"I0 has shape {blank.shape} and the readings {counts.shape}; "
                "give a number, one value per pixel or one per reading"
            ) from None
        require_positive("I0", float(blank.min()))
        require_positive("I0", float(blank.max()))
        require_positive("sigma", self.sigma, or_zero=True)
        require_positive("mu_water", self.mu_water)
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
        return sum(int((view <= 0).sum()) for view in self.counts) / self.counts.size
