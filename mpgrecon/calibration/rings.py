"""Rings: pixels whose response differs from what the flats say."""

import numpy as np

from ..analytic.line_integrals import fill_gaps
from .finding import Finding
from .medians import NEIGHBOURS, running_median
from .statistics import SECTORS, PixelStatistics

LEAST_VIEWS = 2 * SECTORS  # with one view in a sector, its mean is no steadier than the object
BLOCK_ROWS = 32  # at a time, since each step makes an array for every sector


def check_rings(
    blank: np.ndarray, statistics: PixelStatistics, dark: np.ndarray, gain: float
) -> tuple[np.ndarray, Finding]:
    """I0 in photons, with each pixel's steady offset from its neighbours taken into it."""
    factors = np.ones(blank.shape, np.float32)
    for row in range(0, len(blank), BLOCK_ROWS):
        rows = slice(row, row + BLOCK_ROWS)
        signals = statistics.sector_means(rows) - dark[rows]
        factors[rows] = ring_factors(signals / (gain * blank[rows]))
    return blank * factors, Finding(counts={"ring_corrected_pixels": int((factors != 1).sum())})


def ring_factors(transmissions: np.ndarray) -> np.ndarray:
    """Factors for each pixel's I0, from its mean transmission (sector, row, column).

    A wrong I0 sets a pixel off from its neighbours alike in every sector. The object's own
    detail moves from sector to sector and noise changes sign, so an offset counts only as far as
    it stands out from its scatter over the sectors.
    """
    usable = transmissions > 0
    logs = fill_gaps(np.log(np.where(usable, transmissions, np.nan), dtype=np.float32))
    # A running median passes anything on a slope, so the slope goes first.
    logs[..., 1:] -= np.cumsum(running_median(np.diff(logs), NEIGHBOURS), axis=-1)
    offsets = np.where(usable, logs - running_median(logs, NEIGHBOURS), 0)
    typical = np.median(offsets, axis=0)
    scatter = np.median(np.abs(offsets - typical), axis=0)
    return np.exp(typical * (1 - scatter**2 / np.maximum(typical**2, 1e-20)).clip(0))
