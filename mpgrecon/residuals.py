"""Whether an image and the noise model explain the readings."""

import numpy as np

from .backend import Array
from .projector import Projector
from .share import Share

VIEWS = 16


def normalised_residuals(share: Share, operator: Projector, x: Array) -> dict[str, float]:
    """The mean and spread of (z - ȳ) / √(ȳ + σ²) in a few views: 0 and 1 if the model fits."""
    scan, sums = share.scan, np.zeros(3)
    chosen = np.flatnonzero(share.places() % max(1, share.geometry.views // VIEWS) == 0)
    if chosen.size:
        integrals = operator.backend.to_host(operator[share.views[chosen]].project(x))
        for view, integral in zip(chosen, integrals, strict=True):
            mean = scan.blank(np.array([view]))[0] * np.exp(
                -integral.clip(-20, 40), dtype=np.float64
            )
            residuals = (scan.counts[view] - mean) / np.sqrt(mean + scan.sigma**2)
            residuals = residuals[np.isfinite(residuals)]
            sums += residuals.size, residuals.sum(), (residuals**2).sum()
    count, total, squares = share.team.add_up(sums)
    mean = total / max(count, 1)
    return {
        "mean": float(mean),
        "spread": float(np.sqrt(max(squares / max(count, 1) - mean**2, 0))),
    }
