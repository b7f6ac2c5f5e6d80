"""Volumes in any of our formats, with one file for each."""

from .api import (
    is_series,
    read_volume,
    store_volume,
    volume_files,
    warn_of_missing_scale,
    write_volume,
)

__all__ = [
    "is_series",
    "read_volume",
    "store_volume",
    "volume_files",
    "warn_of_missing_scale",
    "write_volume",
]
