"""The one way from raw readings to a `Model`, for a file and for a scan in memory alike."""

from .fit import FitOptions, fit_model
from .fitted import Fitted
from .in_memory import corrected

__all__ = ["FitOptions", "Fitted", "corrected", "fit_model"]
