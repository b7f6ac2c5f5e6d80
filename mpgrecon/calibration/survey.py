"""Each pixel's statistics over all views, gathered a block of views at a time."""

import numpy as np

from ..backend.team import Team

SECTORS = 8


class Survey:
    """Sums over each of SECTORS stretches of the orbit, and the range of each pixel's readings."""

    def __init__(self, rows: int, columns: int, sectors: int = SECTORS) -> None:
        self.sums = np.zeros((sectors, rows, columns), np.float32)
        self.numbers = np.zeros((sectors, rows, columns), np.float32)
        self.low = np.full((rows, columns), np.inf, np.float32)
        self.high = np.full((rows, columns), -np.inf, np.float32)

    def add(self, frames: np.ndarray, sectors: np.ndarray, rows: slice) -> None:
        for frame, sector in zip(frames, sectors, strict=True):
            usable = ~np.isnan(frame)
            self.sums[sector, rows] += frame if usable.all() else np.where(usable, frame, 0)
            self.numbers[sector, rows] += usable
        self.low[rows] = np.fmin(self.low[rows], np.fmin.reduce(frames))
        self.high[rows] = np.fmax(self.high[rows], np.fmax.reduce(frames))

    def combine(self, team: Team) -> None:
        """Make every rank's survey that of all views."""
        team.add_up(self.sums)
        team.add_up(self.numbers)
        team.greatest(self.high)
        self.low = -team.greatest(-self.low)

    def sector_means(self, rows: slice) -> np.ndarray:
        numbers = self.numbers[:, rows]
        return self.sums[:, rows] / np.where(numbers > 0, numbers, np.nan)

    def mean(self) -> np.ndarray:
        numbers = self.numbers.sum(axis=0)
        return self.sums.sum(axis=0) / np.where(numbers > 0, numbers, np.nan)
