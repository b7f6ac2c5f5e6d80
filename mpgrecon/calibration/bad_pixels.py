"""Pixels that cannot be trusted in any view."""

import numpy as np

from ..analytic.line_integrals import fill_gaps
from ..errors import InputError
from ..finding import Diagnosis, Finding, counted
from ..medians import NEIGHBOURS, running_median
from ..renaming import formerly
from .statistics import PixelStatistics

DEAD_RESPONSE = 0.1  # of the neighbours' answer to the open beam
# Behind a slit the neighbours are dark too. Of the bright pixels' answer, this is none at all.
UNLIT_RESPONSE, BRIGHT_QUANTILE = 0.002, 0.9
MOST_DEAD = 0.75  # of the pixels; more is a mix-up of flats and darks, not a detector
LEAST_VIEWS = 8  # in fewer, small whole numbers repeat by chance
MOST_STUCK = 0.25  # of the pixels; more is a scan without noise, whose air is constant
SHADED, WIDEST_SHADE = 0.5, 0.25  # of the air's light; of the detector, at each side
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


def check_dark_edges(
    statistics: PixelStatistics, dark: np.ndarray, flat: np.ndarray | None
) -> tuple[np.ndarray, Finding]:
    """True at the columns that a slit shades in the views, and not in the `flat` less the dark.

    Matter that dims an edge in every view surrounds the axis, so the rays farther in cross it too.
    Open air just inside a dark edge therefore shows that a slit is what dims it.
    """
    masked, columns = np.zeros(dark.shape, bool), dark.shape[1]
    rows = slice(None, None, len(dark) // NEIGHBOURS + 1)
    light = (statistics.sector_means(rows) - dark[rows]) / (1 if flat is None else flat[rows])
    known = np.isfinite(light).any(axis=(0, 1))
    if known.sum() < 2 * NEIGHBOURS / WIDEST_SHADE:
        return masked, Finding()
    # Each column in its brightest sector, since the object may hide the air in the others.
    light = np.fmax.reduce(fill_gaps(light).mean(axis=1))[known]
    air = float(running_median(light, NEIGHBOURS).max())
    air = air if flat is None else min(air, 1)  # negative contrast is brighter than any air
    for way in (1, -1) if flat is None or air > 1 - SHADED / 2 else ():
        line = light[::way]
        middle = int((line > SHADED * air).argmax())
        # The penumbra ends where the light stops rising.
        ahead = line[middle + NEIGHBOURS : columns] - line[middle : len(line) - NEIGHBOURS]
        end = middle + int((ahead < DEAD_RESPONSE**2 * air).argmax())
        if middle and end < WIDEST_SHADE * columns and line[end] > (1 - DEAD_RESPONSE) * air:
            masked[:, np.flatnonzero(known)[::way][:end]] = True
    count = int(masked[0].sum())
    message = f"a slit shades {counted(count, 'column')} at the detector's edges"
    remedy = "--no-dark-edges keeps them"
    diagnosis = Diagnosis("dark edges", count, "columns", message, "they get no weight", remedy)
    return masked, Finding(diagnoses=[diagnosis] * bool(count))


def dead_pixels(flat: np.ndarray) -> np.ndarray:
    """True at the pixels that hardly answer the open beam, given the flat less the dark."""
    signal = np.nan_to_num(flat, posinf=0, neginf=0)
    if signal.min() > DEAD_RESPONSE * signal.max():
        return np.zeros(flat.shape, bool)
    floor = UNLIT_RESPONSE * max(float(np.quantile(signal, BRIGHT_QUANTILE)), 0)
    return signal <= np.maximum(DEAD_RESPONSE * running_median(signal, NEIGHBOURS), floor)


@formerly(survey="statistics")
def stuck_pixels(statistics: PixelStatistics, dark: np.ndarray, gain: float) -> np.ndarray:
    """True at the pixels that read the same in every view, where noise should have moved them."""
    seen = statistics.numbers.sum(axis=0) >= LEAST_VIEWS
    constant = (statistics.low == statistics.high) & seen
    if not constant.any() or constant.mean() > MOST_STUCK:
        return np.zeros_like(constant)
    # Behind metal a counting detector honestly reads zero throughout.
    lit = running_median(np.nan_to_num(statistics.mean() - dark), NEIGHBOURS) > LIT_PHOTONS * gain
    return constant & (lit | (statistics.high > dark + gain))
