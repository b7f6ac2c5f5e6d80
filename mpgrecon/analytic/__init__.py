"""Filtered backprojection for every geometry."""

from .fbp import filtered_backprojection
from .line_integrals import line_integrals

__all__ = ["filtered_backprojection", "line_integrals"]
