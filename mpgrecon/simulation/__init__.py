"""Scans of known objects."""

from .flaws import Measurement, flawed_exposure, measure
from .presets import coarsened, preset
from .scanning import Exposure, expose, simulate

__all__ = [
    "Exposure",
    "Measurement",
    "coarsened",
    "expose",
    "flawed_exposure",
    "measure",
    "preset",
    "simulate",
]
