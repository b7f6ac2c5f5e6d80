"""Frames that are made from others as they are read."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .frames import Frames, Packing

BRIGHTEST = -60.0  # a line integral whose transmission still fits float32


@dataclass(frozen=True, eq=False)
class _Derived(Frames):
    source: Frames

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def dtype(self) -> np.dtype:
        return self.source.dtype

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.source.shape

    @property
    def is_stored_by_row(self) -> bool:
        return self.source.is_stored_by_row

    @property
    def packing(self) -> Packing | None:
        return self.source.packing

    def select(self, which: Any) -> Self:
        return replace(self, source=self.source.select(which))


@dataclass(frozen=True, eq=False)
class Unlogged(_Derived):
    """The transmissions exp(-p) of frames that hold line integrals p."""

    @property
    def dtype(self) -> np.dtype:
        """float32, whatever held p."""
        return np.dtype(np.float32)

    def read(self, rows: range) -> np.ndarray:
        """Some rows of every frame. An infinite p is a reading of zero, and NaN stays NaN."""
        return np.exp(-self.source.read(rows).clip(BRIGHTEST))


@dataclass(frozen=True, eq=False)
class Cropped(_Derived):
    """Some neighbouring `columns` of frames."""

    columns: range

    @property
    def shape(self) -> tuple[int, int, int]:
        """(frames, rows, the kept columns)."""
        return *self.source.shape[:2], len(self.columns)

    def read(self, rows: range) -> np.ndarray:
        """Some rows of every frame, as float32."""
        return self._kept(self.source.read(rows))

    def read_stored(self, rows: range) -> np.ndarray:
        """The frames in the stored type."""
        return self._kept(self.source.read_stored(rows))

    def _kept(self, frames: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(frames[..., self.columns.start : self.columns.stop])


@dataclass(frozen=True, eq=False)
class Sinograms(_Derived):
    """The frames `numbers`, or all, of a source whose own frames are each one row of every view."""

    numbers: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        """(selected views, rows, columns)."""
        return len(self._views()), self.source.shape[0], self.source.shape[2]

    @property
    def is_stored_by_row(self) -> bool:
        """Always."""
        return True

    @property
    def packing(self) -> Packing | None:
        """The source's, with the rows for the frames."""
        own = self.source.packing
        return own and own._replace(frames=own.rows[self._views()], rows=own.frames)

    def select(self, which: Any) -> Self:
        """Some of the views."""
        return replace(self, numbers=self._views()[which])

    def read(self, rows: range) -> np.ndarray:
        """Some rows of every view, as float32."""
        return self.read_stored(rows).astype(np.float32, order="C")

    def read_stored(self, rows: range) -> np.ndarray:
        """The frames in the stored type."""
        views = self._views()
        between = range(views.min(), views.max() + 1)
        frames = np.empty((len(views), len(rows), self.shape[2]), self.dtype)
        for place, row in enumerate(rows):
            frames[:, place] = self.source.select([row]).read_stored(between)[0, views - between[0]]
        return frames

    def _views(self) -> np.ndarray:
        return np.arange(self.source.shape[1]) if self.numbers is None else self.numbers


@dataclass(frozen=True, eq=False)
class Turned(_Derived):
    """Frames with rows and columns swapped if `transposed`, and then their rows `reversed`.

    If `mirrored`, their columns are then reversed too.
    """

    transposed: bool = False
    reversed: bool = False
    mirrored: bool = False

    @property
    def shape(self) -> tuple[int, int, int]:
        """(frames, rows, columns), after the turn."""
        count, rows, columns = self.source.shape
        return (count, columns, rows) if self.transposed else (count, rows, columns)

    @property
    def packing(self) -> Packing | None:
        """The source's, turned. A transposed row needs all of its frame."""
        if self.transposed:
            return Packing.by_frame(self.shape)
        own = self.source.packing
        return own._replace(rows=own.rows[::-1]) if own and self.reversed else own

    def read(self, rows: range) -> np.ndarray:
        """Some of the turned rows of every frame, as float32."""
        return self.read_stored(rows).astype(np.float32, order="C")

    def read_stored(self, rows: range) -> np.ndarray:
        """The frames in the stored type."""
        (count, height, width), source = self.shape, self.source
        if self.reversed:
            rows = range(height - 1 - rows[-1], height - rows[0], rows.step)
        if self.transposed:  # a frame at a time, since each is needed whole
            frames = np.empty((count, len(rows), width), self.dtype)
            for number, frame in enumerate(frames):
                frame[:] = source.select([number]).read_stored(range(width))[0].T[rows]
        else:
            frames = source.read_stored(rows)
        return frames[:, :: -1 if self.reversed else 1, :: -1 if self.mirrored else 1]
