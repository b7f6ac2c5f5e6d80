"""Scans of known objects, and measured scans at a lower dose."""

from .anatomy import Body, Implant, expose_body
from .clinical import Protocol, clinical_scan
from .flaws import Measurement, flawed_exposure, measure
from .lesions import WithLesions
from .phantoms import insert_rois
from .presets import coarsened, preset
from .scanning import Exposure, expose, simulate
from .thinning import lower_dose
from .tube import Tube

__all__ = [
    "Body",
    "Exposure",
    "Implant",
    "Measurement",
    "Protocol",
    "Tube",
    "WithLesions",
    "clinical_scan",
    "coarsened",
    "expose",
    "expose_body",
    "flawed_exposure",
    "insert_rois",
    "lower_dose",
    "measure",
    "preset",
    "simulate",
]
