"""Rings that last a part of the scan.

A small grain dwells on one pixel too, where its path turns. But it comes from the next pixel and
goes back there, while a fault starts and stops with no trace beside it.
"""

from typing import NamedTuple

import numpy as np

from .stripes import Departures, doubt

SIGNIFICANT, SUDDEN = 9.0, 4.5  # standard errors: of the whole offset, and of its jump at one end
SHORTEST, LONGEST = 0.1, 0.95  # of the scan
FLANK = 0.15  # of the fault's own time, within which it must start or stop
OVER_DETAIL = 2.5  # the offset over the object's roughness in single views
AGREEING = 0.9  # the share of the weight that must fit the step
STEADY, CLEAR = 0.08, 0.3  # of the offset: by which it may vary, and its jump may differ
SEARCH_STEPS = 24


class Spells(NamedTuple):
    """For each pixel, its `offset` from the `first` to before the `end` time; 0 if it has none.

    With `first` after `end`, the fault pauses between the two and is there at all other times.
    """

    offset: np.ndarray
    first: np.ndarray
    end: np.ndarray


def find_spells(found: Departures) -> Spells:
    """The best single spell of each pixel, if it is a fault."""
    variance = found.noise + found.detail
    # No view counts for much more than the usual one, or a few views of air would decide.
    weights = 1 / np.maximum(variance, np.quantile(variance.clip(max=1e6), 0.3, axis=0))
    first, end = _best_spell(found.offset, weights)
    time = np.arange(len(weights))[:, None]
    during = np.where(first < end, (first <= time) & (time < end), (first <= time) | (time < end))
    within = weights * during
    total = within.sum(axis=0).clip(1e-30)
    offset = (within * found.offset).sum(axis=0) / total

    fits = (found.offset - offset * during) ** 2 < 9 * variance + (STEADY * offset) ** 2
    misfit = np.einsum("tn,tni->ni", within, found.misfit) / total[:, None]
    evidence = offset**2 * total / doubt(offset) ** 2
    real = (
        (evidence > SIGNIFICANT**2)
        & (np.isfinite(found.noise).mean(axis=0) > AGREEING / 2)
        & (during.mean(axis=0) < LONGEST)
        & (evidence > OVER_DETAIL**2 * (found.detail * within).sum(axis=0))
        & ((within * fits).sum(axis=0) > AGREEING * total)
        & ((weights * fits).sum(axis=0) > AGREEING * weights.sum(axis=0))
        & (np.sqrt(np.mean(misfit**2, axis=1)) < STEADY * np.abs(offset) + 2 / np.sqrt(total))
    )
    longest = np.maximum(FLANK * during.sum(axis=0), 1) // 1
    sudden = _jumps(found, offset, first, longest) | _jumps(found, -offset, end, longest)
    return Spells(np.where(real & sudden, offset, 0), first, end)


def _best_spell(offsets: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and end times of the step that takes the most from Σ w offset²."""
    (times, count), pixels = offsets.shape, np.arange(offsets.shape[1])
    sums, totals = (
        np.pad(np.cumsum(each, axis=0, dtype=float), ((1, 0), (0, 0)))
        for each in (weights * offsets, weights)
    )

    def score(first: np.ndarray, end: np.ndarray) -> np.ndarray:
        wraps = (first > end) & (end > 0) & (first < times)
        pull, total = (a[end, pixels] - a[first, pixels] + wraps * a[-1] for a in (sums, totals))
        long_enough = end - first + wraps * times >= max(2, SHORTEST * times)
        return pull**2 / total.clip(1e-30) * long_enough

    grid = np.unique(np.linspace(0, times, SEARCH_STEPS + 1).round().astype(int))
    scores = np.stack([score(start, grid[:, None]) for start in grid]).reshape(-1, count)
    end, every = grid[scores.argmax(axis=0) % len(grid)], np.arange(times + 1)[:, None]
    first = score(every, end).argmax(axis=0)
    return first, score(first, every).argmax(axis=0)


def _jumps(
    found: Departures, step: np.ndarray, edge: np.ndarray, longest: np.ndarray
) -> np.ndarray:
    """Whether each pixel alone makes that `step` at its `edge`, within `longest` views."""
    times, count = found.offset.shape
    noise = found.noise[edge.clip(0, times - 1), np.arange(count)].clip(max=1e6)
    # As few views on each side as the noise allows, with some to spare.
    needed = 2 * noise * (SUDDEN / np.abs(step).clip(1e-9)) ** 2
    length = np.minimum(np.ceil(2 * needed), longest)
    depth = np.arange(times)[:, None] - edge + 0.5
    after, before = (depth > 0) & (depth < length), (depth < 0) & (depth > -length)
    change = after / after.sum(axis=0).clip(1) - before / before.sum(axis=0).clip(1)
    trace = np.einsum("tn,tni->ni", change, found.misfit)
    return (
        (np.minimum(after.sum(axis=0), before.sum(axis=0)) >= needed)
        & (np.abs((change * found.offset).sum(axis=0) - step) < CLEAR * np.abs(step))
        & (np.mean(trace**2, axis=1) < (CLEAR / 2 * step) ** 2 + noise / length)
    )
