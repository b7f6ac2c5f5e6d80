"""Single-distance phase retrieval, after Paganin et al. (2002), J. Microsc. 206, 33.

Behind an object of one material, a coherent beam that has travelled a distance D has the intensity

    I / I0 = (1 - α ∇²) exp(-u),    α = λ D (δ / β) / (4 π),

as long as the fringes are weak. The filter 1 / (1 + α k²) undoes that. It is linear in the
readings, so it needs no logarithm, and zero or negative readings do not bias it.
"""

import math

import numpy as np

from .geometry import Geometry

KEV_MM = 1.23984198e-6  # h c
REACH = 8  # times √α, beyond which the filter's kernel has 0.03% of its weight


def fringe_areas(geometry: Geometry, ratio: float, energy: float, distance: float) -> np.ndarray:
    """α over the square of the pixel's height, and of its width.

    `ratio` is δ / β, `energy` is in keV, and `distance` is from the sample to the detector in mm.
    A cone of magnification M acts as a parallel beam at D / M whose image is then enlarged.
    """
    area = KEV_MM / energy * distance * geometry.magnification * ratio / (4 * math.pi)
    return area / np.square([geometry.row_pitch, geometry.column_pitch])


def reach(area: float) -> int:
    """How many pixels on each side a pixel's retrieval needs, along that area's axis."""
    return math.ceil(REACH * math.sqrt(area))


def retrieved(passed: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """exp(-u) from I / I0, both (views, rows, columns). A frame is mirrored at its edges."""
    from scipy.fft import dctn, idctn

    waves = dctn(passed, axes=(1, 2))
    waves *= _response(passed.shape[1:], areas)
    return idctn(waves, axes=(1, 2), overwrite_x=True)


def noise_left(shape: tuple[int, ...], areas: np.ndarray) -> float:
    """The share of white noise that the filter leaves in frames of that `shape`.

    Each frequency counts as much as it has cycles along a row, since finer noise harms an image
    more. The prior follows that share.
    """
    ramp = np.arange(shape[1]) + 0.5
    return float(np.average((_response(shape, areas) ** 2).mean(axis=0), weights=ramp))


def noise_spectrum(shape: tuple[int, ...], areas: np.ndarray, rows: int) -> np.ndarray:
    """The variance at each cosine (rows, columns) of a part of such frames, over `noise_left`.

    A single row has the noise of all frequencies up the frame.
    """
    left = _response((shape[0] if rows == 1 else rows, shape[1]), areas) ** 2
    return (left.mean(axis=0, keepdims=True) if rows == 1 else left) / noise_left(shape, areas)


def _response(shape: tuple[int, ...], areas: np.ndarray) -> np.ndarray:
    up, across = (a * (np.pi * np.arange(n) / n) ** 2 for a, n in zip(areas, shape, strict=True))
    return 1 / (1 + np.add.outer(up, across, dtype=np.float32))
