"""Compressed chunks of a dataset, unpacked outside the HDF5 library.

That library lets one thread in at a time, so it only fetches each chunk's bytes here.
"""

import math

import h5py
import numpy as np

SHUFFLE = 2
# HDF5's registered filters, with the codec of `imagecodecs` that undoes each. Its Blosc
# would read past the end of a chunk that was cut short.
CODECS = {1: "zlib", 32004: "lz4h5", 32015: "zstd"}
LEAST_CHUNK = 1 << 12  # values; for smaller ones, Python's own time outweighs the gain


def read_chunks(data: h5py.Dataset, wanted: tuple[slice, ...]) -> np.ndarray | None:
    """`data[wanted]`, or None where that is left to the library, as are errors and odd types."""
    filters = _filters(data)
    if not filters or any(side.step not in (None, 1) for side in wanted):
        return None
    box = tuple(slice(*side.indices(n)) for side, n in zip(wanted, data.shape, strict=True))
    values = np.empty([side.stop - side.start for side in box], data.dtype)
    try:
        for part in data.iter_chunks(box):
            corner = [side.start // n * n for side, n in zip(part, data.chunks, strict=True)]
            chunk = _unpacked(data, tuple(corner), filters)
            values[_from([side.start for side in box], part)] = chunk[_from(corner, part)]
    except (OSError, RuntimeError, ValueError):
        return None
    return values


def _filters(data: h5py.Dataset) -> list[int]:
    """A dataset's filters, in the order in which they were applied.

    There are none if any is unknown.
    """
    if data.is_virtual or math.prod(data.chunks or ()) < LEAST_CHUNK:
        return []
    # The library converts types such as 12 bits within 16.
    if not data.id.get_type().equal(h5py.h5t.py_create(data.dtype)):
        return []
    properties = data.id.get_create_plist()
    filters = [properties.get_filter(k)[0] for k in range(properties.get_nfilters())]
    return filters if set(filters) <= {SHUFFLE, *CODECS} else []


def _unpacked(data: h5py.Dataset, corner: tuple[int, ...], filters: list[int]) -> np.ndarray:
    import imagecodecs

    skipped, packed = data.id.read_direct_chunk(corner)
    for place, number in reversed(list(enumerate(filters))):
        if skipped >> place & 1:
            continue
        if number == SHUFFLE:  # the first bytes of all values, then the second ones
            planes = np.frombuffer(packed, np.uint8).reshape(data.dtype.itemsize, -1)
            packed = np.stack(list(planes), axis=1).data.cast("B")
        else:
            packed = getattr(imagecodecs, f"{CODECS[number]}_decode")(packed)
    return np.frombuffer(packed, data.dtype).reshape(data.chunks)


def _from(corner: list[int], part: tuple[slice, ...]) -> tuple[slice, ...]:
    return tuple(slice(s.start - at, s.stop - at) for at, s in zip(corner, part, strict=True))
