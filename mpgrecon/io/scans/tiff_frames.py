"""Frames in TIFF files: one file each, or many pages in a file."""

import logging
import os
import shutil
import tempfile
import weakref
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, MpgreconError, reason_of
from ...geometry import check_scan_size
from ...raw import Frames

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
SPOOL_SHARE = 0.5  # of the temporary folder's free space


def is_tiff(path: Path) -> bool:
    """Whether the path is a file with TIFF's signature."""
    if not (path.is_file() and os.access(path, os.R_OK)):
        return False
    with open(path, "rb") as file:
        return file.read(4) in SIGNATURES


class Page(NamedTuple):
    """One image of a file. `offset` is where its plain pixels start; None if they are packed."""

    path: Path
    number: int
    shape: tuple[int, int]
    dtype: np.dtype
    offset: int | None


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
    """Keeps tifffile's log quiet, since cameras write many odd tags, and notes lost pages."""

    def __init__(self) -> None:
        super().__init__()
        self.errors: list[str] = []

    def filter(self, record: logging.LogRecord) -> bool:
        if "TiffPages" in (message := record.getMessage()):
            self.errors.append(message)
        return False


def pages_of(path: Path) -> list[Page]:
    """A file's images, without its thumbnails."""
    with opened(path) as file:
        found = []
        for number, page in enumerate(file.pages):
            if page.is_reduced and number:
                continue
            if len(page.shape) != 2 or page.dtype is None or page.dtype.kind not in "iuf":
                raise InputError(
                    f"{path} holds colours or no numbers", "give frames of grey values"
                )
            dtype = page.dtype.newbyteorder(file.byteorder)
            offset = page.dataoffsets[0] if page.is_final else None
            found.append(Page(path, number, page.shape, dtype, offset))
        first, size = found[0], found[0].dtype.itemsize * int(np.prod(found[0].shape))
        count = (file.imagej_metadata or {}).get("images", 1)
        if len(found) == 1 and first.offset and count > 1:  # past 4 GiB, ImageJ lists one page
            found = [first._replace(offset=first.offset + k * size) for k in range(count)]
        last = found[-1]
        if (
            last.offset
            and last.offset + last.dtype.itemsize * np.prod(last.shape) > file.filehandle.size
        ):
            raise ValueError("it ends within its pixels")
    return found


class _Spool:
    """Unpacked frames in a temporary file. A scan is read often, and a few rows at a time."""

    def __init__(self) -> None:
        self.offsets: dict[Page, int] = {}
        self.file: Any = None
        self.room = SPOOL_SHARE * shutil.disk_usage(tempfile.gettempdir()).free

    def keep(self, page: Page, image: np.ndarray) -> None:
        if image.nbytes > self.room:
            return
        try:
            if self.file is None:
                self.file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (closed with us)
                weakref.finalize(self, self.file.close)
            offset = self.file.seek(0, os.SEEK_END)
            if self.file.write(image.astype(page.dtype).tobytes()) == image.nbytes:
                self.offsets[page], self.room = offset, self.room - image.nbytes
        except OSError:
            self.room = 0


@dataclass(frozen=True, eq=False)
class TiffFrames(Frames):
    """The `numbers` of some `pages`, which all have one size and type. `label` is their name."""

    pages: list[Page]
    label: str
    numbers: np.ndarray
    spool: _Spool = field(default_factory=_Spool)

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

    def select(self, which: Any) -> "TiffFrames":
        """Some of the frames, still unread."""
        return replace(self, numbers=self.numbers[which])

    def read(self, rows: range) -> np.ndarray:
        """Some rows of every selected frame, as float32 (frames, rows, columns)."""
        with np.errstate(over="ignore"):
            return self.read_stored(rows).astype(np.float32, copy=False)

    def read_stored(self, rows: range) -> np.ndarray:
        """The same in the stored type."""
        frames = np.empty((len(self.numbers), len(rows), self.shape[2]), self.dtype)
        pages = [self.pages[number] for number in self.numbers]
        for path, places in groupby(range(len(pages)), lambda place: pages[place].path):
            with ExitStack() as stack:
                plain, packed = stack.enter_context(open(path, "rb")), None
                for place in places:
                    page = pages[place]
                    if page.offset is not None:
                        frames[place] = _rows_at(plain, page.offset, page, rows)
                    elif page in self.spool.offsets:
                        frames[place] = _rows_at(
                            self.spool.file, self.spool.offsets[page], page, rows
                        )
                    else:
                        packed = packed or stack.enter_context(opened(path))
                        image = packed.pages[page.number].asarray(maxworkers=1)
                        self.spool.keep(page, image)
                        frames[place] = image[rows.start : rows.stop : rows.step]
        return frames


def _rows_at(file: Any, offset: int, page: Page, rows: range) -> np.ndarray:
    line, count = page.shape[1] * page.dtype.itemsize, rows[-1] + 1 - rows.start
    data = os.pread(file.fileno(), count * line, offset + rows.start * line)
    if len(data) < count * line:
        raise InputError(f"{page.path} ends within its pixels", "copy it again")
    return np.frombuffer(data, page.dtype).reshape(count, -1)[:: rows.step]
