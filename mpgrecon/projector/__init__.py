"""The system matrix A, and the region that its rays cross."""

from .operator import Projector, from_columns, to_columns
from .region import Bounds, Region

__all__ = ["Bounds", "Projector", "Region", "from_columns", "to_columns"]
