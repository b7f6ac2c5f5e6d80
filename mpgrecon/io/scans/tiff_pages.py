"""Frames in TIFF files: one file each, or many pages in a file."""

import json
import logging
import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...geometry import check_scan_size
from ..provenance import from_description
from ..tiff_orientation import orientation_of
from .pages import Container, Page

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def is_tiff(path: Path) -> bool:
    """Whether the path is a file with TIFF's signature."""
    if not (path.is_file() and os.access(path, os.R_OK)):
        return False
    with open(path, "rb") as file:
        return file.read(4) in SIGNATURES


class TiffPages(Container):
    """One frame in a file, or many."""

    name, endings = "TIFF", (".tif", ".tiff")

    def pages(self, path: Path) -> list[Page]:
        """As `Container.pages`."""
        with self.opened(path) as file:
            return _pages(file, path)

    @contextmanager
    def opened(self, path: Path) -> Iterator[Any]:
        """A `tifffile.TiffFile`."""
        import tifffile

        complaints = _Complaints()
        tifffile.logger().addFilter(complaints)
        try:
            with tifffile.TiffFile(path) as file:
                yield file
            if complaints.errors:  # such as a chain of pages that breaks off
                raise ValueError(complaints.errors[0])
        finally:
            tifffile.logger().removeFilter(complaints)

    def unpacked(self, file: Any, page: Page) -> np.ndarray:
        """Straight from its directory, since `file.pages` would walk through all before it."""
        import tifffile

        file.filehandle.seek(page.key)
        return tifffile.TiffPage(file, page.number).asarray(maxworkers=1)

    def is_our_volume(self, path: Path) -> bool:
        """As `Container.is_our_volume`."""
        with suppress(InputError), self.blamed(path), self.opened(path) as file:
            return bool(from_description((file.imagej_metadata or {}).get("Info")))
        return False

    def may_be_raw(self, path: Path) -> bool:
        """Whether it has whole numbers, as a camera's files do, and is not ours."""
        with self.blamed(path), self.opened(path) as file:
            dtype = file.pages.first.dtype
        return dtype is not None and dtype.kind in "iu" and not self.is_our_volume(path)


class _Complaints(logging.Filter):
    """Keeps tifffile's log quiet, since cameras write many odd tags, and notes lost pages.

    It leaves other threads' complaints to their own filters.
    """

    def __init__(self) -> None:
        super().__init__()
        self.errors: list[str] = []
        self.thread = threading.get_ident()

    def filter(self, record: logging.LogRecord) -> bool:
        if record.thread != self.thread:
            return True
        if "TiffPages" in (message := record.getMessage()):
            self.errors.append(message)
        return False


def _pages(file: Any, path: Path) -> list[Page]:
    found: list[Page] = []
    for number, page in enumerate(file.pages):
        if page.is_reduced and number:
            continue
        if len(page.shape) != 2 or page.dtype is None or page.dtype.kind not in "iuf":
            raise InputError(f"{path} holds colours or no numbers", "give frames of grey values")
        dtype, count = page.dtype.newbyteorder(file.byteorder), _frames_behind(page, file)
        offset, size = page.dataoffsets[0] if page.is_final else None, page.nbytes
        if count > 1 and offset is None:
            raise ValueError(f"it has one packed page for {count} frames")
        if offset and offset + count * size > file.filehandle.size:
            raise ValueError("it ends within its pixels")
        check_scan_size(len(found) + count, 1, 1)
        for k in range(count):
            extents = () if offset is None else ((offset + k * size, size),)
            found.append(
                Page(path, number, page.shape, dtype, extents, page.offset, orientation_of(page))
            )
    if not found:
        raise ValueError("it has no image")
    return found


def _frames_behind(page: Any, file: Any) -> int:
    """ImageJ past 4 GiB, MetaMorph and tifffile may store a whole stack behind one directory."""
    if page.is_stk:
        return file.stk_metadata["NumberPlanes"]
    if page.is_imagej and not file.pages.is_multipage:
        return max(1, file.imagej_metadata.get("images", 1))
    with suppress(ValueError, TypeError, KeyError):
        described = json.loads(page.shaped_description)
        if described.get("truncated") or not file.pages.is_multipage:
            return max(1, math.prod(described["shape"]) // page.size)
    return 1
