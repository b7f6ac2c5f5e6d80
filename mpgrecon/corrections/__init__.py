"""What a real scan adds to the model, fitted to its own readings.

The mean of the reading at view v and pixel j is

    ȳ = flat_j · level_v · shape_vj · gain_vj · exp(-(1 + scale_j) [A x]_vj) + offset_j,

and its weight is 1, or 0 for an outlier or a lost frame. A has the centre and the roll. Each fit
alternates a cheap image with a step on some of these terms, and pipeline.py runs the fits in order.
"""

from ..compat.finder import keep_moved_names
from .model import Corrections, Readings, ScanReadings
from .pipeline import Choices, correct

keep_moved_names(__name__)

__all__ = ["Choices", "Corrections", "Readings", "ScanReadings", "correct", "corrected"]
