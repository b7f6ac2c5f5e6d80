"""The true likelihood of Poisson counts plus Gaussian noise."""

from .base import Likelihood


class Exact(Likelihood):
    """D = -log Σ_k Poisson(k; ȳ) Normal(z - k; σ²).

    Evaluated by a saddle point from σ = 3 up, by a truncated sum below that, and as plain
    Poisson, ȳ - z + z log(z / ȳ), below σ = 0.01.
    """

    name = "exact"
