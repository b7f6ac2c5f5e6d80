"""Whether an image and the noise model explain the readings, in a sample of the views."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..backend import Array, workers
from ..distributed.local_scan import LocalScan
from ..projector import Operator
from ..renaming import formerly
from ..spectrum import direct_photons

VIEWS = 48  # enough for a picture, at a small part of a pass
BLOCK_RAYS = 1 << 20  # projected at a time
PICTURE_COLUMNS, PICTURE_ROWS = 128, 4  # its width, and the detector's rows that it averages
LEAST_AIR = 200  # pairs of readings
LAG, THIN = 3, 0.02  # columns, past a scintillator's blur; the line integral of nearly air


class Residuals(NamedTuple):
    """The residuals r = (z - ȳ) / √(ȳ + σ²), summed up in several ways.

    In air, `noise` is the spread of r from view to view and `grain` that from pixel to pixel; both
    are NaN with no air. `picture` (views, columns) is r in the middle rows, scaled so that noise
    has a spread of 1.
    """

    mean: float
    spread: float
    noise: float
    grain: float
    picture: np.ndarray

    @property
    def moments(self) -> dict[str, float]:
        """The report's `residuals`, which are 0 and 1 if the model fits."""
        return {"mean": self.mean, "spread": self.spread}


def sample_residuals(
    local: LocalScan, operator: Operator, x: Array, outside: np.ndarray | None = None
) -> Residuals:
    """The normalised residuals of the image x (y, x, z), with any matter `outside` it as for
    `Rays`.

    Every rank takes part, and each gets the same result.
    """
    scan, (views, rows, columns) = local.scan, local.geometry.shape
    step, places = max(1, views // VIEWS), local.orbit_positions()
    chosen, count = np.flatnonzero(places % step == 0), -(-views // step)
    middle = slice(max(0, rows - PICTURE_ROWS) // 2, (rows + PICTURE_ROWS) // 2)
    strips = np.arange(0, columns, math.ceil(columns / PICTURE_COLUMNS))
    sums = np.zeros(3)
    picture, noises = np.zeros((count, len(strips))), np.zeros((4, count))

    def projected() -> Iterator[tuple[int, np.ndarray]]:
        most = max(BLOCK_RAYS, operator.least_views * rows * columns)
        for run in workers.runs(len(chosen), rows * columns, most):
            integrals = operator.backend.to_host(operator[local.views[chosen[run]]].project(x))
            if outside is not None:
                integrals += outside[chosen[run]]
            yield from zip(chosen[run], integrals, strict=True)

    def compare(projection: tuple[int, np.ndarray]) -> tuple[int, np.ndarray, np.ndarray]:
        """Fills in a view's results. Returns its place, its sums, and its residuals in air."""
        view, integral = projection
        counts, blank = scan.counts[view], scan.blank(np.array([view]))[0]
        at, usable = places[view] // step, np.isfinite(counts)
        mean = direct_photons(blank, integral, scan.spectrum, np.float64)
        variance = mean + scan.sigma**2
        if (background := scan.background_at(np.array([view]))) is not None:
            counts, variance = counts - background[0], variance + background[0]
        r = np.where(usable, (counts - mean) / np.sqrt(variance), 0)
        strip, number = (np.add.reduceat(a[middle].sum(axis=0), strips) for a in (r, usable))
        picture[at] = strip / np.sqrt(number.clip(1))
        air = usable & (np.abs(integral) < THIN)
        # FBP leaves ripples in air, and the open beam ignores thin matter. The better counts.
        both = np.stack([r, (counts - blank) / np.sqrt(variance)])
        steps = (both[..., LAG:] - both[..., :-LAG])[:, air[:, LAG:] & air[:, :-LAG]]
        noises[:2, at] = _number_and_size(steps)
        return at, np.array([usable.sum(), r.sum(), (r**2).sum()]), np.where(air, both, np.nan)

    before = np.full((2, rows, columns), np.nan)
    for at, own, in_air in workers.in_order(compare, projected()):
        sums += own
        steps, before = in_air - before, in_air
        noises[2:, at] = _number_and_size(steps[:, np.isfinite(steps[0])])
    sums, picture, noises = map(local.comm.allreduce_sum, (sums, picture, noises))
    mean, square = sums[1:] / max(sums[0], 1)
    # The median of |a - b| is 0.954 for two standard normal values.
    across, along = (
        float(np.average(medians, weights=numbers)) / 0.954 if numbers.sum() > LEAST_AIR else np.nan
        for numbers, medians in noises.reshape(2, 2, -1)
    )
    spread = math.sqrt(max(square - mean**2, 0))
    return Residuals(float(mean), spread, along, across, picture)


@formerly(share="local")
def normalised_residuals(local: LocalScan, operator: Operator, x: Array) -> dict[str, float]:
    """The mean and spread of (z - ȳ) / √(ȳ + σ²) in a few views: 0 and 1 if the model fits."""
    return sample_residuals(local, operator, x).moments


def _number_and_size(steps: np.ndarray) -> tuple[int, float]:
    return steps.shape[1], np.median(np.abs(steps), axis=1).min() if steps.size else 0.0
