"""Views that were never written, had no beam, were blocked, or had no sample in them.

An object's shadow changes little from one view to the next, however dark it is. So a lost frame
is known by a sudden change at its start or its end.
"""

import numpy as np

from ..calibration.finding import Diagnosis, Finding
from .survey import Survey

LEAST_VIEWS = 16
STRIPS, LEAST_STRIPS = 16, 2  # across the detector, and how many must change at once
SUDDEN, SIGNIFICANT = np.log(3), 6.0  # a change by this factor and this many standard deviations
USUAL = np.log(1.6)  # more change in most steps is a scan with too few views to tell
DIMMEST, EVEN = 0.1, 0.15  # a beam that falls no lower, and this evenly, is only drifting
# A view with this share of the usual contrast has no sample in it, if few views are so.
OPEN, FEW_EMPTY = 0.1, 0.25
MANY = 0.1  # of the views


def check_lost_frames(survey: Survey, views: int) -> tuple[np.ndarray, Finding]:
    """True at each of a scan's `views` that gets no weight."""
    lost = np.zeros(views, bool)
    usable = survey.blank.max(axis=(1, 2)) > 0
    if usable.sum() >= LEAST_VIEWS and survey.blank.shape[2] >= STRIPS:
        lost[survey.views[usable]] = _lost(survey, usable)
    count = int(lost.sum())
    if count > views - LEAST_VIEWS // 2:  # then the few others are the odd ones
        lost[:], count = False, 0
    diagnosis = Diagnosis(
        "lost frames",
        count,
        "views",
        f"{count} of {views} views are unwritten, dark, blocked or empty",
        done="they get no weight",
        remedy="--no-lost-frames keeps them",
        severity="doubtful" if count > MANY * views else "note",
    )
    return lost, Finding(counts={"lost_views": count}, diagnoses=[diagnosis] if count else [])


def _lost(survey: Survey, usable: np.ndarray) -> np.ndarray:
    starts = np.arange(STRIPS) * survey.blank.shape[2] // STRIPS
    photons, blank = (
        np.add.reduceat(layer.sum(axis=1, dtype=float)[usable], starts, axis=1)
        for layer in (survey.photons, survey.blank)
    )
    dark = survey.dark_variance * survey.blank[0].size / STRIPS
    logs, change, sudden = _steps(photons, blank, dark)
    # A starved scan shows the loss of its beam only in the sum of a whole view.
    whole = _steps(photons.sum(1, keepdims=True), blank.sum(1, keepdims=True), STRIPS * dark)
    below_dark = photons.sum(axis=1) < -SIGNIFICANT * np.sqrt(STRIPS * (dark + 1))
    if np.median(np.quantile(np.abs(change) * sudden, 0.9, axis=1)) > USUAL:
        return below_dark
    cuts = np.flatnonzero((sudden.sum(axis=1) >= LEAST_STRIPS) | whole[2][:, 0])
    run = np.searchsorted(cuts, np.arange(len(logs)))
    uneven = np.bincount(run, np.ptp(logs, axis=1)) / np.bincount(run)
    level = np.bincount(run, whole[0][:, 0]) / np.bincount(run)
    empty = (uneven < OPEN * np.median(uneven[run])) & (level > np.log(0.5))
    empty &= empty[run].mean() < FEW_EMPTY
    lost = np.zeros(len(empty), bool)
    for number, cut in enumerate(cuts):
        falls = np.where(sudden[cut], change[cut], 0).sum() + whole[1][cut, 0] < 0
        darker, brighter = (number + 1, number) if falls else (number, number + 1)
        steps = change[cut][np.maximum(logs[cut], logs[cut + 1]) > logs[cut : cut + 2].max() - 2]
        if abs(whole[1][cut, 0]) < -np.log(DIMMEST) and steps.std() < EVEN:
            continue
        lost[brighter if empty[brighter] else darker] = True
    return lost[run] | below_dark


def _steps(
    photons: np.ndarray, blank: np.ndarray, dark_variance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Log transmissions (view, strip), their change to the next view, and whether it is sudden."""
    noise = np.sqrt(photons.clip(0) + dark_variance + 1)
    blank = np.where(blank > 0, blank, np.inf)
    logs = np.log(np.maximum(photons, noise) / blank + 1e-30)
    logs = np.where(np.isinf(blank), np.median(logs, axis=1, keepdims=True), logs)
    change, rise = np.diff(logs, axis=0), np.diff(photons / blank, axis=0)
    error = np.hypot((noise / blank)[1:], (noise / blank)[:-1])
    seen = np.isfinite(blank[1:] + blank[:-1])
    return logs, change, seen & (np.abs(change) > SUDDEN) & (np.abs(rise) > SIGNIFICANT * error)
