"""A cheap image for the pixels' terms: fine along the radius, and coarse about the axis.

Rings are sharp only along the radius, so the views can be added up in a few sectors. In circular
harmonics (Cormack 1963), a slice x = Σ_n x_n(r) exp(i n φ) then has the line integrals

    p(θ, s) = Σ_n exp(i n θ) Σ_r chord(s, r) T_n(s / r) x_n(r),

where T_n is a Chebyshev polynomial and the chord is that of a ring one pixel thick. Each row is
taken as a plane. That is rough in a wide cone, and the error counts as the object's own detail.
"""

from collections.abc import Iterator

import numpy as np

from ..analytic.filters import RampFilter
from ..analytic.redundancy import Redundancy
from ..backend import CpuBackend, workers
from ..geometry import Geometry
from ..medians import running_median

HARMONICS = 16  # and as many sectors in a half turn
MEDIAN, LEAST_MEDIAN = 1 / 10, 9  # of the detector, and in pixels: twice the widest ring
RUN_VALUES = 1 << 16  # of the matrices at a time, to stay in the cache


def sectors_of(geometry: Geometry, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each sector's angle in degrees, and the share (sectors, views) of each view in it.

    The shares fall linearly from a sector's middle, so that a moving edge leaves no sharp trace.
    """
    first, span = geometry.unwrapped_angles[0], min(np.ptp(geometry.unwrapped_angles), 360)
    span = 360 if geometry.is_full_turn else span * (1 + 1 / geometry.views)
    count = max(round(span / 180 * HARMONICS), HARMONICS // 2)
    middles = first + (np.arange(count) + 0.5) * span / count
    apart = (geometry.angles - middles[:, None] + 180) % 360 - 180
    shares = (1 - np.abs(apart) * count / span).clip(0) * usable
    filled = shares.any(axis=1)
    angles = middles[filled] + np.average(apart[filled], axis=1, weights=shares[filled])
    return angles, shares[filled].astype(np.float32)


class PolarImage:
    """Projects and solves images (spokes, rows, radii), for the sectors of a one-row `geometry`."""

    def __init__(self, geometry: Geometry) -> None:
        pixel = geometry.column_pitch / geometry.magnification
        # The ramp filter spreads an offset detector's rows past its short side.
        offset = round(geometry.columns - 1 - 2 * geometry.center_column)
        margins = max(offset, 0), max(-offset, 0)
        columns = np.arange(-margins[0], geometry.columns + margins[1])
        self.measured = slice(margins[0], margins[0] + geometry.columns)
        self.edges = geometry.axis_distances(np.append(columns, columns[-1] + 1) - 0.5) / pixel
        self.radii = np.arange(np.ceil(np.abs(self.edges).max()) + 1) + 0.5
        orders = np.arange(HARMONICS)[:, None]
        self.turns = np.exp(1j * orders * np.radians(geometry.angles)).astype(np.complex64)
        self.fan = np.exp(1j * orders * geometry.fan_angles(columns)).astype(np.complex64)[:, None]
        redundancy = Redundancy(geometry)
        self.weights = redundancy.weights(slice(None))
        self.ramp = RampFilter(
            geometry.columns, margins, "ramp", CpuBackend(1), 0, redundancy.cut_off
        )
        self.window = max(int(MEDIAN * geometry.columns) | 1, LEAST_MEDIAN)
        self.runs = workers.runs(len(self.radii), len(columns), RUN_VALUES)
        self.rings = [self._rings(self.radii[run, None]) for run in self.runs]

    def project(self, image: np.ndarray) -> np.ndarray:
        """The line integrals (sectors, rows, columns)."""
        waves = np.fft.rfft(image, axis=0)[:HARMONICS] / HARMONICS
        waves[0] /= 2
        parts = np.concatenate([waves.real, waves.imag], axis=1).astype(np.float32)
        total = np.zeros((*parts.shape[:2], len(self.edges) - 1), np.float32)
        for order, radii, columns, matrix in self._matrices():
            total[order, :, columns] += parts[order, :, radii] @ matrix
        real, imaginary = np.split(total, 2, axis=1)
        return np.tensordot(self.turns.T, (real + 1j * imaginary) * self.fan, 1).real[
            ..., self.measured
        ]

    def baseline(self, integrals: np.ndarray) -> np.ndarray:
        """The line (rows, columns) between the detector's sides, which would give the image a rim.

        An offset detector's short side lies within the object, and does not count.
        """
        sides = [np.median(integrals[..., side], axis=(0, 2)) for side in np.s_[:3, -3:]]
        left, right = (sides[side if self.ramp.cut_off[side] else 1 - side] for side in (0, 1))
        return np.linspace(left, right, integrals.shape[2], axis=1, dtype=np.float32)

    def improved(self, image: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """The image with the FBP of what it lacks, after a running median along each spoke.

        The median keeps edges wherever they lie, and drops thin rings however strong they are.
        """
        filtered = self.ramp(residuals * self.weights)
        waves = np.tensordot(self.turns.conj(), filtered, 1) * self.fan.conj()
        parts = np.concatenate([waves.real, waves.imag], axis=1).astype(np.float32)
        total = np.zeros((*parts.shape[:2], len(self.radii)), np.float32)
        for order, radii, columns, matrix in self._matrices():
            total[order, :, radii] = parts[order, :, columns] @ matrix.T
        real, imaginary = np.split(total * np.float32(HARMONICS / np.pi / self.radii), 2, axis=1)
        change = np.fft.irfft(real + 1j * imaginary, 2 * HARMONICS, axis=0)
        return running_median((image + change).astype(np.float32), self.window, "reflect")

    def _rings(self, radii: np.ndarray) -> tuple[slice, np.ndarray, np.ndarray]:
        """The columns that cross some rings, their mean chords (rings, columns), and s / r."""
        first, end = np.searchsorted(self.edges, np.array([-1, 1]) * (radii.max() + 0.5))
        edges = self.edges[max(first - 1, 0) : end + 1]
        outer = np.append(radii - 0.5, radii[-1:] + 0.5, axis=0).clip(1e-9)
        cut = edges.clip(-outer, outer)
        areas = cut * np.sqrt(outer**2 - cut**2) + outer**2 * np.arcsin(cut / outer)
        chords = np.diff(np.diff(areas, axis=0)) / np.diff(edges)
        cosines = ((edges[1:] + edges[:-1]) / 2 / radii).clip(-1, 1)
        return slice(max(first - 1, 0), end), chords.astype(np.float32), cosines.astype(np.float32)

    def _matrices(self) -> Iterator[tuple[int, slice, slice, np.ndarray]]:
        """Parts of chord · T_n. Their recurrence is quicker than memory, and needs none."""
        for radii, (columns, chords, cosines) in zip(self.runs, self.rings, strict=True):
            before, matrix, twice = chords * cosines, chords, 2 * cosines
            for order in range(HARMONICS):
                yield order, radii, columns, matrix
                before, matrix = matrix, twice * matrix - before
