"""Readings less a known background, which is what the fits of the beam and of rings must see."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..calibration.photons import Readings
from ..geometry import Geometry

# r in photons (1 or views, rows, columns) at some views and rows, or None if there is none.
Background = Callable[[np.ndarray, range], np.ndarray | None]


@dataclass(frozen=True, eq=False)
class _Direct:
    source: Readings
    background: Background
    sigma: float

    @property
    def is_stored_by_row(self) -> bool:
        return self.source.is_stored_by_row

    def read(self, views: np.ndarray, rows: range) -> tuple[np.ndarray, np.ndarray]:
        counts, blank = self.source.read(views, rows)
        counts -= self.background(views, rows)
        return counts, blank


def without_background(readings: Readings, background: Background, geometry: Geometry) -> Readings:
    """The photons that came straight from the source. The background's noise joins their σ."""
    sample = background(np.array([geometry.views // 2]), range(geometry.rows))
    if sample is None:
        return readings
    return _Direct(readings, background, float(np.sqrt(readings.sigma**2 + sample.mean())))
