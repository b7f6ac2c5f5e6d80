"""Scans of known objects, and measured scans at a lower dose."""

from .flaws import Measurement, flawed_exposure, measure
from .presets import coarsened, preset
from .scanning import Exposure, expose, simulate
from .thinning import lower_dose

__all__ = [
    "Exposure",
    "Measurement",
    "coarsened",
    "expose",
    "flawed_exposure",
    "lower_dose",
    "measure",
    "preset",
    "simulate",
]
