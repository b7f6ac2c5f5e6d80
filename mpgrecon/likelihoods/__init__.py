"""Data terms: one small class for each model of the readings."""

from .base import Likelihood
from .exact import Exact
from .mpg import MixedPoissonGaussian
from .pwls import Pwls
from .shifted_poisson import ShiftedPoisson

LIKELIHOODS: dict[str, type[Likelihood]] = {
    kind.name: kind for kind in (Pwls, ShiftedPoisson, MixedPoissonGaussian, Exact)
}

__all__ = ["LIKELIHOODS", "Likelihood"]
