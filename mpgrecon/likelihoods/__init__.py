"""Data terms: one small class for each model of the readings."""

from ..registry import LIKELIHOODS
from .base import Likelihood
from .exact import Exact
from .mpg import MixedPoissonGaussian
from .pwls import Pwls
from .shifted_poisson import ShiftedPoisson

__all__ = ["LIKELIHOODS", "Exact", "Likelihood", "MixedPoissonGaussian", "Pwls", "ShiftedPoisson"]
