"""A small part of a scan, for the checks that need no pass over all of it."""

from dataclasses import dataclass

import numpy as np

from ..geometry import Geometry
from ..raw import Frames

SAMPLE_VALUES = 1 << 19  # enough to measure a variance to a few tenths of a percent
SAMPLE_VIEWS = 256


@dataclass(frozen=True, eq=False)
class Sampler:
    """A run of neighbouring `views` along the orbit, in the `part` of the file's `rows`.

    `part` also picks the sample's rows from a (row, column) array that covers `rows`.
    """

    views: np.ndarray
    rows: range
    part: slice

    @classmethod
    def of(cls, geometry: Geometry, rows: range, columns: int) -> "Sampler":
        """The middle of the orbit, in rows that are spread over the detector."""
        run = min(geometry.views, SAMPLE_VIEWS)
        step = -(-len(rows) * run * columns // SAMPLE_VALUES)
        views = geometry.view_order[(geometry.views - run) // 2 :][:run]
        return cls(views, rows, slice(min(step, len(rows)) // 2, None, step))

    def readings(self, readings: Frames) -> np.ndarray:
        """The sample's views, in their order along the orbit."""
        rising = np.argsort(self.views)
        return self.frames(readings.select(self.views[rising]))[np.argsort(rising)]

    def frames(self, frames: Frames, most: int | None = None) -> np.ndarray:
        """The sample's rows in the first `most` frames, or in all. Infinite values become NaN."""
        sample = frames.select(slice(most)).read(self.rows[self.part])
        return np.where(np.isfinite(sample), sample, np.nan)
