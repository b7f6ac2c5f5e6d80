"""A smooth background that is fitted to the readings: its shapes, and how a model stores it.

    r = θ_0 + Σ_k θ_k G_k ∗ (y p),    θ ≥ 0,

where y are the direct photons, p their line integrals, and G_k Gaussians of a few widths. A ray
scatters in proportion to the matter on it, and the scattered photons are dimmed as it is, which
gives y p. θ_0 is an even background, such as an offset that no dark records.
"""

import numpy as np

from ..calibration.cell_sums import Survey
from ..geometry import Geometry
from ..medians import running_median

WIDTHS = (1 / 4, 1 / 8, 1 / 16, 1 / 32)  # of the detector


def usable_pixels(survey: Survey) -> np.ndarray:
    """How many of each cell's pixels have a reading, to judge by its I0 beside its neighbours'."""
    whole = np.maximum(running_median(survey.blank, 5), survey.blank).clip(1e-30)
    return survey.cells.pixels * survey.blank / whole


def scatter_shapes(survey: Survey, geometry: Geometry, known: np.ndarray | float) -> np.ndarray:
    """∂r/∂θ for a pixel of each cell, (terms, views, rows, columns), beside a `known` r."""
    from scipy.ndimage import gaussian_filter

    cells, pixels = survey.cells, usable_pixels(survey).clip(1)
    direct = (survey.photons / pixels - known).clip(1e-6)
    source = direct * np.log((survey.blank / pixels / direct).clip(1))
    sides = cells.rows.step * geometry.row_pitch, cells.columns.step * geometry.column_pitch
    across = geometry.columns * geometry.column_pitch / np.array(sides)
    blurred = [gaussian_filter(source, (0, *(width * across)), mode="nearest") for width in WIDTHS]
    return np.array([np.ones_like(source), *blurred], np.float32)


def on_lattice(scatter: np.ndarray, survey: Survey, geometry: Geometry) -> np.ndarray:
    """The scatter in the survey's cells, resampled to a model's `scatter`.

    An even one takes a single value.
    """
    if not np.ptp(scatter):
        return scatter[:1, :1, :1].astype(np.float32)
    cells = survey.cells
    down, across = (
        _interpolation((np.linspace(0, size - 1, len(own)) - own.start + 0.5) / own.step - 0.5, own)
        for size, own in zip(geometry.shape[1:], (cells.rows, cells.columns), strict=True)
    )
    lattice = np.zeros((geometry.views, *scatter.shape[1:]), np.float32)
    lattice[survey.views] = down @ scatter @ across.T
    return lattice


def scatter_at(
    lattice: np.ndarray, shape: tuple[int, ...], views: np.ndarray, rows: range
) -> np.ndarray:
    """r (1 or views, rows, columns) from a model's `scatter`, on a detector of that `shape`."""
    down, across = (
        _interpolation(np.linspace(0, count - 1, size), range(count))
        for size, count in zip(shape, lattice.shape[1:], strict=True)
    )
    return down[rows] @ (lattice[views] if len(lattice) > 1 else lattice) @ across.T


def _interpolation(places: np.ndarray, points: range) -> np.ndarray:
    """The linear weights (places, points). Beyond the ends, they keep the last value."""
    apart = places.clip(0, len(points) - 1)[:, None] - np.arange(len(points))
    return (1 - np.abs(apart)).clip(0).astype(np.float32)
