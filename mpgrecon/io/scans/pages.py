"""Where in a file a frame lies, and what a kind of file must offer for its frames to be read."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, MpgreconError, reason_of
from ...geometry import check_scan_size
from ..tiff_orientation import TRANSPOSED

Extent = tuple[int, int]  # the first byte, and how many


class Page(NamedTuple):
    """One image of a file. Its plain pixels fill the `extents`, in order.

    Packed pixels have none, and their container finds them by its own `key`. `stored` is their
    shape in the file, and `shape` that after the turn which TIFF's `orientation` asks for.
    """

    path: Path
    number: int
    stored: tuple[int, int]
    dtype: np.dtype
    extents: tuple[Extent, ...] = ()
    key: Any = None
    orientation: int = 1

    @property
    def shape(self) -> tuple[int, int]:
        """(rows, columns)."""
        return self.stored[::-1] if self.orientation in TRANSPOSED else self.stored

    @property
    def is_plain(self) -> bool:
        """Whether any row can be read alone."""
        return bool(self.extents) and self.orientation == 1

    def rows(self, file: Any, rows: range) -> np.ndarray:
        """Some of the stored rows, from its file as `open` gave it."""
        if rows.step > 1:
            return np.concatenate([self.rows(file, range(row, row + 1)) for row in rows])
        line = self.stored[1] * self.dtype.itemsize
        start, end, parts = rows.start * line, rows.stop * line, []
        for offset, size in self.extents:
            if start < size and end > 0:
                first = max(start, 0)
                parts.append(os.pread(file.fileno(), min(end, size) - first, offset + first))
            start, end = start - size, end - size
        if len(data := b"".join(parts)) < len(rows) * line:
            raise InputError(f"{self.path} ends within its pixels", "copy it again")
        return np.frombuffer(data, self.dtype).reshape(len(rows), -1)


class Container(ABC):
    """A kind of file that holds frames. Its methods may fail in any way, within `blamed`."""

    name: str
    endings: tuple[str, ...]
    top = "first-row"
    """Where such files usually have the top of the detector, as for --up."""
    is_one_stream = False
    """Whether a file's packed frames can only be unpacked all together."""

    @abstractmethod
    def pages(self, path: Path) -> list[Page]:
        """A file's frames, from its header alone."""

    def opened(self, path: Path) -> AbstractContextManager[Any]:
        """What `unpacked` reads from."""
        return nullcontext(path)

    def unpacked(self, file: Any, page: Page) -> np.ndarray:
        """The stored pixels of a page that has no extents."""
        raise NotImplementedError

    def is_our_volume(self, path: Path) -> bool:
        """Whether `recon` wrote the file."""
        return False

    def may_be_raw(self, path: Path) -> bool:
        """Whether the file may be a measurement."""
        return not self.is_our_volume(path)

    @contextmanager
    def blamed(self, path: Path) -> Iterator[None]:
        """Turns any failure into one line that names the file."""
        try:
            yield
        except (MpgreconError, MemoryError):
            raise
        except Exception as error:  # each library and codec has kinds of its own
            cause = f"{path} is damaged or no {self.name} ({reason_of(error, 120)})"
            raise InputError(cause, "copy it again") from None


def stack_of(
    path: Path, shape: tuple[int, ...], dtype: Any, offset: int | None = None
) -> list[Page]:
    """The pages of an array (frames, rows, columns) or (rows, columns).

    With an `offset`, its plain pixels start at that byte.
    """
    dtype = np.dtype(dtype)
    if dtype.kind not in "iuf" or len(shape) not in (2, 3):
        raise InputError(
            f"{path} holds {' x '.join(map(str, shape))} values of {dtype}",
            "give frames of grey values, as an array of two or three axes",
        )
    count, rows, columns = map(int, (1, *shape)[-3:])
    if min(count, rows, columns) < 1:
        raise ValueError("it has no image")
    check_scan_size(count, 1, columns)
    size = rows * columns * dtype.itemsize
    if offset is None:
        return [Page(path, number, (rows, columns), dtype) for number in range(count)]
    if not 0 <= offset <= path.stat().st_size - count * size:
        raise ValueError("it ends within its pixels")
    return [
        Page(path, number, (rows, columns), dtype, ((offset + number * size, size),))
        for number in range(count)
    ]
