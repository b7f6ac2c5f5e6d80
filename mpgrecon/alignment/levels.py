"""The binned copies of a scan on which its pose is sought, from coarse to fine."""

import math

import numpy as np

from ..geometry import Geometry

COARSEST, FINEST = 48, 512  # columns; with fewer, the voxels' own error passes for motion
LEAST_ROWS, MOST_ROWS = 4, 32  # fewer than the least do not show a shift along the axis
MOST_VALUES, VALUE_BYTES = 1 << 22, 240  # a value is a voxel, or two rays


def levels(geometry: Geometry, memory: float = math.inf) -> list[tuple[range, range]]:
    """The first row and column of each bin, for each level that fits `memory` bytes.

    Finer ones take only the middle rows, except on a helix, whose slices need them all.
    """
    found, step = [], math.ceil(geometry.columns / FINEST)
    values, length = (
        min(MOST_VALUES, memory / VALUE_BYTES),
        geometry.views / geometry.views_per_voxel,
    )
    while (count := geometry.columns // step) >= min(COARSEST, geometry.columns):
        most = min(int(values / max(count**2 * length, count * geometry.views / 2)), MOST_ROWS)
        if most >= min(geometry.rows, LEAST_ROWS):
            start = geometry.columns % step // 2
            found.append((_rows(geometry, step, most), range(start, count * step, step)))
        step *= 2
    return found[::-1]


def _rows(geometry: Geometry, wide: int, most: int) -> range:
    """The rows of a level: at `most` so many bins, which are about square if that leaves enough of
    them."""
    square = round(wide * geometry.column_pitch / geometry.row_pitch)
    tall = max(min(square, geometry.rows // (2 * LEAST_ROWS)), 1)
    if geometry.is_helical:
        tall = max(tall, math.ceil(geometry.rows / most))
    height = min(geometry.rows // tall, most) * tall
    middle = geometry.center_row if geometry.is_cone else (geometry.rows - 1) / 2
    first = int(np.clip(round(middle - (height - 1) / 2), 0, geometry.rows - height))
    return range(first, first + height, tall)
