"""What a model is fitted to, in few enough values to store beside it.

A resumed run takes its model from the checkpoint, and so must be able to tell that nothing which
would have changed the model has changed.
"""

import json
import zlib
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from ..raw import Frames, RawScan, Selection
from ..raw.frames import blocks

# These shape no model, or are as large as the readings and so are checked with those.
NOT_FITTED = {"origins", "warnings", "found", "angle_hint", "grid", "mu_water", "background"}


def sources_of(raw: RawScan, selection: Selection, options: dict[str, Any]) -> dict[str, Any]:
    """JSON values: the header's, the part that is read, the `options`, and the flats and darks."""
    names = [entry.name for entry in fields(raw.header) if entry.name not in NOT_FITTED]
    values = {name: getattr(raw.header, name) for name in names} | vars(selection) | options
    values["hardening"] = values.pop("spectrum")
    for name, frames in (("flats", raw.flats), ("darks", raw.darks)):
        values[name] = frames and frame_checksums(frames, selection.rows)
    return {name: _digest(value) for name, value in values.items()}


def frame_checksums(frames: Frames, rows: range) -> np.ndarray:
    """The CRC-32 of some rows of each frame, which does not depend on how a file stores them."""
    sums = np.zeros(frames.shape[0], np.uint32)
    for some, part in blocks(frames, rows):
        block = np.ascontiguousarray(frames.select(some).read(rows[part]))
        sums[some] = [zlib.crc32(*each) for each in zip(block, sums[some].tolist(), strict=True)]
    return sums


def _digest(value: Any) -> Any:
    if is_dataclass(value):
        parts = [_digest(getattr(value, entry.name)) for entry in fields(value)]
        return zlib.crc32(json.dumps(parts).encode())
    if isinstance(value, np.ndarray | range | tuple | list):
        return zlib.crc32(np.asarray(value, np.float64).tobytes())
    if isinstance(value, frozenset):
        return sorted(value)
    return value.item() if isinstance(value, np.generic) else value
