"""Detectors that raise all readings below a floor to it, as those do which take off their offset.

Such a reading is censored: it says only that the signal was no higher. With the mean a and the
noise 1 above the floor, the readings have the mean  a Φ(a) + φ(a),  and those below it had the mean
a - φ(a) / Φ(-a).  Using the latter for them is the E-step of the censored likelihood.
"""

from statistics import NormalDist

import numpy as np

from ..finding import Diagnosis, Finding
from .saturation import CHANCE, NEARBY, PILE_UP

WINDOW = 9  # columns, whose readings give the mean of the one in their middle
_MEANS = np.linspace(-3, 6, 181)
_DENSITY, _ABOVE = (np.vectorize(each)(_MEANS) for each in (NormalDist().pdf, NormalDist().cdf))
_CLIPPED, _HIDDEN = _MEANS * _ABOVE + _DENSITY, _MEANS - _DENSITY / (1 - _ABOVE)


def _floor(sample: np.ndarray, noise: float) -> tuple[float, float]:
    """The lowest value, and the share of a sample that is piled up on it.

    Electronic `noise` spreads even equal signals over many values, so only clipping can do that.
    """
    values = np.unique(sample[np.isfinite(sample)])[: NEARBY + 1]
    if len(values) <= NEARBY or noise <= 2 * float(np.diff(values).min()):
        return 0.0, 0.0
    lowest, nearby = ((sample <= top).sum() for top in values[[0, -1]])
    is_piled = lowest > PILE_UP * (nearby - lowest) + CHANCE
    return float(values[0]), float(is_piled * lowest / sample.size)


def clipped_noise(darks: np.ndarray) -> tuple[float, float] | None:
    """The floor and the true noise of some darks, in their own units, if they are clipped."""
    floor, share = _floor(darks, float(np.nanstd(darks, axis=0).mean()) * 2)
    if not 0 < share < 1:
        return None
    # Rounding adds half a step's worth to the pile.
    values = np.unique(darks[np.isfinite(darks)])
    share -= float(np.mean(darks == values[1])) / 2
    above = float(np.interp(1 - share, _ABOVE, _CLIPPED))
    return floor, (float(np.nanmean(darks)) - floor) / above


def check_clipping(
    sample: np.ndarray, noise: float, readings: int, is_modelled: bool
) -> tuple[float | None, Finding]:
    """The floor to model, and how many of all `readings` lie on it, to judge by a sample."""
    floor, share = _floor(sample, noise)
    counts = {"clipped_readings": round(share * readings)}
    if not (share and is_modelled):
        return None, Finding(counts=counts)
    message = f"{share:.2%} of the readings were raised to {floor:g}"
    done, remedy = "they count as no higher than that", "--no-censored takes them as they are"
    diagnosis = Diagnosis("clipped readings", 100 * share, "%", message, done, remedy)
    return floor, Finding(counts=counts, diagnoses=[diagnosis])


def unclipped(means: np.ndarray) -> np.ndarray:
    """The true means of clipped ones. Both are above the floor, in units of the noise."""
    return means + np.interp(means, _CLIPPED, _MEANS - _CLIPPED).astype(np.float32)


def expect_clipped(frames: np.ndarray, floor: float, noise: float) -> None:
    """In place, give each reading on the floor its expected value, from those beside it."""
    from scipy.ndimage import uniform_filter1d

    clipped = frames <= floor
    above = np.nan_to_num((frames - floor) / noise)
    means = uniform_filter1d(above, WINDOW, mode="mirror")[clipped] * WINDOW / (WINDOW - 1)
    frames[clipped] = floor + noise * np.interp(means, _CLIPPED, _HIDDEN)
