"""The datasets of an HDF5 file that might hold what a reader has not found."""

import re
from collections import deque
from collections.abc import Iterator

import h5py
import numpy as np

from .. import hdf5

MOST_OBJECTS, MOST_LISTED = 5000, 6
ANGLE_WORDS = re.compile(r"theta|omega|angle|rot", re.IGNORECASE)


def objects(group: h5py.Group) -> Iterator[tuple[str, h5py.Group | h5py.Dataset]]:
    """Each once with its path, the nearest first, through external links and past broken ones."""
    waiting, seen = deque([(group.name.rstrip("/"), group)]), {group}
    while waiting and len(seen) < MOST_OBJECTS:
        path, parent = waiting.popleft()
        for name in parent:
            found = hdf5.child(parent, name)
            if isinstance(found, h5py.Group | h5py.Dataset) and found not in seen:
                seen.add(found)
                yield f"{path}/{name}", found
                waiting += [(f"{path}/{name}", found)] * isinstance(found, h5py.Group)


def stacks_in(file: h5py.File) -> str:
    """The end of a message: the datasets that might be frames."""
    return _listed([(path, data) for path, data in _numeric(file) if data.ndim == 3])


def lists_in(file: h5py.File, *lengths: int) -> str:
    """The end of a message: the datasets with a value for each frame."""
    return _listed(_lists(file, lengths))


def only_angles(entry: h5py.Group, frames: int) -> h5py.Dataset | None:
    """The list that is named like angles and varies, unless another such list differs from it."""
    named = [data for path, data in _lists(entry, (frames,)) if ANGLE_WORDS.search(path)]
    moving = [data for data in named if np.ptp(np.nan_to_num(data[()].astype(float))) > 1]
    agree = all(np.allclose(data[()], moving[0][()], atol=0.05, equal_nan=True) for data in moving)
    return moving[0] if moving and agree else None


def _numeric(group: h5py.Group) -> list[tuple[str, h5py.Dataset]]:
    return [
        (path, found)
        for path, found in objects(group)
        if isinstance(found, h5py.Dataset) and found.shape and found.dtype.kind in "iuf"
    ]


def _lists(group: h5py.Group, lengths: tuple[int, ...]) -> list[tuple[str, h5py.Dataset]]:
    return [
        (path, data) for path, data in _numeric(group) if data.ndim == 1 and data.size in lengths
    ]


def _listed(found: list[tuple[str, h5py.Dataset]]) -> str:
    found = sorted(found, key=lambda each: (not ANGLE_WORDS.search(each[0]), -each[1].size))
    names = [f"{path} {list(data.shape)}" for path, data in found[:MOST_LISTED]]
    more = ", ..." * (len(found) > MOST_LISTED)
    return f" (these might serve: {', '.join(names)}{more})" if names else ""
