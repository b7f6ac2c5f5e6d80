"""The one place that turns settings into a run."""

from ..compat.finder import keep_moved_names
from .api import reconstruct
from .iterative import Restore, Resume
from .observer import Observer, SolverSnapshot
from .problem import Problem
from .run import Reconstruction

keep_moved_names(__name__)

__all__ = [
    "Observer",
    "Problem",
    "Reconstruction",
    "Restore",
    "Resume",
    "SolverSnapshot",
    "reconstruct",
]
