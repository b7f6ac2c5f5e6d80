"""The survey as coarse log transmissions, with their noise as it was measured."""

from dataclasses import dataclass

import numpy as np

from ..calibration.cell_sums import Survey
from ..calibration.noise import typical

GROUPS, BANDS = 32, 8  # of views and of cell rows, which are added up against the noise
LEAST_SIGNAL = 5.0  # standard deviations of a cell's photons, for its logarithm to be of use
MOST_INFLATION = 16.0  # of the model's variance
# Glare and the beam's wandering leave errors that no noise explains. Up to this share of the
# object's line integrals, and up to this size, they do no harm and are allowed for.
TOLERATED_SHARE, MOST_TOLERATED = 0.002, 0.0015


@dataclass(frozen=True, eq=False)
class Profiles:
    """Log transmissions (group of views, band of rows, cell column); NaN where there is no light.

    `unread` is True where that is because no reading has any weight.
    The variance `noise` differs from group to group, and is `inflation` times the model's. The
    variance `pattern` (band, column) is the same in all. `group` and `band` give those of the
    survey's views and cell rows. `t`, `v` and `u` place the three axes from -1 to 1. `depth` is
    about the object's largest line integral.
    """

    logs: np.ndarray
    unread: np.ndarray
    noise: np.ndarray
    pattern: np.ndarray
    inflation: float
    depth: float
    group: np.ndarray
    band: np.ndarray
    t: np.ndarray
    v: np.ndarray
    u: np.ndarray

    @classmethod
    def of(cls, survey: Survey, rows: int, columns: int, flats: float) -> "Profiles":
        """`rows` and `columns` are the detector's, and `flats` is how many gave I0."""
        from scipy.ndimage import convolve1d

        (views, cell_rows, _), cells = survey.blank.shape, survey.cells
        group = np.arange(views) * min(GROUPS, views) // views
        band = np.arange(cell_rows) * min(BANDS, cell_rows) // cell_rows
        deep, tall = np.bincount(group), np.bincount(band)
        photons, blank = (
            _added(_added(layer, deep, 0), tall, 1) for layer in (survey.photons, survey.blank)
        )
        dark = survey.dark_variance * tall[:, None]
        variance = photons.clip(0) + deep[:, None, None] * dark + 1
        least, blank = LEAST_SIGNAL * np.sqrt(variance), np.where(blank > 0, blank, np.nan)
        bounds = np.log(np.maximum(photons, least) / blank)
        in_view = np.fmax.reduce(blank / deep[:, None, None], axis=0)
        pattern = np.nan_to_num((in_view + 2 * dark) / in_view**2 / flats)
        # From the neighbours: weights that followed a cell's own noise would favour bright ones.
        expected = convolve1d(photons, [0.25, 0.25, 0, 0.25, 0.25], mode="mirror").clip(least)
        noise = (expected + deep[:, None, None] * dark) / expected**2
        # The logarithm of a noisy sum is too low by half of its variance.
        logs = np.where(photons > least, bounds + (noise - pattern) / 2, np.nan)

        # A scintillator's blur makes sums noisier than the model says. Detail that moves does not
        # count, since neighbouring views share it.
        inflation = float(np.clip(_inflation(survey), 1, MOST_INFLATION))
        depth = float(np.ptp(np.quantile(np.nan_to_num(bounds), [0.01, 0.9])))
        return cls(
            logs,
            np.isnan(blank),
            noise * inflation,
            pattern * inflation,
            inflation,
            depth,
            group,
            band,
            (2 * np.cumsum(deep) - deep) / views - 1,
            2 * np.bincount(band, np.add(cells.rows, cells.rows.step / 2)) / tall / rows - 1,
            2 * np.add(cells.columns, cells.columns.step / 2) / columns - 1,
        )

    @property
    def tolerance(self) -> float:
        """An error of the logarithm that is too small to matter."""
        return min(TOLERATED_SHARE * self.depth, MOST_TOLERATED)

    def pooled(
        self, values: np.ndarray, chosen: np.ndarray, rough: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean over the groups of the chosen values, and its inverse variance.

        `rough` is a steady error of each cell, beside that of the flats.
        """
        weights = np.where(chosen & np.isfinite(values), 1 / self.noise, 0)
        total = weights.sum(axis=0)
        mean = (weights * np.nan_to_num(values)).sum(axis=0) / np.where(total, total, 1)
        return mean, total / (1 + total * (self.pattern + rough**2 + (self.tolerance / 4) ** 2))


def _added(array: np.ndarray, sizes: np.ndarray, axis: int) -> np.ndarray:
    parts = np.split(array, np.cumsum(sizes)[:-1], axis)
    return np.stack([part.sum(axis, dtype=float) for part in parts], axis)


def _inflation(survey: Survey) -> float:
    """The noise of the brightest cells from view to view, over the model's."""
    photons, blank = (
        layer[:, :: -(-layer.shape[1] // 2)] for layer in (survey.photons, survey.blank)
    )
    passed = photons / np.where(blank > 0, blank, np.nan)
    steps = np.diff(passed[..., 2:] - passed[..., :-2], 2, axis=0)
    variance = ((photons.clip(1) + survey.dark_variance) / blank.clip(1e-9) ** 2)[1:-1, :, 2:]
    level = np.nan_to_num(passed[2:] + passed[1:-1] + passed[:-2])
    level = np.minimum(level[..., 2:], level[..., :-2])
    squares = (
        (steps**2 / (12 * variance))[level >= np.quantile(level, 0.9)] if level.size else level
    )
    return typical(squares, 1.0)
