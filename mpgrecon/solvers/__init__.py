"""One ADMM for every likelihood and prior, with three ways to take its x-step."""

from .admm import Admm, Record, State
from .conjugate_gradient import ConjugateGradientStep
from .linearised import LinearisedStep
from .rays import Rays

__all__ = ["Admm", "ConjugateGradientStep", "LinearisedStep", "Rays", "Record", "State"]
