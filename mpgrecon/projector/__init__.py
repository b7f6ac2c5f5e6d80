"""The system matrix A, and the region that its rays cross."""

from .factory import make_operator
from .operator import Projector
from .protocol import Operator, from_columns, to_columns
from .region import Bounds, Region

__all__ = [
    "Bounds",
    "Operator",
    "Projector",
    "Region",
    "from_columns",
    "make_operator",
    "to_columns",
]
