"""The task transfer function, from the edge of a rod that lies along the axis.

The pixels around the rod meet its edge at every phase, so their values against their distance from
its centre sample the edge spread function e(r) finely. Then TTF(f) = |∫ e′(r) exp(-2πi f r) dr|,
over the rod's contrast.
"""

from typing import NamedTuple

import numpy as np

REACH = 3.0  # times a region's radius: the rod's edge must lie well within that
BINS = 10  # in a pixel
SHARPEST = 0.25  # pixels; a voxel's own mean blurs more, and a sharper fit would cling to noise
WINDOW, LEAST_WINDOW = 12, 10  # times the edge's own width, and in pixels


class Edge(NamedTuple):
    """A blurred disc: outside + contrast · Φ((radius - r) / width), about (y, x)."""

    y: float
    x: float
    radius: float
    width: float
    outside: float
    contrast: float

    def at(self, distances: np.ndarray) -> np.ndarray:
        """Its values."""
        from scipy.special import ndtr

        return self.outside + self.contrast * ndtr((self.radius - distances) / self.width)


class Rod(NamedTuple):
    """The places of the pixels around a region, from its centre; its radius; a pixel's size."""

    y: np.ndarray
    x: np.ndarray
    radius: float
    pixel: float

    def edge(self, values: np.ndarray, start: Edge | None = None) -> Edge:
        """The one that fits the pixels' `values` best."""
        from scipy.optimize import least_squares

        r, near = self.radius, np.hypot(self.y, self.x) / self.radius
        level = float(values[near > REACH - 1].mean())
        rise = float(values[near <= max(0.8, near.min())].mean()) - level
        low = -r / 2, -r / 2, r / 2, SHARPEST * self.pixel, -np.inf, -np.inf
        high = r / 2, r / 2, (REACH - 1) * r, r + self.pixel, np.inf, np.inf

        def misfit(numbers: np.ndarray) -> np.ndarray:
            return Edge(*numbers).at(np.hypot(self.y - numbers[0], self.x - numbers[1])) - values

        first = start or Edge(0, 0, 1.5 * r, self.pixel, level, rise)
        edge = Edge(*least_squares(misfit, first, bounds=(low, high), x_scale="jac").x.tolist())
        # An overshoot beside the edge would pass for contrast, so the levels come from farther off.
        distances = np.hypot(self.y - edge.y, self.x - edge.x)
        far = np.abs(distances - edge.radius) >= min(edge.radius / 3, edge.radius - distances.min())
        shape = edge._replace(outside=0, contrast=1).at(distances[far])
        contrast, outside = np.linalg.lstsq(np.vander(shape, 2), values[far])[0].tolist()
        return edge._replace(outside=outside, contrast=contrast)

    def transfer(
        self, values: np.ndarray | None, edge: Edge, frequencies: np.ndarray
    ) -> np.ndarray:
        """The TTF: that of the fitted edge, plus that of what it leaves of any `values`.

        Only that rest is windowed, to keep the noise far from the edge out.
        """
        gaussian = np.exp(-2 * (np.pi * edge.width * frequencies) ** 2)
        if values is None:
            return gaussian
        distances, step = np.hypot(self.y - edge.y, self.x - edge.x), self.pixel / BINS
        half = min(max(WINDOW * edge.width, LEAST_WINDOW * self.pixel), edge.radius)
        bins = np.rint(distances / step).astype(int)
        counts, sums = np.bincount(bins), np.bincount(bins, values - edge.at(distances))
        filled, offsets = np.flatnonzero(counts), np.arange(-half, half, step)
        rest = np.interp(edge.radius + offsets, step * filled, sums[filled] / counts[filled])
        rest *= np.sin(np.pi * (1 - np.abs(offsets) / half).clip(0, 0.5)) ** 2 / edge.contrast
        turns = 2j * np.pi * frequencies
        return np.abs(gaussian - turns * step * (np.exp(-np.outer(turns, offsets)) @ rest))


def frequency_at(level: float, frequencies: np.ndarray, transfer: np.ndarray) -> float:
    """The first at which the TTF falls to a level, or NaN if it never does."""
    if not (below := np.flatnonzero(transfer < level)).size:
        return np.nan
    pair = [below[0], below[0] - 1]
    return float(np.interp(level, transfer[pair], frequencies[pair]))
