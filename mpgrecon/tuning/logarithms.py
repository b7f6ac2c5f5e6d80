"""Logarithms of sums of faint readings, which keep the height of a shadow's peaks."""

from functools import partial

import numpy as np

from ..analytic.line_integrals import fill_gaps
from .merged_rays import smoothed_transmission

BLUR, SHARPENINGS = 1.5, 3  # boxes; steps
CLEAR = 0.3  # noise in a line integral, up to which it needs no smoothing


def sharp_logarithms(
    photons: np.ndarray, blank: np.ndarray, dark: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Line integrals and their noise, from sums and the variance in the dark.

    Smoothing rounds off the thickest rays, as hardening does. So the smooth estimate is sharpened
    against the sums, and a sum stands wherever it can, less the bias of its logarithm.
    """
    from scipy.ndimage import gaussian_filter

    smooth = partial(gaussian_filter, sigma=(BLUR, 0, BLUR), mode="nearest")
    passed, wanted = fill_gaps(smoothed_transmission(photons, blank, dark)), smooth(photons)
    for _ in range(SHARPENINGS):
        passed *= (wanted / smooth(passed * blank).clip(1e-12)).clip(0.7, 1.4)
    mean = (passed * blank).clip(1)
    deviations = np.sqrt(mean + dark) / mean
    clear = (deviations < CLEAR) & (photons > mean / 4)
    own = photons / np.where(clear, blank, 1) * np.exp(deviations.clip(max=CLEAR) ** 2 / 2)
    return -np.log(np.where(clear, own, passed.clip(1e-12))), deviations
