"""Rings that last a part of the scan.

A small grain dwells on one pixel too, where its path turns. But it comes from the next pixel and
goes back there, while a fault starts and stops with no trace beside it.
"""

from typing import NamedTuple

import numpy as np

from .stripes import Departures, doubt

SIGNIFICANT, SUDDEN = 9.0, 5.0  # standard errors: of the whole offset, and of its jump at one end
SHORTEST, FLANK = 0.1, 0.12  # of the scan; of the fault's own time, within which it must jump
AGREEING = 0.9  # the share of the weight that must fit the step
STEADY, CLEAR = 0.08, 0.3  # of the offset: by which it may vary, and its jump may differ
SEARCH_STEPS = 48


class Spells(NamedTuple):
    """For each pixel, its `offset` from the `first` to before the `end` time; 0 if it has none."""

    offset: np.ndarray
    first: np.ndarray
    end: np.ndarray


def find_spells(found: Departures) -> Spells:
    """The best single spell of each pixel, if it is a fault."""
    times, count = found.offset.shape
    variance = found.noise + found.detail
    # No view counts for much more than the usual one, or a few views of air would decide.
    weights = 1 / np.maximum(variance, np.quantile(variance.clip(max=1e6), 0.3, axis=0))
    sums, totals = _running(weights * found.offset), _running(weights)
    pixels, shortest = np.arange(count), max(2, round(SHORTEST * times))

    def score(first: np.ndarray, end: np.ndarray) -> np.ndarray:
        total = (totals[end, pixels] - totals[first, pixels]).clip(1e-30)
        return (sums[end, pixels] - sums[first, pixels]) ** 2 / total * (end - first >= shortest)

    grid = np.unique(np.linspace(0, times, SEARCH_STEPS + 1).round().astype(int))[:, None]
    scores = np.stack([score(start, grid) for start in grid])
    first, end = grid[:, 0][
        np.array(np.unravel_index(scores.reshape(-1, count).argmax(axis=0), scores.shape[:2]))
    ]
    every = np.arange(times + 1)[:, None]
    first = score(every, end).argmax(axis=0)
    end = score(first, every).argmax(axis=0)

    time = every[:-1]
    during = (first <= time) & (time < end)
    total = (weights * during).sum(axis=0).clip(1e-30)
    offset = (weights * during * found.offset).sum(axis=0) / total
    fits = (found.offset - offset * during) ** 2 < 9 * variance + (STEADY * offset) ** 2
    real = offset**2 * total > (SIGNIFICANT * doubt(offset)) ** 2
    real &= (weights * fits * during).sum(axis=0) > AGREEING * total
    real &= (weights * fits).sum(axis=0) > AGREEING * weights.sum(axis=0)
    noise = np.nan_to_num(found.noise, posinf=1e6)
    misfit = np.einsum("tn,tni->ni", weights * during, found.misfit) / total[:, None]
    real &= np.sqrt(np.mean(misfit**2, axis=1)) < STEADY * np.abs(offset) + 2 / np.sqrt(total)

    sudden = np.zeros(count, bool)
    for edge, inward in ((first, 1), (end, -1)):
        # As few views on each side of the edge as the noise allows.
        usual = noise[edge.clip(0, times - 1), pixels]
        length = np.maximum(np.ceil(2 * usual * (SUDDEN / np.abs(offset).clip(1e-9)) ** 2), 2)
        depth = (time - edge + 0.5) * inward
        inside, outside = (depth > 0) & (depth < length), (depth < 0) & (depth > -length)
        change = inside / inside.sum(axis=0).clip(1) - outside / outside.sum(axis=0).clip(1)
        jump = (change * found.offset).sum(axis=0) / np.where(offset, offset, 1)
        trace = np.einsum("tn,tni->ni", change, found.misfit)
        sudden |= (
            (outside.sum(axis=0) >= length)
            & (length <= np.maximum(FLANK * (end - first), 2))
            & (np.abs(jump - 1) < CLEAR)
            & (np.sqrt(np.mean(trace**2, axis=1)) < CLEAR / 2 * np.abs(offset))
        )
    return Spells(np.where(real & sudden, offset, 0), first, end)


def _running(values: np.ndarray) -> np.ndarray:
    return np.pad(np.cumsum(values, axis=0, dtype=float), ((1, 0), (0, 0)))
