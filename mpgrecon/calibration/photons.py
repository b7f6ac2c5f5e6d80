"""Applying a calibration: from a detector's readings to binned photons."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..backend import workers
from ..errors import MOST_PHOTONS, InputError
from ..raw import Frames, Selection
from ..raw.frames import ONE_READER, blocks
from .clipping import expect_clipped
from .pipeline import Calibration


class Readings(Protocol):
    """A scan in photons, read a part at a time."""

    @property
    def sigma(self) -> float:
        """The electronic noise of a reading."""

    @property
    def is_stored_by_row(self) -> bool:
        """Whether a sinogram is quicker to read than a frame."""

    def read(self, views: np.ndarray, rows: range) -> tuple[np.ndarray, np.ndarray]:
        """New counts (views, rows, columns) and I0 (1 or views, rows, columns), at rising views."""


@dataclass(frozen=True, eq=False)
class PhotonReader:
    """Reads the `selection` of a file's `readings`, a block at a time.

    `scatter` is the background of each of the file's pixels, in photons.
    """

    readings: Frames
    selection: Selection
    calibration: Calibration
    scatter: Frames | float | None = None

    @property
    def sigma(self) -> float:
        """The noise of a binned reading in photons, which adds up that of its pixels."""
        return self.calibration.sigma * float(np.sqrt(self.selection.tall * self.selection.wide))

    @property
    def is_stored_by_row(self) -> bool:
        """Whether a sinogram is quicker to read than a frame."""
        return self.readings.is_stored_by_row

    def read(self, views: np.ndarray, rows: range) -> tuple[np.ndarray, np.ndarray]:
        """Counts (views, rows, columns) and I0 (1 or views, rows, columns), in photons.

        `views` and `rows` count the selection's, after binning. A bad pixel is left out of both
        sums of its bin, and a saturated reading makes its bin NaN.
        """
        if rows.step > 1:
            parts = [self.read(views, range(row, row + 1)) for row in rows]
            counts, blank = (np.concatenate(layer, axis=1) for layer in zip(*parts, strict=True))
            return counts, blank
        found, chosen = self.calibration, self.selection
        counts = np.empty((len(views), len(rows), len(chosen.columns) // chosen.wide), np.float32)
        blank = np.empty((len(views) if found.flats else 1, *counts.shape[1:]), np.float32)
        readings = self.readings.select(chosen.views[views])

        def convert(block: tuple[slice, slice]) -> None:
            some, part = block
            own = slice(rows[part].start * chosen.tall, rows[part].stop * chosen.tall)
            with ONE_READER:
                frames, good = readings.select(some).read(chosen.rows[own]), ~found.bad[own]
            if not max(-frames.min(), frames.max()) < (limit := found.saturation or np.inf):
                frames[~(np.abs(frames) < limit)] = np.nan
            if found.floor is not None:
                expect_clipped(frames, found.floor, found.sigma * found.gain)
            frames -= found.dark[own]
            frames /= found.gain
            open_beam = found.blank[None, own]
            if found.flats:
                with ONE_READER:
                    flats = found.flats.select(views[some]).read(chosen.rows[own])
                open_beam = open_beam * (flats - found.dark[own])
                frames[~(open_beam > 0) | np.isinf(open_beam)] = np.nan
            counts[some, part] = self._binned(frames, good)
            open_beam = self._binned(open_beam, good)
            blank[some if found.flats else 0, part] = np.where(
                (open_beam > 0) & np.isfinite(open_beam), open_beam, 1
            )

        workers.for_each(convert, blocks(readings, rows, weight=chosen.tall))
        if found.doses is not None:
            blank = blank * found.doses[views, None, None]
        return counts, blank

    def background(self, views: np.ndarray, rows: range) -> np.ndarray | None:
        """r in photons (1 or views, rows, columns), binned like the counts; None with none."""
        scatter, chosen = self.scatter, self.selection
        if not scatter:
            return None
        if isinstance(scatter, Frames) and scatter.shape[0] > 1:
            scatter = scatter.select(chosen.views[views])
        lines = []
        for run in [rows] if rows.step == 1 else [range(row, row + 1) for row in rows]:
            own = slice(run.start * chosen.tall, run.stop * chosen.tall)
            good = ~self.calibration.bad[own]
            if isinstance(scatter, Frames):
                with ONE_READER:
                    frames = scatter.read(chosen.rows[own])
                if not (frames.min() >= 0 and frames.max() <= MOST_PHOTONS):
                    raise InputError(
                        f"the background in {scatter.name} spans {frames.min():g} to "
                        f"{frames.max():g}",
                        "give photons from zero up",
                    )
            else:
                frames = np.full((1, *good.shape), scatter, np.float32)
            lines.append(np.nan_to_num(self._binned(frames, good), copy=False))
        return lines[0] if len(lines) == 1 else np.concatenate(lines, axis=1)

    def _binned(self, frames: np.ndarray, good: np.ndarray) -> np.ndarray:
        chosen = self.selection
        if chosen.tall * chosen.wide == 1:
            return frames if good.all() else np.where(good, frames, np.nan)
        return np.where(chosen.sums(good[None]) > 0, chosen.sums(np.where(good, frames, 0)), np.nan)
