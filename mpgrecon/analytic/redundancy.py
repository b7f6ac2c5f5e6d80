"""Weights that count every line through the object once, for a scan on a circle."""

import numpy as np

from ..geometry import Geometry
from ..geometry.geometry import GAP_DEGREES, GAP_STEPS

TURN = 2 * np.pi
LEAST_TAPER = np.radians(10)  # at the ends of a short scan; a sharper one leaves streaks
LEAST_OFFSET = 0.02  # of the columns, between the detector's two sides; less is a centred one
LEAST_BLEND = 16  # columns, across which an offset detector's overlap is shared
WIDEST_STEP = 2.1  # radians: just over a third of a turn, as in `Geometry.is_full_turn`


class Redundancy:
    """Δθ times each ray's share of its line, which it may share with the opposite ray.

    The ray (θ, γ) is met again at (θ + π + 2γ, -γ). The two divide the line in proportion to
    smooth windows over the scanned arc and over the detector. That gives 1/2 on a full turn,
    Parker-like weights on a short scan, and a blend across the overlap of an offset detector.
    """

    def __init__(self, geometry: Geometry) -> None:
        self.fan = geometry.fan_angles()
        self.angles = np.radians(geometry.angles)
        self.geometry, self.shifts = geometry, geometry.axis_shifts[:, :1]
        self.own_side, self.other_side = _detector_windows(geometry, self.shifts)
        offset = bool((self.own_side != self.other_side).any())
        # A parallel half turn already holds each line once.
        self.folded = not geometry.is_cone and not offset
        self.steps, start, length = _spacing(self.angles, np.pi if self.folded else TURN)
        self.arc = None if self.folded or geometry.is_full_turn else (start, length)

    @property
    def cut_off(self) -> tuple[bool, bool]:
        """For each side of the detector, whether its weights end abruptly, and not smoothly at
        zero."""
        return bool(self.own_side[0] > 0.5), bool(self.own_side[-1] > 0.5)

    def weights(self, views: slice | np.ndarray) -> np.ndarray:
        """Shape (views, 1, columns), in radians."""
        angles = self.angles[views, None]
        own, other, fan = self.own_side, self.other_side, self.fan
        if self.geometry.has_offsets:
            columns = np.arange(self.geometry.columns) - self.shifts[views]
            own, other = _detector_windows(self.geometry, self.shifts, columns)
            fan = self.geometry.fan_angles(columns)
        own = self._arc_window(angles) * own
        other = self._arc_window(angles + np.pi + 2 * fan) * other
        share = np.ones_like(own) if self.folded else own / np.maximum(own + other, 1e-12)
        return (self.steps[views, None] * share)[:, None].astype(np.float32)

    def _arc_window(self, angles: np.ndarray) -> np.ndarray:
        if self.arc is None:
            return np.ones_like(angles)
        start, length = self.arc
        position = (angles - start) % TURN
        taper = np.clip(length - np.pi, LEAST_TAPER, length / 2)
        return _rise(np.minimum(position, length - position) / taper)


def _rise(t: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * t.clip(0, 1)) ** 2


def _detector_windows(
    geometry: Geometry, shifts: np.ndarray, columns: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The window at some or all columns, and at their mirror images about the axis.

    It ends within the columns that every view has, whatever the `shifts` of the axis's shadow.
    """
    low, high = geometry.center_column + 0.5, geometry.columns - 0.5 - geometry.center_column
    low, high = low + shifts.min(), high - shifts.max()
    short, long = sorted((low, high))
    if not geometry.is_full_turn or long - short < LEAST_OFFSET * geometry.columns:
        return np.ones(geometry.columns), np.ones(geometry.columns)
    columns = np.arange(geometry.columns) if columns is None else columns
    outward = (columns - geometry.center_column) * (1 if high > low else -1)
    taper = max(min(2 * short, max(long - short, LEAST_BLEND)), 1e-3)
    return _rise((short + outward) / taper), _rise((short - outward) / taper)


def _spacing(angles: np.ndarray, period: float) -> tuple[np.ndarray, float, float]:
    """The angle that each view stands for, and the start and length of the arc they cover."""
    distinct, which, repeats = np.unique(
        np.round(angles % period, 6) % round(period, 6), return_inverse=True, return_counts=True
    )
    gaps = np.diff(distinct, append=distinct[0] + period)
    widest, usual = int(gaps.argmax()), float(np.median(gaps))
    if gaps[widest] > max(np.radians(GAP_DEGREES), GAP_STEPS * usual) or (
        period == TURN and gaps[widest] > WIDEST_STEP
    ):
        gaps[widest] = usual  # not a step but the part that was not scanned
    start = distinct[(widest + 1) % len(gaps)] - gaps[widest] / 2
    return ((gaps + np.roll(gaps, 1)) / 2 / repeats)[which], float(start), float(gaps.sum())
