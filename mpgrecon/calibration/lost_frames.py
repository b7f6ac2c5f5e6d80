"""Views that were never written, had no beam, were blocked, or had no sample in them.

As an object turns, its shadow moves: some strips of the detector darken and others brighten. Where
a frame is lost, strips only darken, and by far more than in the scan's usual step.
"""

import numpy as np

from ..finding import Diagnosis, Finding
from .cell_sums import Survey

LEAST_VIEWS = 16
STRIPS, LEAST_STRIPS = 16, 2  # across the detector, and how many must change at once
SUDDEN, SIGNIFICANT = np.log(3), 6.0  # a change by this factor and this many standard deviations
# The net change of all strips, over the sum of the changes' sizes: in this step, and in the usual.
ONE_WAY, OVER_USUAL = 0.8, 4.0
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
    if lost.sum() > views - LEAST_VIEWS // 2:  # then the few others are the odd ones
        lost[:] = False
    count = int(lost.sum())
    diagnosis = Diagnosis(
        "lost frames",
        count,
        "views",
        f"the frame is unwritten, dark, blocked or empty in {count} of {views} views",
        done="such frames get no weight",
        remedy="--no-lost-frames keeps them",
        severity="doubtful" if count > MANY * views else "note",
    )
    return lost, Finding(counts={"lost_views": count}, diagnoses=[diagnosis] if count else [])


def _lost(survey: Survey, usable: np.ndarray) -> np.ndarray:
    photons, blank = (layer[usable] for layer in survey.strips(STRIPS))
    dark = survey.dark_variance * survey.blank[0].size
    totals = photons.sum(axis=1, keepdims=True)
    lost = totals[:, 0] < -SIGNIFICANT * np.sqrt(dark + STRIPS)  # below the dark field
    lost |= _sudden_runs(photons, blank, dark / STRIPS)
    # A starved scan shows the loss of its beam only in the sum of a whole view.
    if np.median(photons) < (2 * SIGNIFICANT) ** 2 + 2 * SIGNIFICANT * np.sqrt(dark / STRIPS):
        unlit = np.abs(totals[:, 0]) < SIGNIFICANT / 2 * np.sqrt(dark + 1)
        lost |= unlit & _sudden_runs(totals, blank.sum(axis=1, keepdims=True), dark)
    return lost


def _sudden_runs(photons: np.ndarray, blank: np.ndarray, dark_variance: float) -> np.ndarray:
    """True at the views that a sudden step leads into, given sums (view, strip)."""
    noise = np.sqrt(photons.clip(0) + dark_variance + 1)
    known, blank = blank > 0, blank.clip(1e-30)
    logs = np.where(known, np.log(np.maximum(photons, noise) / blank), 0)
    change = np.diff(logs, axis=0) * known[1:] * known[:-1]
    error = np.hypot((noise / blank)[1:], (noise / blank)[:-1])
    sudden = np.abs(change) > SUDDEN
    sudden &= np.abs(np.diff(photons / blank, axis=0)) > SIGNIFICANT * error
    net, moved = change.sum(axis=1), np.abs(change).sum(axis=1)
    cuts = np.flatnonzero(
        (sudden.sum(axis=1) >= min(LEAST_STRIPS, logs.shape[1]))
        # A plate that lines up with the rays darkens the middle, and a post comes from the side.
        & (sudden[:, 0] | sudden[:, -1] | (sudden.mean(axis=1) >= 0.5))
        & (np.abs(net) > np.maximum(ONE_WAY * moved, OVER_USUAL * np.quantile(moved, 0.3)))
    )
    run = np.searchsorted(cuts, np.arange(len(logs)))
    contrast = np.ptp(logs, axis=1)
    empty = (contrast < OPEN * np.median(contrast)) & (logs.mean(axis=1) > np.log(0.5))
    empty &= empty.mean() < FEW_EMPTY
    lost = np.zeros(len(logs), bool)
    for cut in cuts:
        bright, dark = (cut, cut + 1) if net[cut] < 0 else (cut + 1, cut)
        steps = change[cut][logs[bright] > logs[bright].max() - 2]  # the well-lit strips'
        if np.abs(steps).max() < -np.log(DIMMEST) and steps.std() < EVEN and len(steps) > 1:
            continue
        if empty[bright]:
            lost |= empty & (run == run[bright])
        else:
            fallen = (logs - logs[bright])[:, sudden[cut]].mean(axis=1) < -SUDDEN
            lost |= fallen & (run == run[dark])
    return lost
