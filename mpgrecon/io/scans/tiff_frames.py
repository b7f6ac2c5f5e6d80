"""Frames in TIFF files: one file each, or many pages in a file."""

import json
import logging
import math
import os
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, MpgreconError, reason_of
from ...geometry import check_scan_size
from ...raw.frames import Packing, StoredFrames
from ..paths import reading
from ..provenance import from_description
from ..tiff_orientation import TRANSPOSED, orientation_of, oriented

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def is_tiff(path: Path) -> bool:
    """Whether the path is a file with TIFF's signature."""
    if not (path.is_file() and os.access(path, os.R_OK)):
        return False
    with open(path, "rb") as file:
        return file.read(4) in SIGNATURES


class Page(NamedTuple):
    """One image of a file, whose `directory` and plain pixels start at so many bytes.

    `offset` is None if the pixels are packed. `stored` is their shape in the file, and `shape`
    that after the turn which the Orientation tag asks for.
    """

    path: Path
    number: int
    stored: tuple[int, int]
    dtype: np.dtype
    offset: int | None
    directory: int
    orientation: int

    @property
    def shape(self) -> tuple[int, int]:
        """(rows, columns)."""
        return self.stored[::-1] if self.orientation in TRANSPOSED else self.stored

    @property
    def is_plain(self) -> bool:
        """Whether any row can be read alone."""
        return self.offset is not None and self.orientation == 1


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """A `tifffile.TiffFile`, whose failures become one line that names the file."""
    import tifffile

    complaints = _Complaints()
    tifffile.logger().addFilter(complaints)
    try:
        with tifffile.TiffFile(path) as file:
            yield file
        if complaints.errors:  # such as a chain of pages that breaks off
            raise ValueError(complaints.errors[0])
    except (MpgreconError, MemoryError):
        raise
    except Exception as error:  # tifffile and each codec have kinds of their own
        reason = reason_of(error, 120)
        raise InputError(f"{path} is damaged or no TIFF ({reason})", "copy it again") from None
    finally:
        tifffile.logger().removeFilter(complaints)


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


def is_our_volume(path: Path) -> bool:
    """Whether `recon` wrote the file."""
    with suppress(InputError), opened(path) as file:
        return bool(from_description((file.imagej_metadata or {}).get("Info")))
    return False


def pages_of(path: Path) -> list[Page]:
    """A file's images, without its thumbnails."""
    with opened(path) as file:
        found: list[Page] = []
        for number, page in enumerate(file.pages):
            if page.is_reduced and number:
                continue
            if len(page.shape) != 2 or page.dtype is None or page.dtype.kind not in "iuf":
                raise InputError(
                    f"{path} holds colours or no numbers", "give frames of grey values"
                )
            dtype, count = page.dtype.newbyteorder(file.byteorder), _frames_behind(page, file)
            offset = page.dataoffsets[0] if page.is_final else None
            if count > 1 and offset is None:
                raise ValueError(f"it has one packed page for {count} frames")
            if offset and offset + count * page.nbytes > file.filehandle.size:
                raise ValueError("it ends within its pixels")
            check_scan_size(len(found) + count, 1, 1)
            found += [
                Page(
                    path,
                    number,
                    page.shape,
                    dtype,
                    offset and offset + k * page.nbytes,
                    page.offset,
                    orientation_of(page),
                )
                for k in range(count)
            ]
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


@dataclass(frozen=True, eq=False)
class TiffFrames(StoredFrames):
    """The `numbers` of some `pages`, which all have one size and type. `label` is their name."""

    pages: list[Page]
    label: str
    numbers: np.ndarray

    @classmethod
    def of(cls, paths: list[Path], label: str) -> "TiffFrames":
        """Every page of the files, in order. One that differs from most is refused by name."""
        pages = [page for path in paths for page in pages_of(path)]
        kinds = [(page.shape, page.dtype.newbyteorder("=")) for page in pages]
        usual = Counter(kinds).most_common(1)[0][0]
        for page, kind in zip(pages, kinds, strict=True):
            if kind != usual:
                place = f"page {page.number + 1} of {page.path}" if page.number else page.path
                raise InputError(
                    "{} has {} x {} pixels of {}, and the other frames {} x {} of {}".format(
                        place, *kind[0], kind[1], *usual[0], usual[1]
                    ),
                    "replace it, or name the frames by a pattern",
                )
        check_scan_size(len(pages), 1, usual[0][1])
        return cls(pages, label, np.arange(len(pages)))

    @property
    def name(self) -> str:
        """The label."""
        return self.label

    @property
    def dtype(self) -> np.dtype:
        """The stored type, in this machine's byte order."""
        return self.pages[0].dtype.newbyteorder("=")

    @property
    def shape(self) -> tuple[int, int, int]:
        """(selected frames, rows, columns)."""
        return len(self.numbers), *self.pages[0].shape

    @property
    def packing(self) -> Packing | None:
        """Frame by frame, if any page is compressed or turned."""
        is_plain = all(page.is_plain for page in self.pages)
        return None if is_plain else Packing.by_frame(self.shape, on_threads=True)

    def select(self, which: Any) -> "TiffFrames":
        """Some of the frames, still unread."""
        return replace(self, numbers=self.numbers[which])

    def read_stored(self, rows: range) -> np.ndarray:
        """Some rows of every selected frame, in the stored type."""
        frames = np.empty((len(self.numbers), len(rows), self.shape[2]), self.dtype)
        pages = [self.pages[number] for number in self.numbers]
        for path, places in groupby(range(len(pages)), lambda place: pages[place].path):
            with reading(path), ExitStack() as stack:
                plain, packed = stack.enter_context(open(path, "rb", buffering=0)), None
                for place in places:
                    page = pages[place]
                    if page.offset is None:
                        packed = packed or stack.enter_context(opened(path))
                        image = _unpacked(packed, page)
                    elif page.is_plain:
                        frames[place] = _rows_at(plain, page.offset, page, rows)
                        continue
                    else:
                        image = _rows_at(plain, page.offset, page, range(page.stored[0]))
                    frames[place] = oriented(image, page.orientation)[
                        rows.start : rows.stop : rows.step
                    ]
        return frames


def _unpacked(file: Any, page: Page) -> np.ndarray:
    """Straight from its directory, since `file.pages` would walk through all before it."""
    import tifffile

    file.filehandle.seek(page.directory)
    return tifffile.TiffPage(file, page.number).asarray(maxworkers=1)


def _rows_at(file: Any, offset: int, page: Page, rows: range) -> np.ndarray:
    if rows.step > 1:
        return np.concatenate([_rows_at(file, offset, page, range(row, row + 1)) for row in rows])
    line, count = page.stored[1] * page.dtype.itemsize, len(rows)
    data = os.pread(file.fileno(), count * line, offset + rows.start * line)
    if len(data) < count * line:
        raise InputError(f"{page.path} ends within its pixels", "copy it again")
    return np.frombuffer(data, page.dtype).reshape(count, -1)
