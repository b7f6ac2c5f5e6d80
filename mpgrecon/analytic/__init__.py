"""Filtered backprojection for every geometry."""

from .fbp import filtered_backprojection
from .gridrec import gridrec
from .line_integrals import line_integrals

__all__ = ["filtered_backprojection", "gridrec", "line_integrals"]
