"""Where the object can be, on a path that is no orbit. bounds.py has the reasoning.

A voxel that open rays cross holds only air. What is left is the hull of the object's shadows.
"""

import numpy as np

from ..projector import Bounds, Operator
from .bounds import LEAST_COVERAGE, MARGIN, SIGNIFICANT, in_noise

OPEN_SHARE = 0.1  # of a voxel's rays; a few may graze the object, or read high by chance
IN_SIGHT = 1 / 3  # of the usual coverage, which is less for a voxel farther from the sources


def find_hull(deviations: np.ndarray, operator: Operator) -> Bounds:
    """The arguments are as in `find_bounds`, with a host's operator on the region."""
    from scipy.ndimage import maximum_filter

    deviations, usable = in_noise(deviations)
    is_open = usable & ~maximum_filter(np.abs(deviations) > SIGNIFICANT, (1, 3, 3))
    coverage = operator.adjoint(usable)
    hull = operator.adjoint(is_open) < OPEN_SHARE * coverage
    # An object that no edge of the detector cuts off is also in sight of most views.
    is_whole = (is_open | ~usable)[:, [0, -1]].all() and (is_open | ~usable)[..., [0, -1]].all()
    hull &= coverage > (IN_SIGHT if is_whole else LEAST_COVERAGE) * operator.path_density
    if not (hull.any() and is_open.any()):
        return Bounds()
    size = max(operator.grid.voxel_size)
    outside = usable & (np.abs(operator.forward(maximum_filter(hull, 3))) < LEAST_COVERAGE * size)
    # The variance of the sums is Σ a², and no entry of A is much longer than a voxel.
    variance = (operator.adjoint(outside).clip(0) + size) * size
    hull |= operator.adjoint(deviations * outside) ** 2 > SIGNIFICANT**2 * variance
    z, y, x = (
        axis[at] for axis, at in zip(operator.grid.coordinates(), hull.nonzero(), strict=True)
    )
    margin = MARGIN * size

    def span(found: np.ndarray) -> tuple[float, float]:
        return float(found.min()) - margin, float(found.max()) + margin

    return Bounds(float(np.hypot(y, x).max()) + margin, span(y), span(x), span(z))
