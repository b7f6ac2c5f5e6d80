"""A scan as a reader gives it, in one form for every format: frames and a header."""

from .frames import ArrayFrames, Frames
from .header import Header
from .scan import RawScan
from .selection import Selection

__all__ = ["ArrayFrames", "Frames", "Header", "RawScan", "Selection"]
