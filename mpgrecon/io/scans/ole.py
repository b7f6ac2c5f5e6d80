"""The streams of Zeiss Xradia's files, which are OLE containers."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...geometry import check_scan_size
from .pages import Container, Extent, Page

TYPES = {3: "u1", 5: "<u2", 10: "<f4"}  # by DataType
IN_FOLDER = 100  # images


class Streams:
    """An open file. The names of its streams may be in any letter case."""

    def __init__(self, path: Path) -> None:
        import olefile

        self.path, self.file = path, olefile.OleFileIO(str(path))
        self._fat = np.asarray(self.file.fat, np.int64)
        # The last sector of each run. The table's own sectors cut every large frame in pieces.
        self._ends = np.flatnonzero(self._fat != np.arange(1, len(self._fat) + 1))

    def __enter__(self) -> "Streams":
        return self

    def __exit__(self, *failure: object) -> None:
        self.file.close()

    def __contains__(self, name: str) -> bool:
        return self.file.exists(name)

    def data(self, name: str) -> bytes:
        """A whole stream."""
        if name not in self:
            raise ValueError(f"it has no {name}")
        return self.file.openstream(name).read()

    def whole(self, name: str) -> int:
        """A stream's first whole number."""
        return int(np.frombuffer(self.data(name), "<u4", 1)[0])

    def numbers(self, name: str, count: int) -> np.ndarray:
        """A stream's first floating-point numbers."""
        data = self.data(name)
        if len(data) < 4 * count:
            raise ValueError(f"its {name} has {len(data) // 4} values for {count} frames")
        with np.errstate(invalid="ignore"):
            return np.frombuffer(data, "<f4", count).astype(np.float64)

    def views(self) -> list[Page]:
        """The frames that were taken. A scan that was stopped has fewer than it planned."""
        planned, taken = "ImageInfo/NoOfImages", "ImageInfo/ImagesTaken"
        count = min(self.whole(planned), (taken in self and self.whole(taken)) or np.inf)
        check_scan_size(int(count), 1, 1)
        names = [f"ImageData{k // IN_FOLDER + 1}/Image{k + 1}" for k in range(int(count))]
        return self.pages(names, "ImageInfo/DataType")

    def pages(self, names: list[str], type_name: str) -> list[Page]:
        """The frames in some streams, whose type is in the stream `type_name`."""
        rows, columns = (self.whole(f"ImageInfo/Image{side}") for side in ("Height", "Width"))
        if (code := self.whole(type_name)) not in TYPES:
            raise InputError(
                f"{self.path} has {type_name} {code}", "export it as 16-bit or floating-point"
            )
        dtype, pages = np.dtype(TYPES[code]), []
        for number, name in enumerate(names):
            size = self.file.get_size(name) if name in self else 0
            if not size or size != rows * columns * dtype.itemsize:
                raise ValueError(f"its {name} is no frame of {rows} x {columns} pixels")
            is_small = size < self.file.minisectorcutoff  # it then lies within another stream
            extents = () if is_small else self._extents(name, size)
            pages.append(Page(self.path, number, (rows, columns), dtype, extents, name))
        if not pages:
            raise ValueError("it has no image")
        return pages

    def _extents(self, name: str, size: int) -> tuple[Extent, ...]:
        """olefile reads only whole streams, and a slab wants a few rows of each."""
        entry = self.file.root
        for part in name.lower().split("/"):
            entry = entry.kids_dict[part]
        sector, step, extents = entry.isectStart, self.file.sectorsize, []
        while size > 0:
            if sector >= len(self._fat):
                raise ValueError(f"its {name} breaks off")
            last = int(self._ends[np.searchsorted(self._ends, sector)])
            extents.append(((sector + 1) * step, min(size, (last + 1 - sector) * step)))
            sector, size = int(self._fat[last]), size - extents[-1][1]
        if max(map(sum, extents)) > self.path.stat().st_size:
            raise ValueError("it ends within its pixels")
        return tuple(extents)


class Xradia(Container):
    """A scan (.txrm) or a single frame (.xrm). They are stored bottom row first."""

    name, endings, top = "Zeiss file", (".txrm", ".xrm"), "last-row"

    def pages(self, path: Path) -> list[Page]:
        """As `Container.pages`."""
        with Streams(path) as streams:
            return streams.views()

    def opened(self, path: Path) -> AbstractContextManager[Any]:
        """Its `Streams`."""
        return Streams(path)

    def unpacked(self, file: Any, page: Page) -> np.ndarray:
        """As `Container.unpacked`."""
        return np.frombuffer(file.data(page.key), page.dtype).reshape(page.stored)
