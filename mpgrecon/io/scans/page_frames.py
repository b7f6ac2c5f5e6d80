"""Frames in image files: one file each, or many pages in a file."""

from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...geometry import check_scan_size
from ...raw.frames import Packing, StoredFrames
from ..paths import reading
from ..tiff_orientation import oriented
from .containers import container_of, pages_of
from .pages import Page


@dataclass(frozen=True, eq=False)
class PageFrames(StoredFrames):
    """The `numbers` of some `pages`, which all have one size and type. `label` is their name."""

    pages: list[Page]
    label: str
    numbers: np.ndarray

    @classmethod
    def of(cls, paths: list[Path], label: str) -> "PageFrames":
        """Every page of the files, in order."""
        return cls.of_pages([page for path in paths for page in pages_of(path)], label)

    @classmethod
    def of_pages(cls, pages: list[Page], label: str) -> "PageFrames":
        """A page that differs from most is refused by name."""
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
        """Frame by frame, or file by file, if any page is compressed or turned."""
        if all(page.is_plain for page in self.pages):
            return None
        packing = Packing.by_frame(self.shape, on_threads=True)
        if container_of(self.pages[0].path).is_one_stream:
            files = np.cumsum([page.number == 0 for page in self.pages])
            return packing._replace(frames=files[self.numbers])
        return packing

    def select(self, which: Any) -> "PageFrames":
        """Some of the frames, still unread."""
        return replace(self, numbers=self.numbers[which])

    def read_stored(self, rows: range) -> np.ndarray:
        """Some rows of every selected frame, in the stored type."""
        frames = np.empty((len(self.numbers), len(rows), self.shape[2]), self.dtype)
        pages = [self.pages[number] for number in self.numbers]
        for path, places in groupby(range(len(pages)), lambda place: pages[place].path):
            container = container_of(path)
            with reading(path), open(path, "rb", buffering=0) as plain, ExitStack() as stack:
                packed = None
                for place in places:
                    page = pages[place]
                    if page.is_plain:
                        frames[place] = page.rows(plain, rows)
                        continue
                    if page.extents:
                        image = page.rows(plain, range(page.stored[0]))
                    else:
                        if packed is None:
                            stack.enter_context(container.blamed(path))
                            packed = stack.enter_context(container.opened(path))
                        image = container.unpacked(packed, page)
                    frames[place] = oriented(image, page.orientation)[
                        rows.start : rows.stop : rows.step
                    ]
        return frames
