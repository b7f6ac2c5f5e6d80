"""Scan files: one reader for each format, and what is done alike for all of them."""

from .api import read_scan
from .file import ScanFile
from .reader import Reader

__all__ = ["Reader", "ScanFile", "read_scan"]
