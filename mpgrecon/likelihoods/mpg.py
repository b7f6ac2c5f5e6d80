"""The mixed Poisson-Gaussian model of Ding, Long, Zhang and Fessler."""

from .base import Likelihood

# With σ = 0, a zero reading would let D fall without bound as ȳ → 0. The variance of rounding
# to whole photons is the least that a Gaussian model of counts can claim, and bounds D.
LEAST_VARIANCE = 1 / 12


class MixedPoissonGaussian(Likelihood):
    """D = (z - ȳ)² / (2 (ȳ + σ²)) + log(ȳ + σ²) / 2. Readings are used as they are."""

    name = "mpg"

    @property
    def variance(self) -> float:
        """σ² in photons², and at least LEAST_VARIANCE."""
        return max(self.sigma**2, LEAST_VARIANCE)
