"""Whether an image and the noise model explain the readings."""

import numpy as np

from ..backend import Array
from ..distributed.local_scan import LocalScan
from ..projector import Projector
from ..renaming import formerly

VIEWS = 16  # thousands of rays at least, for a small part of a pass
INTEGRALS = (-20, 40)  # FBP's noise can go past these, where the mean would overflow or vanish


@formerly(share="local")
def normalised_residuals(local: LocalScan, operator: Projector, x: Array) -> dict[str, float]:
    """The mean and spread of (z - ȳ) / √(ȳ + σ²) in a few views: 0 and 1 if the model fits."""
    scan, sums = local.scan, np.zeros(3)
    chosen = np.flatnonzero(local.orbit_positions() % max(1, local.geometry.views // VIEWS) == 0)
    if chosen.size:
        integrals = operator.backend.to_host(operator[local.views[chosen]].project(x))
        for view, integral in zip(chosen, integrals, strict=True):
            mean = scan.blank(np.array([view]))[0] * np.exp(
                -integral.clip(*INTEGRALS), dtype=np.float64
            )
            residuals = (scan.counts[view] - mean) / np.sqrt(mean + scan.sigma**2)
            residuals = residuals[np.isfinite(residuals)]
            sums += residuals.size, residuals.sum(), (residuals**2).sum()
    count, total, squares = local.comm.allreduce_sum(sums)
    mean = total / max(count, 1)
    return {
        "mean": float(mean),
        "spread": float(np.sqrt(max(squares / max(count, 1) - mean**2, 0))),
    }
