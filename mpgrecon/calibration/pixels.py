"""Pixels that cannot be trusted, and corrections to the I0 of the others."""

import warnings

import numpy as np

from ..analytic.line_integrals import fill_gaps
from .survey import Survey

RING_WIDTH = 11  # columns of the running median; rings up to about half as wide are found
EDGE_SHARE = 0.04  # of the columns, at each side, in which air is sought
LEAST_MISMATCH = 0.015  # between the flat and the air, worth correcting


def running_median(frames: np.ndarray, width: int) -> np.ndarray:
    from scipy.ndimage import median_filter

    return median_filter(frames, size=(1,) * (frames.ndim - 1) + (width,), mode="nearest")


def dead_pixels(flat: np.ndarray) -> np.ndarray:
    """Those that hardly answer the open beam, given the flat less the dark."""
    signal = np.nan_to_num(flat, posinf=0, neginf=0)
    if signal.min() > 0.1 * signal.max():
        return np.zeros(flat.shape, bool)
    floor = 0.002 * max(float(np.quantile(signal, 0.9)), 0)
    return signal <= np.maximum(0.1 * running_median(signal, RING_WIDTH), floor)


def stuck_pixels(survey: Survey, dark: np.ndarray, gain: float) -> np.ndarray:
    """Those that read the same in every view, where noise should have moved them."""
    constant = (survey.low == survey.high) & (survey.numbers.sum(axis=0) >= 8)
    if not constant.any() or constant.mean() > 0.25:  # most of a scan without noise is constant
        return np.zeros_like(constant)
    # Behind metal a counting detector honestly reads zero throughout.
    lit = running_median(np.nan_to_num(survey.mean() - dark), RING_WIDTH) > 0.5 * gain
    return constant & (lit | (survey.high > dark + gain))


def saturation_level(sample: np.ndarray, full_scale: float | None) -> float | None:
    """The top of the range: a value 2^n - 1 at which readings pile up, or else the stated one."""
    top = float(np.fmax.reduce(sample, axis=None))
    if top >= 255 and np.log2(top + 1).is_integer():
        at_top, just_below = (sample == top).sum(), ((sample < top) & (sample >= top - 4)).sum()
        if at_top > 2 * just_below + 2:
            return top
    return full_scale if full_scale is not None and top <= full_scale else None


def air_level(transmission: np.ndarray) -> np.ndarray | None:
    """The air's transmission at each column, if the mean view's edges show air that is not 1.

    An object that covers an edge grows thicker inwards, and air does not.
    """
    width = max(2, round(EDGE_SHARE * transmission.shape[1]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # columns that are dead throughout
        profile = np.nanmedian(transmission, axis=0)
        levels = []
        for side in (1, -1):
            outer, inner = (
                np.nanmean(profile[::side][k * width : (k + 1) * width]) for k in (0, 1)
            )
            if (
                outer > 0.05
                and inner > 0
                and np.log(outer / inner) < 0.02 * abs(np.log(outer)) + 0.05 * (outer > 1)
            ):
                levels.append(outer)
        brightest = np.nanmax(running_median(np.nan_to_num(profile), 2 * width + 1))
    levels = [level for level in levels if level > 0.92 * brightest]
    if not levels or min(abs(level - 1) for level in levels) < LEAST_MISMATCH:
        return None
    return np.linspace(levels[0], levels[-1], transmission.shape[1])


def ring_factors(transmissions: np.ndarray) -> np.ndarray:
    """Factors for each pixel's I0, from its mean transmission in each sector of the orbit.

    A wrong I0 sets a pixel off from its neighbours alike in every sector. The object's own
    detail moves from sector to sector and noise changes sign, so an offset counts only as far as
    it stands out from its scatter over the sectors.
    """
    usable = transmissions > 0
    logs = fill_gaps(np.log(np.where(usable, transmissions, np.nan), dtype=np.float32))
    # A running median passes anything on a slope, so the slope goes first.
    logs[..., 1:] -= np.cumsum(running_median(np.diff(logs), RING_WIDTH), axis=-1)
    offsets = np.where(usable, logs - running_median(logs, RING_WIDTH), 0)
    typical = np.median(offsets, axis=0)
    scatter = np.median(np.abs(offsets - typical), axis=0)
    return np.exp(typical * (1 - scatter**2 / np.maximum(typical**2, 1e-20)).clip(0))
