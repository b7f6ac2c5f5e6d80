"""Penalised weighted least squares, the post-log baseline."""

from ..backend import Array
from .base import Likelihood


class Pwls(Likelihood):
    """D = w (u - p)² / 2, with m = max(z, ε), p = log(I0 / m) and w = m² / (m + σ²)."""

    name = "pwls"
    uses_epsilon = True

    def information(self, mean: Array, counts: Array) -> Array:
        """The weight w, which depends on the readings alone."""
        return super().information(self.backend.xp.fmax(counts, self.epsilon), counts)
