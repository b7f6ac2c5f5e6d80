"""Packed frames, unpacked once into a temporary file.

A scan is read several times, and a few rows at a time. Each of those reads would otherwise unpack
whole frames.
"""

import logging
import os
import shutil
import tempfile
import weakref
from collections import OrderedDict
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import IO, Any

import numpy as np

from ..backend import workers
from .frames import Frames, Packing, StoredFrames

log = logging.getLogger(__name__)
ROOM = 0.5  # of the temporary folder's free space
LEAST_TILE = 1 << 18  # values; smaller frames are unpacked several at a time
MOST_SHARED = 8  # frames in a tile, past which each thread would take too much memory for its own


def spooled(frames: Frames, rows: range, numbers: np.ndarray | None = None) -> Frames:
    """Frames that unpack some `rows` of the frames `numbers`, or of all, only once."""
    if (packing := frames.packing) is None:
        return frames
    every = np.arange(frames.shape[0])
    return Spooled(_Spool(frames, packing, every if numbers is None else numbers, rows), every)


class _Spool:
    """Tiles of a run of frames and a band of rows, each in a slot of the file.

    When the slots run out, the tile that has waited longest gives up its own.
    """

    def __init__(self, source: Frames, packing: Packing, numbers: np.ndarray, rows: range) -> None:
        self.source, self.rows = source, rows
        tops = rows.start + np.flatnonzero(np.diff(packing.rows[rows])) + 1
        self.bands = [range(*ends) for ends in pairwise([rows.start, *tops.tolist(), rows.stop])]
        line = max(map(len, self.bands)) * source.shape[2]
        labels = np.unique(packing.frames[numbers], return_inverse=True)[1]
        labels //= max(1, LEAST_TILE // (line * int(np.bincount(labels).max())))
        self.runs = np.split(numbers, np.flatnonzero(np.diff(labels)) + 1)
        self.run_of = np.full(source.shape[0], -1)
        self.run_of[numbers] = np.repeat(np.arange(len(self.runs)), list(map(len, self.runs)))
        self.tile_bytes = line * max(map(len, self.runs)) * source.dtype.itemsize
        usual = max(LEAST_TILE, source.shape[1] * source.shape[2]) * source.dtype.itemsize
        self.on_threads = packing.on_threads and self.tile_bytes <= MOST_SHARED * usual
        self._start()

    def _start(self) -> None:
        self.process = os.getpid()
        self.slots: OrderedDict[tuple[int, range], int] = OrderedDict()
        self.file: IO[bytes] | None = None
        self.most_slots: int | None = None

    def read(self, numbers: np.ndarray, rows: range) -> np.ndarray:
        if self.process != os.getpid():  # forked workers must not fill each other's slots
            self._start()
        runs = self.run_of[numbers]
        if (runs < 0).any() or rows[0] not in self.rows or rows[-1] not in self.rows:
            return self.source.select(numbers).read_stored(rows)
        frames = np.empty((len(numbers), len(rows), self.source.shape[2]), self.source.dtype)
        for band in self.bands:
            part = slice(
                *(max(0, -((rows.start - end) // rows.step)) for end in (band.start, band.stop))
            )
            own = rows[part]
            for run in np.unique(runs).tolist() if own else ():
                places = np.searchsorted(self.runs[run], numbers[runs == run])
                lines = slice(own.start - band.start, own.stop - band.start, own.step)
                frames[runs == run, part] = self._tile(run, band)[places, lines]
        return frames

    def fill(self, numbers: np.ndarray) -> None:
        """Unpack some frames on threads, as far as the file has room for them."""
        if not self.on_threads:
            return
        runs = np.unique(self.run_of[numbers]).tolist()
        keys = [(run, band) for run in runs if run >= 0 for band in self.bands]
        keys = [key for key in keys if key not in self.slots][: self._room() - len(self.slots)]
        for key, tile in zip(keys, workers.in_order(self._unpacked, keys), strict=True):
            self._keep(key, tile)

    def _unpacked(self, key: tuple[int, range]) -> np.ndarray:
        tile = self.source.select(self.runs[key[0]]).read_stored(key[1])
        return np.ascontiguousarray(tile, self.source.dtype)

    def _room(self) -> int:
        if self.most_slots is None:
            self.most_slots = self._opened()
        return self.most_slots

    def _tile(self, run: int, band: range) -> np.ndarray:
        if (slot := self.slots.get((run, band))) is None:
            self._keep((run, band), tile := self._unpacked((run, band)))
            return tile
        self.slots.move_to_end((run, band))
        shape = len(self.runs[run]), len(band), self.source.shape[2]
        assert self.file is not None
        return np.memmap(self.file, self.source.dtype, "r", slot * self.tile_bytes, shape)

    def _keep(self, key: tuple[int, range], tile: np.ndarray) -> None:
        if not self._room():
            return
        is_full = len(self.slots) >= self._room()
        slot = self.slots.popitem(last=False)[1] if is_full else len(self.slots)
        assert self.file is not None
        with suppress(OSError):
            if os.pwrite(self.file.fileno(), tile.data, slot * self.tile_bytes) == tile.nbytes:
                self.slots[key] = slot
                return
        self.most_slots = len(self.slots)  # the disk is full

    def _opened(self) -> int:
        """Make the file, and return how many slots it may have."""
        slots = 0
        with suppress(OSError):
            self.file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (closed with us)
            weakref.finalize(self, self.file.close)
            slots = int(ROOM * shutil.disk_usage(tempfile.gettempdir()).free) // self.tile_bytes
        if slots < len(self.runs) * len(self.bands):
            log.info(
                "%s has no room to be unpacked once, and so is read more slowly; "
                "set TMPDIR to a larger disk",
                self.source.name,
            )
        return slots


@dataclass(frozen=True, eq=False)
class Spooled(StoredFrames):
    """The frames `numbers` of a spool's source."""

    spool: _Spool
    numbers: np.ndarray

    @property
    def name(self) -> str:
        """The source's."""
        return self.spool.source.name

    @property
    def dtype(self) -> np.dtype:
        """The source's."""
        return self.spool.source.dtype

    @property
    def shape(self) -> tuple[int, int, int]:
        """(selected frames, rows, columns)."""
        return len(self.numbers), *self.spool.source.shape[1:]

    @property
    def is_stored_by_row(self) -> bool:
        """Whether the source is."""
        return self.spool.source.is_stored_by_row

    def select(self, which: Any) -> "Spooled":
        """Some of the frames, which share the spool."""
        return replace(self, numbers=self.numbers[which])

    def read_stored(self, rows: range) -> np.ndarray:
        """Some rows of every selected frame, in the stored type."""
        return self.spool.read(self.numbers, rows)
