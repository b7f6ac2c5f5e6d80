"""Shifted Poisson, the pre-log baseline."""

from .base import Likelihood


class ShiftedPoisson(Likelihood):
    """D = (ȳ + σ²) - max(z + σ², 0) log(ȳ + σ²)."""

    name = "sp"
