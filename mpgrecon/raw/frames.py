"""Stacks of detector frames that are read a part at a time."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

BLOCK_VALUES = 1 << 21  # 8 MiB: few reads, and little memory beside the scan's own
# Threads that share a pass hold this while they read, so a reader need not be safe for threads.
ONE_READER = threading.RLock()


class Packing(NamedTuple):
    """A label for each frame and for each row. Those of one label can only be read together.

    With `on_threads`, several threads may read such parts at once.
    """

    frames: np.ndarray
    rows: np.ndarray
    on_threads: bool = False

    @classmethod
    def by_frame(cls, shape: tuple[int, int, int], on_threads: bool = False) -> "Packing":
        """The packing of frames which must each be read whole."""
        return cls(np.arange(shape[0]), np.zeros(shape[1], int), on_threads)


class Frames(ABC):
    """Frames in the detector's own units. Nothing is read before `read`."""

    @property
    @abstractmethod
    def name(self) -> str:
        """Where the frames are, as messages should say it."""

    @property
    @abstractmethod
    def dtype(self) -> np.dtype:
        """The stored type, whose range tells where whole numbers saturate."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int, int]:
        """(frames, rows, columns)."""

    @property
    def is_stored_by_row(self) -> bool:
        """Whether a row of all frames, a sinogram, is quicker to read than a frame."""
        return False

    @property
    def packing(self) -> Packing | None:
        """What must be unpacked together, as compressed frames must; None for plain rows."""
        return None

    @abstractmethod
    def select(self, which: Any) -> "Frames":
        """Some of the frames, by a slice, rising indices or a mask."""

    @abstractmethod
    def read(self, rows: range) -> np.ndarray:
        """Some rows of every frame, as a new float32 array (frames, rows, columns)."""

    def read_stored(self, rows: range) -> np.ndarray:
        """Like `read`, in `dtype`. Override it if float32 cannot hold every stored value."""
        return self.read(rows).astype(self.dtype)


class StoredFrames(Frames):
    """Frames that are read in their stored type, and only then made float32."""

    @abstractmethod
    def read_stored(self, rows: range) -> np.ndarray:
        """Some rows of every frame, as a new array (frames, rows, columns) of `dtype`."""

    def read(self, rows: range) -> np.ndarray:
        """The frames as float32."""
        with np.errstate(over="ignore"):
            return self.read_stored(rows).astype(np.float32, copy=False)


@dataclass(frozen=True, eq=False)
class ArrayFrames(Frames):
    """The frames of an array or a memory map, shape (frames, rows, columns).

    `label` is their `name`, and `numbers` are those selected; None is all.
    """

    array: np.ndarray
    label: str
    numbers: np.ndarray | None = None

    @property
    def name(self) -> str:
        """The label."""
        return self.label

    @property
    def dtype(self) -> np.dtype:
        """The array's type."""
        return self.array.dtype

    @property
    def shape(self) -> tuple[int, int, int]:
        """(selected frames, rows, columns)."""
        return len(self._numbers()), self.array.shape[1], self.array.shape[2]

    def select(self, which: Any) -> "ArrayFrames":
        """Some of the frames, without copying them."""
        return replace(self, numbers=self._numbers()[which])

    def read(self, rows: range) -> np.ndarray:
        """Some rows of every selected frame, as float32 (frames, rows, columns)."""
        return self.read_stored(rows).astype(np.float32, copy=False)

    def read_stored(self, rows: range) -> np.ndarray:
        """The frames in the array's type."""
        return self.array[self._numbers(), rows.start : rows.stop : rows.step]

    def _numbers(self) -> np.ndarray:
        return np.arange(len(self.array)) if self.numbers is None else self.numbers


def blocks(frames: Frames, rows: range, weight: int = 1) -> Iterator[tuple[slice, slice]]:
    """Runs of frames and of `rows` that are small, and that follow the order of storage.

    Each of `rows` stands for `weight` rows of the file.
    """
    count, columns = frames.shape[0], frames.shape[2] * weight
    tall = max(1, BLOCK_VALUES // (count * columns if frames.is_stored_by_row else columns))
    deep = max(1, BLOCK_VALUES // (min(tall, len(rows)) * columns))
    for first, row in in_stored_order(
        range(0, count, deep), range(0, len(rows), tall), frames.is_stored_by_row
    ):
        yield slice(first, first + deep), slice(row, row + tall)


def in_stored_order(frames: range, rows: range, by_row: bool) -> Iterator[tuple[int, int]]:
    """Each pair of a frame and a row, so that what is stored together is used together."""
    if by_row:
        return ((frame, row) for row in rows for frame in frames)
    return ((frame, row) for frame in frames for row in rows)
