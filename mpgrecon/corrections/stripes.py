"""One pixel against its neighbours along the row, in sums of readings over some views."""

from typing import NamedTuple

import numpy as np

from ..analytic.line_integrals import fill_gaps
from ..calibration.medians import NEIGHBOURS, running_median

SIDE, REACH = 3, 8  # sound neighbours that are wanted on each side, and how far they are sought
USUAL_FAULT, MOST_DOUBT = 0.06, 3.0  # of the logarithm of a pixel's response
LEAST_SIGNAL = 6.0  # standard deviations of a sum, for its logarithm to be of use


def log_ratios(
    photons: np.ndarray, blank: np.ndarray, dark_variance: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """log(photons / I0) and its variance. Both are NaN where the sum is too weak."""
    variance = photons.clip(0) + dark_variance + 1
    lit = (photons**2 > LEAST_SIGNAL**2 * variance) & (photons > 0) & (blank > 0)
    photons = np.where(lit, photons, np.nan)
    return np.log(photons / blank).astype(np.float32), (variance / photons**2).astype(np.float32)


def rough_offsets(logs: np.ndarray) -> np.ndarray:
    """Each pixel less the median of its neighbours, which other faulty pixels do not disturb."""
    level = fill_gaps(logs.copy())
    # A running median passes anything on a slope, so the slope goes first.
    level[..., 1:] -= np.cumsum(running_median(np.diff(level), NEIGHBOURS, "reflect"), axis=-1)
    return np.where(np.isnan(logs), np.nan, level - running_median(level, NEIGHBOURS, "reflect"))


class Neighbourhoods(NamedTuple):
    """For each of n pixels, its `row` and `columns` (n, 1 + 2 SIDE), the first being its own.

    `matrix` (n, 1 + 2 SIDE, 1 + 2 SIDE) takes values there to their departures from the parabola
    through the neighbours alone.
    """

    row: np.ndarray
    columns: np.ndarray
    matrix: np.ndarray

    @classmethod
    def of(
        cls,
        row: np.ndarray,
        column: np.ndarray,
        unsound: np.ndarray,
        skipped: np.ndarray | None = None,
    ) -> "Neighbourhoods":
        """The nearest columns on both sides, but for `unsound` (rows, columns) and `skipped` (n,).

        `skipped` is one more offset for each pixel to pass over, or 0.
        """
        offsets = np.arange(1, REACH + 1)
        both = np.stack([-offsets, offsets])
        near = column[:, None, None] + both
        off = (near < 0) | (near >= unsound.shape[1])
        bad = unsound[row[:, None, None], near.clip(0, unsound.shape[1] - 1)]
        if skipped is not None:
            bad |= both == skipped[:, None, None]
        rank = np.cumsum(~(bad | off), axis=2) + 100 * bad + 200 * off
        best = np.argsort(rank.reshape(len(row), 2 * REACH), axis=1, kind="stable")[:, : 2 * SIDE]
        chosen = np.pad(both.ravel()[best], ((0, 0), (1, 0)))
        powers = chosen[..., None] ** np.arange(3.0)
        # Beside the detector's edge a parabola would swing, so a line stands in.
        powers[..., 2] *= ((chosen.min(axis=1) < 0) & (chosen.max(axis=1) > 0))[:, None]
        fitted = np.pad(powers @ np.linalg.pinv(powers[:, 1:]), ((0, 0), (0, 0), (1, 0)))
        columns = (column[:, None] + chosen).clip(0, unsound.shape[1] - 1)
        return cls(row, columns, (np.eye(1 + 2 * SIDE) - fitted).astype(np.float32))

    def pick(self, frames: np.ndarray) -> np.ndarray:
        """From (time, rows, columns) to (time, n, 1 + 2 SIDE)."""
        return frames[:, self.row[:, None], self.columns]

    def departures(self, logs: np.ndarray, variance: np.ndarray) -> "Departures":
        """From picked values and their variances."""
        found = np.einsum("nij,tnj->tni", self.matrix, logs)
        noise = np.einsum("nj,tnj->tn", self.matrix[:, 0] ** 2, variance)
        known = np.isfinite(found[..., 0])
        found[~known] = 0
        misfit = (found[..., 1:] ** 2).sum(axis=-1) / (2 * SIDE - 3)
        detail = np.nan_to_num(misfit - variance[..., 1:].mean(axis=-1)).clip(0)
        return Departures(found[..., 0], found[..., 1:], np.where(known, noise, np.inf), detail)


class Departures(NamedTuple):
    """The pixels' `offset` (time, n), and their neighbours' `misfit` (time, n, 2 SIDE).

    `noise` is the offset's variance from photons, and `detail` that from the object.
    """

    offset: np.ndarray
    misfit: np.ndarray
    noise: np.ndarray
    detail: np.ndarray


def doubt(offset: np.ndarray) -> np.ndarray:
    """A factor on the evidence that is asked. Large faults are rarer than matter behind noise."""
    return np.clip(np.abs(offset) / USUAL_FAULT, 1, MOST_DOUBT)


def weighted_median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Along the first axis."""
    order = np.argsort(values, axis=0)
    total = np.cumsum(np.take_along_axis(np.broadcast_to(weights, values.shape), order, 0), axis=0)
    middle = np.take_along_axis(order, (total >= total[-1] / 2).argmax(axis=0)[None], 0)
    return np.take_along_axis(values, middle, 0)[0]
