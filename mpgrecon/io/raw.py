"""What a scan file says, in one form for every format, before any of it is interpreted."""

import re
from dataclasses import dataclass, field
from typing import Any

import h5py
import numpy as np

from ..errors import InputError
from ..geometry import MAX_VIEWS, check_scan_size
from . import hdf5

AXIS_NAMES = {
    **dict.fromkeys(("y", "row", "rows", "z", "slice"), 1),
    **dict.fromkeys(("x", "column", "columns", "col"), 2),
}
FRAME_AXIS = re.compile(r"theta.*|angles?|rotation_angle|views?|frames?|projections?")


def parse_axes(text: str, name: str) -> tuple[int, ...]:
    """For each axis of a dataset: 0 if it counts frames, 1 rows, 2 columns."""
    words = [word for word in re.split(r"[:,;\s]+", text.lower()) if word]
    roles = tuple(0 if FRAME_AXIS.fullmatch(word) else AXIS_NAMES.get(word, -1) for word in words)
    if -1 in roles or len(set(roles)) != len(roles) or 2 not in roles:
        raise InputError(
            f"the axes of {name} are {text!r}; give their order with --axes, such as theta:y:x"
        )
    return roles


@dataclass(frozen=True, eq=False)
class Frames:
    """Some frames of a dataset, read as float32 (frame, row, column) whatever its own layout."""

    data: h5py.Dataset
    roles: tuple[int, ...]
    numbers: np.ndarray
    flips: tuple[bool, bool] = (False, False)  # rows, columns

    @classmethod
    def of(cls, data: h5py.Dataset, roles: tuple[int, ...]) -> "Frames":
        if data.ndim != len(roles):
            raise InputError(
                f"{data.name} has shape {data.shape}; readings need the axes (view, row, column), "
                "so name another dataset or give --axes"
            )
        sizes = dict(zip(roles, data.shape, strict=True))
        check_scan_size(*(sizes.get(role, 1) for role in range(3)))
        return cls(data, roles, np.arange(sizes.get(0, 1)))

    @property
    def shape(self) -> tuple[int, int, int]:
        sizes = dict(zip(self.roles, self.data.shape, strict=True))
        return len(self.numbers), sizes.get(1, 1), sizes[2]

    def select(self, which: Any) -> "Frames":
        return Frames(self.data, self.roles, self.numbers[which], self.flips)

    def read(self, rows: range) -> np.ndarray:
        if self.flips[0]:
            rows = range(self.shape[1] - 1 - rows[-1], self.shape[1] - rows[0], rows.step)
        frames = np.empty((len(self.numbers), len(rows), self.shape[2]), np.float32)
        steps = np.diff(self.numbers)
        step = int(steps[0]) if steps.size and steps[0] > 0 and (steps == steps[0]).all() else 1
        starts = [0, *(np.flatnonzero(steps != step) + 1), len(self.numbers)]
        for first, end in zip(starts[:-1], starts[1:], strict=True):  # noqa: RUF007
            wanted = (
                slice(self.numbers[first], self.numbers[end - 1] + 1, step),
                slice(rows.start, rows[-1] + 1, rows.step),
                slice(None),
            )
            with hdf5.reading(self.data.file.filename):
                run = self.data[tuple(wanted[role] for role in self.roles)]
            with np.errstate(over="ignore"):
                frames[first:end] = run.transpose(np.argsort(self.roles)).reshape(
                    frames[first:end].shape
                )
        return frames[:, :: -1 if self.flips[0] else 1, :: -1 if self.flips[1] else 1]


@dataclass
class RawScan:
    """`values` holds geometry and noise values by the contract's names, lengths in mm, and
    `origins` says where each came from. `warnings` are doubts that the user should hear."""

    format: str
    readings: Frames
    flats: Frames | None = None
    darks: Frames | None = None
    values: dict[str, Any] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def offer(self, name: str, value: Any, origin: str) -> None:
        """Take a value, unless it is None or an earlier source gave one."""
        if value is not None and name not in self.values:
            self.values[name], self.origins[name] = value, origin

    def insist(self, name: str, value: Any, origin: str) -> None:
        """Take a value over any earlier one, unless it is None."""
        if value is not None:
            self.values[name], self.origins[name] = value, origin


def per_frame(data: h5py.Dataset, frames: int, remedy: str) -> np.ndarray:
    """One float64 for each frame."""
    if data.size != frames or frames > MAX_VIEWS or max(data.shape, default=1) != frames:
        raise InputError(f"{data.name} has {data.size} values for {frames} frames; {remedy}")
    with hdf5.reading(data.file.filename):
        return np.asarray(data[()], np.float64).ravel()
