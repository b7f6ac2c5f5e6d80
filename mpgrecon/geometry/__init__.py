"""Where the source and the detector stand in each view. docs/files.md has the conventions."""

from ..compat.finder import keep_moved_names
from .geometry import Geometry
from .scanner import check_scan_size

keep_moved_names(__name__)
__all__ = ["Geometry", "check_scan_size"]
