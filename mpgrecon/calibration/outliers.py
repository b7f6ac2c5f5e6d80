"""Zingers and dropped readings: those that neither the noise nor the object can explain.

In a = 2 √(z + σ²) the noise has unit variance. The object's detail goes on from view to view, and
an outlier does not. So a reading is judged by its departure from the views on either side, beside
the sharpest detail that those views show nearby.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import product
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..geometry import Geometry

HALO = 2  # views on each side that the judgement of one reads
NOISE = math.sqrt(1.5)  # of a departure
SIGNIFICANT = 5.5  # standard deviations: noise alone gets this far once in 5e7 readings
BY_CHANCE = 1e-3  # the most outliers that noise may be expected to make in a whole scan
BEYOND_BOTH = 3.0  # by which an outlier passes each of the two views beside it
# That detail is taken less what noise adds to it. Detail that is thinner than a pixel stands out
# several times as much in one view as in the next.
NEARBY_NOISE, OVER_DETAIL = 2.0 * NOISE, 4.0
# Factors on a over any reading nearby that make an outlier too: above the open beam, and below it.
OVER_BRIGHTEST, FAR_BRIGHTER = 1.1, 2.0
DROPPED = 0.5  # in a: a quarter of the photons. Anything milder may be thin matter
MILD = 0.2  # in a: two fifths of the photons
ASIDE = (-5, -4, -3, -2, 2, 3, 4, 5)  # columns of the same view; a zinger can cover two
WIDEST_SEARCH = 16  # columns; detail that moves farther in one view is not sampled anyway


class Rule(NamedTuple):
    """An outlier departs by at `least` so many standard deviations. A `mild` one must have
    a sharp side and, with `peaks`, pass its neighbours in the row. The defaults are 0.3.0's."""

    least: float = SIGNIFICANT
    mild: float = MILD / 2
    peaks: bool = False

    @classmethod
    def of(cls, readings: int) -> "Rule":
        """The rule for a scan of so many readings. The more there are, the farther noise strays."""
        return cls(max(SIGNIFICANT, -NormalDist().inv_cdf(BY_CHANCE / readings)), MILD, True)


def search_window(geometry: Geometry) -> list[tuple[int, int]]:
    """The offsets in rows and columns that detail can move in one view, nearest first."""
    tall, wide = _moves_on_orbit(geometry) if geometry.is_orbit else _moves_of_field(geometry)
    offsets = product(range(-tall, tall + 1), range(-wide, wide + 1))
    return sorted(offsets, key=lambda offset: 3 * abs(offset[0]) + abs(offset[1]))


def _moves_of_field(geometry: Geometry) -> tuple[int, int]:
    corners = np.array(list(product((-1, 1), repeat=3))) * geometry.field_radius / 2**0.5
    corners[:, 2] += geometry.middle_z
    places = geometry.table[geometry.view_order].shadows(corners)[:2]
    tall, wide = np.ceil(np.abs(np.diff(places, axis=1)).max(axis=(1, 2), initial=0)) + 1
    return int(min(tall, WIDEST_SEARCH)), int(min(wide, WIDEST_SEARCH))


def _moves_on_orbit(geometry: Geometry) -> tuple[int, int]:
    step = np.radians(np.median(np.diff(geometry.unwrapped_angles)))
    radius = geometry.field_radius
    near = geometry.source_to_axis / max(geometry.source_to_axis - radius, radius)
    speed = radius * geometry.magnification / geometry.column_pitch * max(near, 1) * step
    feed = np.ptp(geometry.source_z) / geometry.views * geometry.magnification / geometry.row_pitch
    tall = 0 if geometry.has_independent_rows else min(3, 1 + round(feed))
    jumps = np.abs(np.diff(geometry.axis_shifts[geometry.view_order], axis=0)).max(0, initial=0)
    tall = min(WIDEST_SEARCH // 2, tall + math.ceil(jumps[1]))
    return tall, min(WIDEST_SEARCH, math.ceil(speed + jumps[0]) + 1)


def find_outliers(
    counts: np.ndarray,
    blank: np.ndarray,
    sigma: float,
    window: list[tuple[int, int]],
    rule: Rule,
) -> np.ndarray:
    """The view, row and column of each outlier, shape (3, n), in neighbouring views' photons."""
    views = len(counts)
    if views <= HALO:
        return np.zeros((3, 0), np.int64)
    # A flat for each view can hold an outlier as well, and changes the readings' level.
    a = counts
    if len(blank) > 1:
        a = counts * (np.median(blank[:: max(1, views // 5)], axis=0) / blank)
    a = a + np.float32(sigma**2 + 2 * sigma + 3 / 8)  # 2σ keeps the root off its steep end
    np.sqrt(np.maximum(a, 0, out=a), out=a)
    a *= 2
    departures = np.empty_like(a)
    inner = np.add(a[:-2], a[2:], out=departures[1:-1])
    inner *= -0.5
    inner += a[1:-1]
    departures[0], departures[-1] = -inner[0], -inner[-1]
    np.abs(departures, out=departures)
    found = np.array(np.unravel_index(np.flatnonzero(departures > rule.least * NOISE), a.shape))

    own, (before, after) = a[tuple(found)], _sides(found, views)
    bright = own > np.maximum(a[tuple(before)], a[tuple(after)]) + BEYOND_BOTH
    dark = own < DROPPED * np.minimum(a[tuple(before)], a[tuple(after)]) - BEYOND_BOTH
    found, sign = found[:, bright | dark], np.where(bright, 1, -1)[bright | dark]

    # An outlier also stands out within its own view, unlike a face that lines up with the rays.
    size = departures[tuple(found)]
    aside = np.sort([np.nan_to_num(_at(departures, found, 0, side)) for side in ASIDE], axis=0)
    left, right = (sign * (a[tuple(found)] - _at(a, found, 0, side)) for side in (-2, 2))
    alone = aside[len(ASIDE) // 2] < size / OVER_DETAIL + NOISE
    alone &= ~(left + right < size) & ~(np.abs(left) < BEYOND_BOTH) & ~(np.abs(right) < BEYOND_BOTH)
    # A hit on the sensor has a sharp side. A mild bump that spreads is detail behind some blur.
    spread = np.fmax(*(_sharper_side(departures, found, *way) for way in ((0, 1), (1, 0))))
    blurred = (spread > size / OVER_DETAIL + NOISE) | (rule.peaks & (np.fmin(left, right) < 0))
    alone &= (size > rule.mild * a[tuple(found)]) | ~blurred
    found, size, sign = found[:, alone], size[alone], sign[alone]

    def roughness(places: np.ndarray, row: int, column: int) -> np.ndarray:
        near = [_at(a, places, row, column + step) for step in (-1, 0, 1)]
        return np.abs(near[1] - (near[0] + near[2]) / 2)

    # No object makes a ray brighter than the open beam, so there it takes less to convict.
    own = a[tuple(found)]
    open_beam = np.broadcast_to(blank, a.shape)[tuple(found)]
    too_bright = counts[tuple(found)] > OVER_BRIGHTEST * open_beam
    limit = np.where(sign > 0, own / np.where(too_bright, OVER_BRIGHTEST, FAR_BRIGHTER), -np.inf)
    sides = _stays_below(partial(_at, a), found, limit, window, views)
    limit = size / OVER_DETAIL + NEARBY_NOISE
    sides |= _stays_below(roughness, found, limit, window, views)
    return found[:, np.where(too_bright, sides.any(axis=0), sides.all(axis=0))]


def _at(array: np.ndarray, places: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """The values at an offset from some places. Past an edge, the offset is reflected."""
    view, row, column = places
    moved = column + columns
    moved = np.where((moved < 0) | (moved >= array.shape[2]), column - columns, moved)
    return array[view, (row + rows).clip(0, array.shape[1] - 1), moved.clip(0, array.shape[2] - 1)]


def _sharper_side(array: np.ndarray, places: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """The lesser of the values at an offset and at its opposite; 0 where one is past an edge."""
    offset = np.array([[0], [rows], [columns]])
    inside = ((places >= offset) & (places + offset < np.array(array.shape)[:, None])).all(axis=0)
    return np.minimum(*(_at(array, places, way * rows, way * columns) for way in (-1, 1))) * inside


def _sides(places: np.ndarray, views: int) -> list[np.ndarray]:
    """The places in the view before and in that after. At the scan's ends, both are on one side."""
    before, after = places[0] - 1, places[0] + 1
    moved = np.where(before < 0, 2, before), np.where(after == views, views - 3, after)
    return [np.stack([view, *places[1:]]) for view in moved]


def _stays_below(
    value: Callable[[np.ndarray, int, int], np.ndarray],
    places: np.ndarray,
    limits: np.ndarray,
    window: list[tuple[int, int]],
    views: int,
) -> np.ndarray:
    """(2, n): whether a value stays below each limit, in a window of the view before and after."""
    passes = np.zeros((2, len(limits)), bool)
    for passed, side in zip(passes, _sides(places, views), strict=True):
        left = np.arange(len(limits))
        for rows, columns in window:
            if not left.size:
                break
            left = left[~(value(side[:, left], rows, columns) > limits[left])]
        passed[left] = True
    return passes
