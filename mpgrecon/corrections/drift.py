"""The beam from view to view: its decay, its top-ups and its flicker."""

import numpy as np

from ..calibration.cell_sums import Survey
from ..calibration.noise import typical
from ..finding import Diagnosis, Finding, two_digits
from ..medians import running_median
from .profiles import Profiles
from .significance import SURE

MODEL_SLACK = 1.25  # a variance may be this much more than the model's with nothing wrong
TREND_VIEWS, JUMP = 21, 4.0  # of the running median; standard deviations that are kept whole
STRIPS, LEAST_STEP = 16, 0.003  # across a detector with no air; of the beam
LEAST_BEAM = 1e-3
LEAST_VIEWS = 16


def air_by_view(
    survey: Survey, profiles: Profiles, logs: np.ndarray, air: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each view's air over I0 exp(`logs`), and the variance of that; NaN for a view with none.

    Pixels may share their noise, so the variance is raised as far as the two sides disagree.
    """
    photons, expected, number = np.zeros((3, 2, len(survey.views)))
    for group, side in np.ndindex(len(air), 2):
        views, chosen = (
            profiles.group == group,
            air[group, profiles.band] & (side == (profiles.u > 0)),
        )
        factors = np.exp(logs[group, profiles.band][chosen])
        photons[side, views] = survey.photons[views][:, chosen].sum(axis=1, dtype=float)
        expected[side, views] = (survey.blank[views][:, chosen] * factors).sum(axis=1)
        number[side, views] = chosen.sum()
    noise = profiles.inflation * (photons.clip(1) + number * survey.dark_variance) * (number > 0)
    sides, whole = (np.where(each > 0, each, np.nan) for each in (expected, expected.sum(axis=0)))
    apart = np.subtract(*photons / sides) / np.sqrt((noise / sides**2).sum(axis=0))
    steps = np.diff(apart[np.isfinite(apart)])  # which a slow tilt does not reach
    excess = max(typical(steps**2 / 2), 1) if len(steps) >= LEAST_VIEWS else 1
    # Each group has air in other pixels, and so another share of the flats' noise.
    pattern = np.median(profiles.pattern) / air.sum(axis=(1, 2)).clip(1)[profiles.group]
    return photons.sum(axis=0) / whole, excess * noise.sum(axis=0) / whole**2 + pattern


def is_drifting(ratios: np.ndarray, variances: np.ndarray, group: np.ndarray, least: float) -> bool:
    """Whether single views, or their groups, scatter more than noise makes them."""
    known = np.isfinite(ratios)
    if known.sum() < LEAST_VIEWS:
        return False
    ratios, weights, group = ratios[known], 1 / variances[known], group[known]
    offsets = ratios - np.average(ratios, weights=weights)
    numbers = np.bincount(group)
    totals = np.bincount(group, weights)[numbers > 0]
    means = np.bincount(group, weights * offsets)[numbers > 0] / totals
    tests = (offsets, weights), (means, totals / np.sqrt(numbers[numbers > 0]).clip(1, 1.5))
    for values, weight in tests:
        chi_square = np.sum(values**2 * weight / MODEL_SLACK)
        by_chance = len(values) + SURE * np.sqrt(2 * len(values))
        if chi_square > by_chance and np.mean(values**2 - 1 / weight) > least**2:
            return True
    lone_limit = np.maximum(SURE * 1.2 / np.sqrt(weights), 10 * least)  # for one odd view
    return bool((np.abs(offsets) > lone_limit).any())


def denoised(ratios: np.ndarray, variances: np.ndarray, views: np.ndarray) -> np.ndarray:
    """A running median in time, which keeps a top-up sharp, and as much flicker as stands out."""
    in_time = np.argsort(views)
    known = in_time[np.isfinite(ratios[in_time])]
    values, variance = ratios[known], variances[known]
    trend = running_median(values, TREND_VIEWS, "reflect")
    rest = values - trend
    jumps = rest**2 > JUMP**2 * variance
    flicker = max(float(np.mean((rest**2).clip(max=JUMP**2 * variance) - variance)), 0)
    values = trend + rest * np.where(jumps, 1, flicker / (flicker + variance))
    return np.interp(views, views[known], values).clip(LEAST_BEAM)


def sudden_steps(survey: Survey) -> np.ndarray | None:
    """The beam's level in each view, from its sudden steps.

    With no air, only a sudden and even change of the whole view is known to be the beam's.
    """
    views, _, columns = survey.blank.shape
    if views < LEAST_VIEWS or columns < STRIPS:
        return None
    photons, blank = survey.strips(STRIPS)
    changes = np.diff(np.log(photons.clip(1) / blank.clip(1)), axis=0).T
    changes -= running_median(changes, 5, "mirror")
    change = np.median(changes, axis=0)
    unevenness = np.median(np.abs(changes - change), axis=0)
    scatter = np.maximum(unevenness, np.quantile(np.abs(change), 0.8))
    change[np.abs(change) < SURE * scatter + LEAST_STEP] = 0
    if not change.any():
        return None
    logs = np.cumsum(np.insert(change, 0, 0))
    return np.exp(logs - logs.max())


def drift_finding(
    factors: np.ndarray | None, beam_motion: np.ndarray | None = None, *, corrected: bool = True
) -> Finding:
    """The finding of the factors on each view's I0 and of the beam's motion, if there are any."""
    if factors is None:
        return Finding()
    size = 100 * float(np.ptp(factors) / factors.max())
    message = f"the beam varies by {two_digits(size)}% from view to view"
    message += (
        ""
        if beam_motion is None
        else f", and tilts by {two_digits(100 * np.ptp(beam_motion, axis=0).max())}%"
    )
    if not corrected:
        kept = Diagnosis("beam drift", size, "%", message, "", "--drift follows it", "doubtful")
        return Finding(diagnoses=[kept])
    diagnosis = Diagnosis(
        "beam drift", size, "%", message, "I0 follows it", "--no-drift turns this off"
    )
    return Finding({"I0": "following the beam's drift"}, diagnoses=[diagnosis])
