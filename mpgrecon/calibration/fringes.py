"""Phase contrast, seen as a bright line that runs along the outside of the object's shadow."""

import numpy as np

from ..finding import PHASE_CONTRAST, Diagnosis, Finding

SURE = 5.0  # standard errors
WIDTH = 8  # columns outside the shadow, within which a fringe lies. As many more are plain air
LEAST = 0.01  # of I0, for a shadow and for a fringe
SHADED = 0.1  # of a row's depth, at which its shadow begins. Less may be a faulty pixel


def check_fringes(counts: np.ndarray, blank: np.ndarray, sigma: float) -> Finding:
    """A note if the rows, laid over each other at the shadow's edge, have a peak on both sides.

    `counts` (views, rows, columns) and `blank` (rows, columns) are in photons.
    """
    passed, noise = counts / blank, np.sqrt(blank + sigma**2) / blank
    height = min(_fringe(passed[..., ::way], noise[..., ::way]) for way in (1, -1))
    if height < LEAST:
        return Finding()
    message = f"fringes {height:.0%} brighter than the air line the object, as in phase contrast"
    remedy = "give --paganin with the sample's δ/β"
    return Finding(diagnoses=[Diagnosis(PHASE_CONTRAST, 100 * height, "%", message, "", remedy)])


def _fringe(passed: np.ndarray, noise: np.ndarray) -> float:
    """The mean height over the air of a peak before the first shaded column; 0 if it is unsure."""
    air = np.median(np.nan_to_num(passed[..., :WIDTH]), axis=2, keepdims=True)  # a flat may be off
    excess = passed / np.where(air > 0, air, np.nan) - 1
    least = np.maximum(-SHADED * np.fmin.reduce(excess, axis=2, keepdims=True), LEAST)
    edges = (excess < -np.maximum(SURE * noise, least)).argmax(axis=2)[..., None]
    before = np.take_along_axis(excess, (edges - np.arange(1, 2 * WIDTH + 1)).clip(0), axis=2)
    used = (edges[..., 0] > WIDTH) & np.isfinite(before).all(axis=2)
    if used.sum() < 2 * WIDTH:
        return 0.0
    before = before[used]
    rises = before[:, :WIDTH] - before[:, WIDTH:].mean(axis=1, keepdims=True)  # glare dims that air
    # Lines whose edge lies on the same pixel share the flat's noise.
    places = np.unique(np.nonzero(used)[1] * passed.shape[2] + edges[used][:, 0]).size
    heights, errors = rises.mean(axis=0), rises.std(axis=0) / np.sqrt(places)
    is_fringe = (heights > SURE * errors) & (before[:, :WIDTH].mean(axis=0) > heights / 3)
    return float(np.max(heights, where=is_fringe, initial=0))
