"""Each ray's scalar problem in array code, for likelihoods that have no kernel.

These are the steps of `multiplier_change` in backend/kernels/likelihoods.h.
"""

from collections.abc import Callable
from typing import Any

from ..backend import Array

Terms = tuple[Array, Array, Array]  # D, D′ and D″

LEAST_PENALTY = 1e-20  # a ray with no weight has μ = 0
LEAST_CURVATURE = 0.1  # of μ, where D is so concave that the step would run backwards
FARTHEST = 1e4  # the first bracket; no line integral comes near it
LONGEST_SHIFT = 5.0  # of a single step, which has no curvature to bound it where D is concave
SETTLED = 1e-5  # a change of the line integral that float32 barely resolves


def newton_shift(
    terms: Callable[[Array], Terms], start: Array, b: Array, mu: Array, steps: int, xp: Any
) -> Array:
    """The s that minimises D(start + s) - b s + μ s² / 2, for each ray.

    One step counts negative curvature as none. More steps are each bounded, and bisect if they
    would leave the bracket. `xp` is the module of the arrays, which all have one shape.
    """
    mu = xp.maximum(mu, LEAST_PENALTY)
    if steps == 1:
        _, slope, curvature = terms(start)
        return ((b - slope) / (xp.maximum(curvature, 0) + mu)).clip(-LONGEST_SHIFT, LONGEST_SHIFT)
    shift = 0 * start
    low, high = shift - FARTHEST, shift + FARTHEST
    for step in range(steps):
        _, slope, curvature = terms(start + shift)
        slope = slope - b + mu * shift
        low, high = xp.where(slope < 0, shift, low), xp.where(slope > 0, shift, high)
        newton = -slope / xp.maximum(curvature + mu, LEAST_CURVATURE * mu)
        trial = shift + newton.clip(-1 - step, 1 + step)
        trial = xp.where(xp.minimum(trial - low, high - trial) < 0, (low + high) / 2, trial)
        moved, shift = float(xp.abs(trial - shift).max()), trial
        if moved <= SETTLED:
            break
    return shift
