"""How well the two measurements of each line agree, under a trial geometry.

The ray (θ, γ) meets its line again at (θ + 180° + 2γ, -γ), in the row that crosses the axis's
plane at the same height. A parallel half turn has such pairs only where its two ends join.
"""

from typing import NamedTuple

import numpy as np

from ..geometry import Geometry
from .cell_sums import Survey

POINTS, BLOCKS = 12288, 16  # pairs of rays, and the groups whose scatter gives errors
BLUR = (0.7, 1.2)  # cell rows and columns: past the aliasing of sharp edges
MOST_VIEWS = 240  # of a turn; more are added up
HALF_TURN_BELOW, WIDEST_JOIN = 200.0, 20.0  # degrees
JOIN_VIEWS = 4  # at each end, through which a line is carried to the join
GAP_STEPS = 3.5  # a wider gap between views is not interpolated across
LEAST_PAIRS = 0.01  # of the points


class Pairs(NamedTuple):
    """For each pair: the mean and the difference of its line integrals, and the latter's variance.

    `slopes` (2, pairs) are those of the difference by the centre in columns and the roll in
    degrees. `valid` is False for a pair that was not measured.
    """

    mean: np.ndarray
    difference: np.ndarray
    variance: np.ndarray
    slopes: np.ndarray
    valid: np.ndarray


class OppositeRays:
    """A fixed random sample of the lines of a survey. `block` gives each one's group."""

    def __init__(self, survey: Survey, geometry: Geometry) -> None:
        from scipy.ndimage import gaussian_filter

        self.geometry, self.cells = geometry, survey.cells
        places = np.argsort(geometry.view_order)[survey.views]
        start = -int(places.argmin())
        angles, heights, *layers = (
            np.roll(each, start, axis=0) if start else each
            for each in (
                geometry.unwrapped_angles[places],
                geometry.source_z[survey.views],
                *survey.without_shifts(geometry),
            )
        )
        span = float(np.ptp(angles))
        self.is_join = geometry.kind == "parallel" and span < HALF_TURN_BELOW
        merged = max(1, int(len(angles) / max(span / 360, 1) // MOST_VIEWS))
        merged = max(merged, int(len(angles) // (4 * MOST_VIEWS))) if self.is_join else merged
        if merged > 1:
            count = len(angles) // merged
            angles, heights, *layers = (
                each[: count * merged].reshape(count, merged, *each.shape[1:]).mean(axis=1)
                for each in (angles, heights, *layers)
            )
        self.step = float(np.median(np.diff(angles)))
        if self.is_join:
            join = (angles[0] + 180 + angles[-1]) / 2
            near = [np.argsort(np.abs(angles - at))[:JOIN_VIEWS] for at in (join - 180, join)]
            layers = [layer[np.concatenate(near)] for layer in layers]
        widths = [0, *(w * (n > 2) for w, n in zip(BLUR, layers[0].shape[1:], strict=True))]
        photons, blank = (gaussian_filter(layer, widths, mode="nearest") for layer in layers)
        averaged = merged * np.prod([max(1, 2 * np.sqrt(np.pi) * w) for w in widths])
        variance = (photons.clip(0) + survey.dark_variance + 1) / np.float32(averaged)
        photons = np.maximum(photons, 2 * np.sqrt(variance))
        integrals = np.log(np.where(blank > 0, blank, np.nan) / photons)
        variance /= photons**2
        self.is_possible = span > 180 - WIDEST_JOIN and len(angles) >= 2 * JOIN_VIEWS
        if self.is_join and self.is_possible:
            lines = [
                _line_weights(angles[views] - at)
                for views, at in zip(near, (join - 180, join), strict=True)
            ]
            weights = np.kron(np.eye(2), np.ones(JOIN_VIEWS)) * np.concatenate(lines)
            integrals = np.einsum("jv,vrc->jrc", weights, integrals)
            variance = np.einsum("jv,vrc->jrc", weights**2, variance)
            angles, heights = np.array([join - 180, join]), heights[:2]
        self.is_closed = span + 2 * GAP_STEPS * self.step > 360 and not geometry.is_helical
        self.angles, self.heights = angles, heights
        self.integrals, self.variance = integrals, variance
        random = np.random.RandomState(0)  # its stream is frozen
        points = min(POINTS, 4 * survey.blank.size)
        self._turn, self._up, self._across = random.uniform(0, 1, (3, points))
        by_place = (self._up * 4).astype(int) * 4 + (self._across * 4).astype(int)
        self.block = by_place if self.is_join else (self._turn * BLOCKS).astype(int)

    def compare(
        self, center: float, roll: float, *, reverse: bool = False, points: int = POINTS
    ) -> Pairs | None:
        """The first so many pairs, with the axis at a column. None if too few were measured."""
        if not self.is_possible:
            return None
        g, cells = self.geometry, self.cells
        turn, up, across = self._turn[:points], self._up[:points], self._across[:points]
        reach = min(center - cells.columns.start, cells.columns[-1] + cells.columns.step - center)
        u = across * (reach - cells.columns.step) * g.column_pitch
        u *= 1 if self.is_join else np.where(np.arange(len(u)) % 2, 1, -1)
        fan = g.fan_angles(g.center_column + u / g.column_pitch)
        first, span = self.angles[0], np.ptp(self.angles)
        if self.is_join:
            u = (2 * across - 1) * (reach - cells.columns.step) * g.column_pitch
            ours = np.full(len(u), first)
        else:
            overlap = max(span - 180 + 2 * np.degrees(np.abs(fan).max()), 0)
            ours = first + turn * (span if self.is_closed else overlap)
        theirs = ours + 180 + 2 * np.degrees(fan) * (-1 if reverse else 1)
        theirs = (theirs - first) % 360 + first if self.is_closed else theirs
        rise = np.subtract(*(np.interp(at, self.angles, self.heights) for at in (theirs, ours)))
        rise *= g.magnification / np.cos(fan) ** (2 if g.detector == "flat" else 1)
        low, high = g.row_offsets(np.array([0, g.rows - 1]))
        v = (low + high) / 2 + (up - 0.5) * (high - low - np.abs(rise)).clip(0)
        a = self._sample(ours, u, v + rise / 2, center, roll)
        b = self._sample(theirs, -u, v - rise / 2, center, roll)
        valid = np.isfinite(a + b).all(axis=0)
        if reach < 2 * cells.columns.step or valid.mean() < LEAST_PAIRS:
            return None
        a, b = np.where(valid, a, 0), np.where(valid, b, 0)
        return Pairs((a[0] + b[0]) / 2, a[0] - b[0], a[1] + b[1] + ~valid, a[2:] - b[2:], valid)

    def _sample(
        self, angles: np.ndarray, u: np.ndarray, v: np.ndarray, center: float, roll: float
    ) -> np.ndarray:
        """The line integral, its variance, and its slopes by centre and roll; NaN if unmeasured."""
        g, cells, (views, bands, columns) = self.geometry, self.cells, self.integrals.shape
        turned = (u + 1j * v) * np.exp(-1j * np.radians(roll))
        measured = self.angles - 1e-9 * (np.arange(views) == 0)  # lest rounding lose the first
        places = [
            np.interp(angles, measured, np.arange(views), np.nan),
            *(
                (middle + offset / pitch - boxes.start + 0.5) / boxes.step - 0.5
                for middle, offset, pitch, boxes in (
                    (g.center_row, turned.imag, g.row_pitch, cells.rows),
                    (center, turned.real, g.column_pitch, cells.columns),
                )
            ),
        ]
        inside = (angles <= self.angles[-1] + 1e-9) & np.isfinite(places[0])
        inside &= np.abs(places[1] - (bands - 1) / 2) <= max((bands - 1) / 2, 0.5)
        inside &= np.abs(places[2] - (columns - 1) / 2) <= (columns - 1) / 2
        sides = views, bands, columns
        places = [np.nan_to_num(p).clip(0, n - 1) for p, n in zip(places, sides, strict=True)]
        low = [p.astype(int).clip(0, max(n - 2, 0)) for p, n in zip(places, sides, strict=True)]
        t, s, r = (place - first for place, first in zip(places, low, strict=True))
        inside &= self.is_join | (np.diff(self.angles)[low[0]] < GAP_STEPS * self.step)
        at, flat = (low[0] * bands + low[1]) * columns + low[2], self.integrals.reshape(-1)

        def corner(row: int, column: int) -> np.ndarray:
            here = at + row * columns * (bands > 1) + column
            return flat[here] * (1 - t) + flat[here + bands * columns] * t

        p00, p01, p10, p11 = corner(0, 0), corner(0, 1), corner(1, 0), corner(1, 1)
        below, above = p00 + r * (p01 - p00), p10 + r * (p11 - p10)
        by_column = ((p01 - p00) * (1 - s) + (p11 - p10) * s) / cells.columns.step
        by_row = (above - below) / cells.rows.step
        by_roll = by_column * turned.imag / g.column_pitch - by_row * turned.real / g.row_pitch
        variance = self.variance.reshape(-1)[at + bands * columns * (t > 0.5)]
        values = [below + s * (above - below), variance, by_column, np.radians(by_roll)]
        return np.where(inside, values, np.nan)


def _line_weights(offsets: np.ndarray) -> np.ndarray:
    """The weights that give the value at 0 of the least-squares line through values at
    `offsets`."""
    return np.linalg.pinv(np.vander(offsets, 2))[1]
