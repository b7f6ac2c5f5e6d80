"""What a real scan adds to the model, fitted to its own readings.

The mean of the reading at view v and pixel j is

    ȳ = flat_j · beam_v · shape_j · ring_jv · exp(-[A x]_vj),

and its weight is 1, or 0 for an outlier or a lost frame. A has the centre and the roll. Each file
fits one of these unknowns, and pipeline.py runs them in order. No reading is ever changed.
"""

from ..compat.finder import keep_moved_names
from .model import Corrections, Readings, ScanReadings
from .pipeline import Choices, correct

keep_moved_names(__name__)

__all__ = ["Choices", "Corrections", "Readings", "ScanReadings", "correct", "corrected"]
