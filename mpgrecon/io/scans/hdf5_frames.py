"""Frames in HDF5 datasets, in any order of their axes."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...errors import InputError
from ...geometry import check_scan_size
from ...geometry.scanner import MAX_VIEWS
from ...raw import Frames
from ...raw.frames import Packing
from .. import hdf5
from ..hdf5_chunks import read_chunks

AXIS_NAMES = {
    **dict.fromkeys(("y", "row", "rows", "z", "slice"), 1),
    **dict.fromkeys(("x", "column", "columns", "col"), 2),
}
FRAME_AXIS = re.compile(r"theta.*|angles?|rotation_angle|views?|frames?|projections?")
SINOGRAM_CHUNK = 8  # frames for each row, past which reading by frames unpacks chunks many times


def parse_axes(text: str, name: str) -> tuple[int, ...]:
    """For each axis of a dataset: 0 if it counts frames, 1 rows, 2 columns."""
    words = [word for word in re.split(r"[:,;\s]+", text.lower()) if word]
    roles = tuple(0 if FRAME_AXIS.fullmatch(word) else AXIS_NAMES.get(word, -1) for word in words)
    if -1 in roles or len(set(roles)) != len(roles) or 2 not in roles:
        raise InputError(
            f"the axes of {name} are {text!r}", "give their order with --axes, such as theta:y:x"
        )
    return roles


@dataclass(frozen=True, eq=False)
class Hdf5Frames(Frames):
    """The frames `numbers` of a dataset. `roles` are its axes', as `parse_axes` gives them."""

    data: h5py.Dataset
    roles: tuple[int, ...]
    numbers: np.ndarray
    flips: tuple[bool, bool] = (False, False)  # rows, columns
    home: str = ""  # the scan's file, if known

    @classmethod
    def of(cls, data: h5py.Dataset, roles: tuple[int, ...]) -> "Hdf5Frames":
        """All the frames of a dataset."""
        if data.ndim != len(roles):
            raise InputError(
                f"{data.name} has shape {data.shape}",
                "readings need the axes (view, row, column), so name another dataset or give "
                "--axes",
            )
        sizes = dict(zip(roles, data.shape, strict=True))
        check_scan_size(*(sizes.get(role, 1) for role in range(3)))
        return cls(data, roles, np.arange(sizes.get(0, 1)))

    @property
    def name(self) -> str:
        """The dataset's path in its file, after that file's name if it is not the scan's."""
        file = self.data.file.filename
        return self.data.name if self.home in ("", file) else f"{file}::{self.data.name}"

    @property
    def dtype(self) -> np.dtype:
        """The dataset's type."""
        return self.data.dtype

    @property
    def is_stored_by_row(self) -> bool:
        """Whether the frames are not the first axis, or a chunk spans far more frames than rows."""
        chunks = dict(zip(self.roles, self.data.chunks or (), strict=False))
        return chunks.get(0, 1) > SINOGRAM_CHUNK * chunks.get(1, 1) or self.roles[0] != 0

    @property
    def packing(self) -> Packing | None:
        """How the frames are packed, by the dataset's chunks.

        Unless the columns are its last axis, that one is read whole.
        """
        chunks = hdf5.packed_chunks(self.data)
        if chunks is None and self.roles[-1] != 2:
            chunks = *[1] * (self.data.ndim - 1), self.data.shape[-1]
        if chunks is None:
            return None
        sides = dict(zip(self.roles, chunks, strict=True))
        rows = np.arange(self.shape[1])[:: -1 if self.flips[0] else 1]
        return Packing(self.numbers // sides.get(0, 1), rows // sides.get(1, 1), on_threads=True)

    @property
    def shape(self) -> tuple[int, int, int]:
        """(selected frames, rows, columns)."""
        sizes = dict(zip(self.roles, self.data.shape, strict=True))
        return len(self.numbers), sizes.get(1, 1), sizes[2]

    def select(self, which: Any) -> "Hdf5Frames":
        """Some of the frames, still unread."""
        return replace(self, numbers=self.numbers[which])

    def read(self, rows: range) -> np.ndarray:
        """Some rows of every frame as float32 (frames, rows, columns), flipped as `flips` say."""
        return self._read(rows, np.float32)

    def read_stored(self, rows: range) -> np.ndarray:
        """The frames in the dataset's type."""
        return self._read(rows, self.dtype)

    def _read(self, rows: range, dtype: Any) -> np.ndarray:
        if self.flips[0]:
            rows = range(self.shape[1] - 1 - rows[-1], self.shape[1] - rows[0], rows.step)
        frames = np.empty((len(self.numbers), len(rows), self.shape[2]), dtype)
        steps = np.diff(self.numbers)
        step = int(steps[0]) if steps.size and steps[0] > 0 and (steps == steps[0]).all() else 1
        starts = [0, *(np.flatnonzero(steps != step) + 1), len(self.numbers)]
        for first, end in zip(starts[:-1], starts[1:], strict=True):  # noqa: RUF007
            wanted = (
                slice(self.numbers[first], self.numbers[end - 1] + 1, step),
                slice(rows.start, rows[-1] + 1, rows.step),
                slice(None),
            )
            stored = tuple(wanted[role] for role in self.roles)
            with hdf5.reading(self.data.file.filename):
                run = read_chunks(self.data, stored)
                if run is None and self.roles == (0, 1, 2) and self.dtype == dtype:
                    self.data.read_direct(frames[first:end], wanted)  # with no second copy
                    continue
                run = self.data[stored] if run is None else run
            with np.errstate(over="ignore"):
                frames[first:end] = run.transpose(np.argsort(self.roles)).reshape(
                    frames[first:end].shape
                )
        return frames[:, :: -1 if self.flips[0] else 1, :: -1 if self.flips[1] else 1]

    def of_views(self, data: h5py.Dataset) -> np.ndarray:
        """A dataset's values, cut to these frames if it has one for each frame of theirs."""
        if data.size > MAX_VIEWS:
            raise InputError(
                f"{data.name} has {data.size} values for {len(self.numbers)} views",
                "name the right dataset with --theta-path",
            )
        with hdf5.reading(data.file.filename):
            values = np.asarray(data[()], np.float64)
        frames = dict(zip(self.roles, self.data.shape, strict=True)).get(0, 1)
        whole = values.size == frames == max(values.shape, default=1)
        return values.ravel()[self.numbers] if whole else values


def per_frame(data: h5py.Dataset, frames: int, remedy: str) -> np.ndarray:
    """One float64 for each frame."""
    if data.size != frames or frames > MAX_VIEWS or max(data.shape, default=1) != frames:
        raise InputError(f"{data.name} has {data.size} values for {frames} frames", remedy)
    with hdf5.reading(data.file.filename):
        return np.asarray(data[()], np.float64).ravel()


def frames_of(data: h5py.Dataset, axes: str | None, like: Hdf5Frames | None = None) -> Hdf5Frames:
    """Readings or, given the readings as `like`, their flats or darks."""
    own = hdf5.text(data.attrs.get("axes"))
    declared = (own or axes) if like else (axes or own)
    roles = parse_axes(declared, data.name) if declared else None
    if like is None:
        return Hdf5Frames.of(data, roles or ((0, 2) if data.ndim == 2 else (0, 1, 2)))
    # Without axes of their own they follow the readings or the default, whichever fits.
    orders = [roles] if own and roles else [like.roles, (0, 1, 2)]
    orders += [tuple(role for role in order if role != gone) for gone in (0, 1) for order in orders]
    for order in [*orders, (2,)]:
        if len(order) == data.ndim and Hdf5Frames.of(data, order).shape[1:] == like.shape[1:]:
            return Hdf5Frames.of(data, order)
    raise InputError(
        f"{data.name} has shape {data.shape}, which does not match frames of {like.shape[1]} x "
        f"{like.shape[2]} pixels",
        "name the right dataset with --flat-path or --dark-path",
    )


def named_dataset(file: h5py.File, spec: str, option: str, usual: str = "") -> h5py.Dataset:
    """The dataset that an option names: "/path", "FILE::/path", or "FILE" with a `usual` one."""
    name, _, inside = spec.rpartition("::")
    if not name and usual and hdf5.child(file, spec) is None and Path(spec).suffix:
        name, inside = spec, ""
    source = hdf5.open_file(Path(name)) if name else file
    for path in [inside] if inside else [usual, "/exchange/data"]:
        if (found := hdf5.dataset(source, path)) is not None:
            return found
    raise InputError(
        f"{source.filename} has no dataset {inside or usual}",
        f"check {option} (h5ls -r lists them)",
    )
