"""Each pixel's statistics over all views, gathered a block of views at a time."""

import numpy as np

from ..backend import workers
from ..distributed import Communicator, local_views
from ..finding import Finding
from ..geometry import Geometry
from ..raw import Frames
from ..raw.frames import ONE_READER, blocks
from ..renaming import formerly
from .saturation import unsaturated

SECTORS = 8
# Frames in memory while a scan is calibrated: two for each sector, the range, and the checks' own.
WORKING_FRAMES = 2 * SECTORS + 8


class PixelStatistics:
    """Sums over each of SECTORS stretches of the orbit, and the range of each pixel's readings.

    `sums` and `numbers` are (sector, row, column); `low` and `high` are (row, column).
    """

    def __init__(self, rows: int, columns: int, sectors: int = SECTORS) -> None:
        self.sums = np.zeros((sectors, rows, columns), np.float32)
        self.numbers = np.zeros((sectors, rows, columns), np.float32)
        self.low = np.full((rows, columns), np.inf, np.float32)
        self.high = np.full((rows, columns), -np.inf, np.float32)

    def add(self, frames: np.ndarray, sectors: np.ndarray, rows: slice) -> None:
        """Take in some `rows` of frames, each of which lies in one of `sectors`."""
        for frame, sector in zip(frames, sectors, strict=True):
            usable = ~np.isnan(frame)
            self.sums[sector, rows] += frame if usable.all() else np.where(usable, frame, 0)
            self.numbers[sector, rows] += usable
        self.low[rows] = np.fmin(self.low[rows], np.fmin.reduce(frames))
        self.high[rows] = np.fmax(self.high[rows], np.fmax.reduce(frames))

    def merge(self, other: "PixelStatistics", sectors: np.ndarray, rows: slice) -> None:
        """Take in the statistics of some `sectors` and `rows`."""
        for sums, numbers, sector in zip(other.sums, other.numbers, sectors, strict=True):
            self.sums[sector, rows] += sums
            self.numbers[sector, rows] += numbers
        np.fmin(self.low[rows], other.low, out=self.low[rows])
        np.fmax(self.high[rows], other.high, out=self.high[rows])

    @formerly(team="comm")
    def combine(self, comm: Communicator) -> None:
        """Make every rank's statistics those of all views."""
        comm.allreduce_sum(self.sums)
        comm.allreduce_sum(self.numbers)
        comm.allreduce_max(self.high)
        self.low = -comm.allreduce_max(-self.low)

    def sector_means(self, rows: slice) -> np.ndarray:
        """The mean reading of some rows in each sector, shape (sector, row, column)."""
        numbers = self.numbers[:, rows]
        return self.sums[:, rows] / np.where(numbers > 0, numbers, np.nan)

    def mean(self) -> np.ndarray:
        """Each pixel's mean reading."""
        numbers = self.numbers.sum(axis=0)
        return self.sums.sum(axis=0) / np.where(numbers > 0, numbers, np.nan)


def check_readings(
    readings: Frames, rows: range, geometry: Geometry, saturation: float | None, comm: Communicator
) -> tuple[PixelStatistics, Finding]:
    """The one pass over all readings, which the ranks share. It counts those that are lost."""
    mine = local_views(comm, geometry)
    sectors = np.argsort(geometry.view_order)[mine] * SECTORS // geometry.views
    readings = readings.select(mine)
    statistics, lost = PixelStatistics(len(rows), readings.shape[2]), np.zeros(2, np.int64)

    def of_block(
        block: tuple[slice, slice],
    ) -> tuple[PixelStatistics, np.ndarray, slice, list[int]]:
        (views, part), gone = block, [0, 0]
        with ONE_READER:
            frames = readings.select(views).read(rows[part])
        if not max(-frames.min(), frames.max()) < (saturation or np.inf):
            missing = (~np.isfinite(frames)).sum()
            frames = unsaturated(frames, saturation)
            gone = [missing, np.isnan(frames).sum() - missing]
        held, own = np.unique(sectors[views], return_inverse=True)
        found = PixelStatistics(frames.shape[1], frames.shape[2], len(held))
        found.add(frames, own, slice(None))
        return found, held, part, gone

    for found, held, part, gone in workers.in_order(of_block, blocks(readings, rows)):
        statistics.merge(found, held, part)
        lost += gone
    statistics.combine(comm)
    missing, saturated = comm.allreduce_sum(lost).tolist()
    return statistics, Finding(counts={"nan_readings": missing, "saturated_readings": saturated})


def mean_frame(frames: Frames, rows: range, saturation: float | None) -> np.ndarray:
    """The mean of flats or darks in some rows, without their saturated readings."""
    statistics = PixelStatistics(len(rows), frames.shape[2], sectors=1)
    for some, part in blocks(frames, rows):
        block = unsaturated(frames.select(some).read(rows[part]), saturation)
        statistics.add(block, np.zeros(len(block), int), part)
    return statistics.mean()
