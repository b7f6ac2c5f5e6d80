"""How much noisier the readings are than Poisson and electronic noise of single pixels would be.

A scintillator's blur makes neighbours share their noise, so a sum of a few has more than their
variances say. And a detector that integrates energy has a larger gain behind the object, where the
beam is harder. Both show in the differences between neighbouring views, in the darkest rays that
the object's own detail leaves alone.
"""

from itertools import pairwise

import numpy as np

from ..finding import Diagnosis, Finding
from ..geometry import Geometry
from . import sampling
from .noise import robust_variance, typical
from .photons import Readings

WIDTHS = (1, 4, 16)  # columns that are added up: a pixel, a small detail, and a broad region
CLASSES, LEAST_IN_CLASS = 4, 2000  # of brightness
WHITE = 0.1  # of the excess. Noise has one variance in differences of any order, and detail has not
MOST_IN_PIXEL = 3.0  # a calibrated gain is never so far off, so more is detail or a stated error
HARDENED = 1.5  # the most by which the gain rises behind an object


def check_excess(readings: Readings, geometry: Geometry) -> tuple[np.ndarray | None, Finding]:
    """The variance of sums of each of `WIDTHS` over the model's, or None if it is the model's."""
    from scipy.ndimage import uniform_filter, uniform_filter1d

    run = min(geometry.views, 2 * sampling.SAMPLE_VIEWS)
    views = geometry.view_order[(geometry.views - run) // 2 :][:run]
    tall = int(np.clip(sampling.SAMPLE_VALUES // (run * geometry.columns), 2, None))
    rows = range(geometry.rows)[max(geometry.rows - tall, 0) // 2 :][:tall]
    if run < 2 * WIDTHS[1] or run * len(rows) * geometry.columns < CLASSES * LEAST_IN_CLASS:
        return None, Finding()
    layers = np.broadcast_arrays(*readings.read(np.sort(views), rows))
    counts, blank = (layer[np.argsort(np.argsort(views))] for layer in layers)
    passed = counts / blank
    level = uniform_filter(np.nan_to_num(passed), (9, 1, 5))[2:-2]
    scale = blank[2:-2] / np.sqrt((level * blank[2:-2]).clip(0) + readings.sigma**2 + 1e-3)
    second = np.diff(passed, 2, axis=0)[1:-1] * scale / np.float32(np.sqrt(6))
    fourth = np.diff(passed, 4, axis=0) * scale / np.float32(np.sqrt(70))
    usable, fourth = np.isfinite(fourth) & (level * blank[2:-2] > 1), np.nan_to_num(fourth)
    if usable.sum() < CLASSES * LEAST_IN_CLASS:
        return None, Finding()
    bounds = np.quantile(level[usable], np.linspace(0, 1, CLASSES + 1))
    classes = [usable & (low <= level) & (level <= high) for low, high in pairwise(bounds)]
    sums = [uniform_filter1d(fourth, width, mode="wrap") * np.sqrt(width) for width in WIDTHS]
    found = np.array([[typical(each[own] ** 2) for each in sums] for own in classes])
    lower = uniform_filter1d(np.nan_to_num(second), WIDTHS[1], mode="wrap") * np.sqrt(WIDTHS[1])
    gaps = [typical(lower[own] ** 2) for own in classes] - found[:, 1]
    chance = np.sqrt(4 * WIDTHS[1] * CLASSES / usable.sum())
    is_noise = gaps < WHITE * (found[:, 1] - 1).clip(0) + chance * found[:, 1]
    # Noise is also normal, where detail that the views alias has long tails.
    trimmed = np.array([[robust_variance(each[own]) for each in sums] for own in classes])
    is_noise &= trimmed[:, 1] < (1 + WHITE + chance) * found[:, 1]
    found = np.minimum(found, trimmed)  # detail can only raise either estimate
    is_noise &= found[:, 0] < min(HARDENED * found[-1, 0], MOST_IN_PIXEL)
    if not is_noise.any():
        return None, Finding()
    own, excess = classes[is_noise.argmax()], found[is_noise.argmax()]
    excess[2] = min(excess[2], excess[1] * WIDTHS[2] / WIDTHS[1])
    if len(rows) > 1:  # the next row counts as the next column does, in a sum of two
        pairs = (fourth[:, 1:] + fourth[:, :-1])[own[:, 1:] & usable[:, :-1]]
        excess[1:] *= np.clip(typical(pairs**2) / 2 / excess[0], 1, 2)
    if excess[1] < 1 + max(WHITE, 6 * chance):
        return None, Finding()
    message = (
        f"a pixel's noise has {excess[0]:.2f} times the model's variance, and that of a few "
        f"neighbours {excess[1]:.2f} times"
    )
    done, remedy = "the default prior's weights and λ allow for it", "--no-fit-noise ignores it"
    diagnosis = Diagnosis("excess noise", float(excess[1]), "times", message, done, remedy)
    return excess.round(2).clip(1), Finding(diagnoses=[diagnosis])
