"""Pixels that cannot be trusted in any view."""

import numpy as np

from ..errors import InputError
from ..finding import Finding
from ..renaming import formerly
from .medians import NEIGHBOURS, running_median
from .statistics import PixelStatistics

DEAD_RESPONSE = 0.1  # of the neighbours' answer to the open beam
# Behind a slit the neighbours are dark too. Of the bright pixels' answer, this is none at all.
UNLIT_RESPONSE, BRIGHT_QUANTILE = 0.002, 0.9
MOST_DEAD = 0.75  # of the pixels; more is a mix-up of flats and darks, not a detector
LEAST_VIEWS = 8  # in fewer, small whole numbers repeat by chance
MOST_STUCK = 0.25  # of the pixels; more is a scan without noise, whose air is constant
LIT_PHOTONS = 0.5  # a mean of this many moves a working pixel in some view


def check_dead_pixels(
    flat: np.ndarray | None,
    dark: np.ndarray,
    statistics: PixelStatistics,
    mask: np.ndarray | None,
    name: str,
    is_exact: bool = False,
) -> tuple[np.ndarray, Finding]:
    """True where a pixel is masked, has no usable reading, or hardly answers the open beam.

    `flat` is the mean flat less the dark, and `name` is the scan's, for messages. An exact flat
    cannot have been mixed up with a dark.
    """
    dead = ~np.isfinite(dark) | (statistics.numbers.sum(axis=0) == 0)
    if flat is not None:
        dead |= dead_pixels(flat)
    if mask is not None:
        dead |= mask
    if is_exact and dead.all():
        raise InputError(f"{name} has no usable reading", "check that it was written whole")
    if not is_exact and dead.mean() > MOST_DEAD:
        raise InputError(
            f"{dead.mean():.0%} of the pixels in {name} are dead or saturated in the flats",
            "check that flats and darks are not swapped, or name them with --flat-path and "
            "--dark-path",
        )
    return dead, Finding(counts={"dead_pixels": int(dead.sum())})


def check_stuck_pixels(
    statistics: PixelStatistics, dark: np.ndarray, gain: float, exact_flat: np.ndarray | None
) -> tuple[np.ndarray, Finding]:
    """True where a pixel is stuck. `dark` is NaN at the dead ones, which do not count again.

    A pixel that always reads its `exact_flat` shows that the scan has no noise to move any.
    """
    stuck = stuck_pixels(statistics, dark, gain) & ~np.isnan(dark)
    if exact_flat is not None and (stuck & (statistics.high - dark == exact_flat)).any():
        stuck[:] = False
    return stuck, Finding(counts={"stuck_pixels": int(stuck.sum())})


def dead_pixels(flat: np.ndarray) -> np.ndarray:
    """Those that hardly answer the open beam, given the flat less the dark."""
    signal = np.nan_to_num(flat, posinf=0, neginf=0)
    if signal.min() > DEAD_RESPONSE * signal.max():
        return np.zeros(flat.shape, bool)
    floor = UNLIT_RESPONSE * max(float(np.quantile(signal, BRIGHT_QUANTILE)), 0)
    return signal <= np.maximum(DEAD_RESPONSE * running_median(signal, NEIGHBOURS), floor)


@formerly(survey="statistics")
def stuck_pixels(statistics: PixelStatistics, dark: np.ndarray, gain: float) -> np.ndarray:
    """Those that read the same in every view, where noise should have moved them."""
    seen = statistics.numbers.sum(axis=0) >= LEAST_VIEWS
    constant = (statistics.low == statistics.high) & seen
    if not constant.any() or constant.mean() > MOST_STUCK:
        return np.zeros_like(constant)
    # Behind metal a counting detector honestly reads zero throughout.
    lit = running_median(np.nan_to_num(statistics.mean() - dark), NEIGHBOURS) > LIT_PHOTONS * gain
    return constant & (lit | (statistics.high > dark + gain))
