"""Scans of known objects."""

from .presets import coarsened, preset
from .scanning import Exposure, expose, simulate

__all__ = ["Exposure", "coarsened", "expose", "preset", "simulate"]
