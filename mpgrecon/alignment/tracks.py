"""The priors on one term of the pose, along the views in the order that they were taken.

    measured = drift + jitter + noise

The drift has small second differences, except across a slip. The jitter is white. The strength of
each is measured from the views themselves.
"""

from typing import NamedTuple

import numpy as np

from ..medians import TO_DEVIATION
from .residuals import SURE, Steps

MOST_SLIPS = 8
SHORTEST, LONGEST = 0.5, 1 / 16  # the smoother's reach: in views, and as a share of all views
STRAIGHT = 1.0  # that share for a drift which may only be a line


class Track(NamedTuple):
    """Each (views,), with the views before which it `slips`."""

    drift: np.ndarray
    jitter: np.ndarray
    slips: list[int]


def fit_track(now: np.ndarray, found: Steps, is_straight: bool = False) -> Track:
    """The likeliest track, from the present one (views,) and the steps that its residuals ask for.

    An image absorbs most of a slow drift, whose steps are therefore small. It must be let through
    all the same, so the smoother's reach has a limit.
    """
    weight, measured, seen = found.weight, now + found.step, found.weights.min(axis=0) > 0
    if seen.sum() < 4:
        return Track(now, np.zeros_like(now), [])
    left, right = found.steps[:, seen] * np.sqrt(weight[seen])
    level = _variance(np.diff(left - right)) / 8  # the noise's variance at a weight of 1
    noise = level / weight.clip(1e-6 * weight.max())
    usual, total = float(np.median(noise[seen])), _variance(np.diff(measured[seen], 2)) / 6
    jitter = max(total - usual, 0.0) * (total > usual * (1 + SURE / np.sqrt(seen.sum())))
    weights = seen / (noise + jitter + 1e-12)

    slips: list[int] = []
    longest = len(now) * (STRAIGHT if is_straight else LONGEST)
    drift, cost = _best(measured, weights, longest, slips, is_straight)
    while len(slips) < MOST_SLIPS:
        rest = measured - _smoothed(measured, weights, longest, slips)[0]
        trial = [*slips, _largest_jump(rest, weights)]
        other, its_cost = _best(measured, weights, longest, trial, is_straight)
        if cost - its_cost < SURE**2:
            break
        slips, drift, cost = trial, other, its_cost
    return Track(drift, seen * jitter * weights * (measured - drift), sorted(slips))


def _variance(values: np.ndarray) -> float:
    """The robust variance of values about 0, of which a few may be far off."""
    return float(TO_DEVIATION * np.median(np.abs(values))) ** 2


def _best(
    values: np.ndarray, weights: np.ndarray, longest: float, slips: list[int], is_straight: bool
) -> tuple[np.ndarray, float]:
    """`_smoothed` at the reach which makes the values likeliest."""
    halvings = 0 if is_straight else max(int(np.log2(longest / SHORTEST)), 0)
    fits = (_smoothed(values, weights, longest / 2**k, slips) for k in range(halvings + 1))
    return min(fits, key=lambda fit: fit[1])


def _smoothed(
    values: np.ndarray, weights: np.ndarray, reach: float, slips: list[int]
) -> tuple[np.ndarray, float]:
    """The t that minimises Σ w (y - t)² + λ Σ (Δ² t)², and -2 log of the likelihood of y.

    λ = w̄ reach⁴. A second difference that spans a slip is all but free.
    """
    from scipy.linalg import cho_solve_banded, cholesky_banded

    mean, count = weights.mean(), len(values)
    penalties = np.full(count - 2, mean * min(reach**4, 1e11))
    for place in slips:
        penalties[max(place - 2, 0) : place] = 1e-3 * mean
    bands, taps = np.zeros((3, count)), (1, -2, 1)
    for first in range(3):
        for lag in range(3 - first):
            bands[lag, first : first + count - 2] += taps[first] * taps[first + lag] * penalties
    bands[0] += weights + 1e-9 * mean
    factor = cholesky_banded(bands, lower=True, check_finite=False)
    smooth = cho_solve_banded((factor, True), weights * values, check_finite=False)
    misfit = weights @ (values - smooth) ** 2 + penalties @ np.diff(smooth, 2) ** 2
    return smooth, misfit + 2 * np.log(factor[0]).sum() - np.log(penalties).sum()


def _largest_jump(values: np.ndarray, weights: np.ndarray) -> int:
    """The view before which the means of a few views on each side differ most surely."""
    sums, totals = (np.concatenate([[0], np.cumsum(each)]) for each in (weights * values, weights))
    places, best = np.arange(1, len(values)), np.zeros(len(values) - 1)
    for width in (2, 8):
        low, high = (places - width).clip(0), (places + width).clip(max=len(values))
        before, after = totals[places] - totals[low] + 1e-30, totals[high] - totals[places] + 1e-30
        jump = (sums[high] - sums[places]) / after - (sums[places] - sums[low]) / before
        best += jump**2 / (1 / before + 1 / after)
    return int(places[best.argmax()])
