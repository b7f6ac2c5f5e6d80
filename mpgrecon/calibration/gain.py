"""The gain and the electronic noise, each from the best source that the scan has."""

from typing import NamedTuple

import numpy as np

from ..finding import Finding
from ..raw import Header
from . import noise
from .processed import count_step

MOST_FRAMES = 40  # of the flats or darks; more would not improve a variance that matters
# Whole numbers are taken for photon counts if the fitted gain is within this range, and the
# fitted dark variance is below this share of the mean reading.
COUNTING_GAIN, COUNTING_VARIANCE = (0.8, 1.25), 0.15
LEAST_GAIN = 1e-8  # of the largest reading: below float32's rounding, so the fit saw no noise
NOISELESS, NOISELESS_I0 = "assumed, as the readings show no photon noise", 1e6
FEW, AVERAGED = 4, 3.0  # flats that may each be a mean; times their variance, which shows it
FRAMES_IN_A_FLAT = "frames_in_a_flat"


class Noise(NamedTuple):
    """`gain` is in detector units per photon, and `sigma` in photons."""

    gain: float
    sigma: float


def check_noise(
    signals: np.ndarray,
    flats: np.ndarray | None,
    darks: np.ndarray | None,
    usable: np.ndarray,
    flat_level: float | None,
    header: Header,
    *,
    as_released: bool = False,
    checked_gain: float | None = None,
) -> tuple[Noise, Finding]:
    """The gain and σ: from the header, else the scatter of flats and darks over time, else that of
    the readings.

    `signals` are neighbouring views and `flats` repeated flats, both less the dark and NaN at
    dead pixels. `darks` are as read, and `usable` (row, column) is False at dead pixels.
    `flat_level` is the median of the flats less the dark. `as_released` repeats the estimate of
    0.2.0, for a run that it began. A `checked_gain` stands for the header's.
    """
    gain, sigma = checked_gain or header.gain, header.sigma
    origins: dict[str, str] = {
        name: header.origin(name) for name in Noise._fields if name in header.stated
    }
    if gain is None and header.I0 is not None:
        gain = 1.0 if flat_level is None else flat_level / header.I0
        origins["gain"] = (
            "1, as I0 is given in photons" if flat_level is None else "the flats over I0"
        )
    if gain is not None and sigma is not None:
        return Noise(gain, sigma), Finding(origins)

    variance, bound, warnings, lack = None, np.inf, [], "too few flats or darks "
    quiet = None  # the gain that averaged flats feign
    if darks is not None and len(darks) > 1 and (darks[1:] != darks[0]).any():
        variance = noise.dark_variance(np.where(usable, darks, np.nan))
        origins.setdefault("sigma", f"the scatter of {len(darks)} darks")
    elif darks is not None and np.ptp(np.nan_to_num(darks)) > 0:
        bound = noise.dark_variance_bound(darks[0])
    if gain is None and flats is not None and len(flats) > 1:
        gain = noise.gain_from_flats(flats, variance or 0.0)
        if gain is not None:
            origins["gain"] = f"the scatter of {len(flats)} flats"
        if gain and not as_released and len(flats) <= FEW and _are_means(signals, gain, variance):
            quiet, gain, variance, bound = gain, None, None, np.inf
            origins = {name: origins[name] for name in origins if name in header.stated}
            lack = "the flats are too quiet, as means of many frames are, "
    if gain is None or (variance is None and sigma is None):
        known = [*origins, *["gain"] * bool(checked_gain)]
        guessed = [name for name in Noise._fields if name not in known]
        gain, variance, how = _from_readings(signals, gain, variance, bound, as_released)
        origins |= dict.fromkeys(guessed, how)
        if header.data_kind:  # the open beam reads 1, so the gain is 1 / I0
            gain = 1 / NOISELESS_I0 if how == NOISELESS and "gain" in guessed else gain
            guessed = ["I0" if name == "gain" else name for name in guessed]
        options = " and ".join(f"--{name}" for name in guessed)
        if not header.is_corrected or "I0" in guessed:
            warnings.append(
                f"{lack}to measure {' and '.join(guessed)} ({how}); "
                f"give {options} if you know better"
            )
    sigma = float(np.sqrt(variance or 0.0)) / gain if sigma is None else sigma
    counts = {FRAMES_IN_A_FLAT: max(1, round(gain / quiet))} if quiet else {}
    return Noise(gain, sigma), Finding(origins, counts, warnings)


def _are_means(signals: np.ndarray, gain: float, variance: float | None) -> bool:
    """Whether views of every brightness scatter far more than the flats and darks would have it."""
    means, found = noise.scatter_by_brightness(signals)
    return bool((found > AVERAGED * (gain * means + (variance or 0.0))).all())


def _from_readings(
    signals: np.ndarray, gain: float | None, variance: float | None, bound: float, as_released: bool
) -> tuple[float, float, str]:
    """The gain, the dark variance, and how they were found."""
    free = gain is None and variance is None
    fitted, variance = noise.noise_from_readings(signals, gain, variance, bound)
    # Detail that is too fine for the views adds scatter within the shadow, which the fit then
    # takes for electronic noise. Air shows how much noise there can be.
    if free and not as_released:
        level, scatter = noise.brightest_class(signals)
        if 0 < scatter < 2 * variance:
            fitted, variance = scatter / level, 0.0
    finite = signals[np.isfinite(signals)]
    whole = finite.min() >= 0 and (finite == finite.round()).all()
    low, high = COUNTING_GAIN
    if whole and low < (gain or fitted) < high and variance < COUNTING_VARIANCE * finite.mean():
        return gain or 1.0, 0.0, "the readings are whole Poisson counts"
    if fitted < LEAST_GAIN * finite.max():
        return gain or count_step(finite), variance, NOISELESS
    return fitted, variance, "estimated from the readings"
