"""How version 0.2.0 matched I0 to the air and corrected rings.

A run that it began must go on with the I0 that it began with, and programs may call these
functions. Nothing else uses them: they can take matter for air or for a ring.
"""

import warnings

import numpy as np

from ..analytic.line_integrals import fill_gaps
from ..finding import Finding
from ..medians import NEIGHBOURS, running_median
from .statistics import SECTORS, PixelStatistics

RING_VIEWS = 2 * SECTORS  # with one view in a sector, its mean is no steadier than the object
BLOCK_ROWS = 32  # at a time, since each step makes an array for every sector
EDGE_SHARE = 0.04  # of the columns, at each side, in which air is sought
LEAST_MISMATCH = 0.015  # between the flat and the air, worth correcting
LEAST_AIR = 0.05  # an edge with less transmission is behind a slit or the object
# An object that covers an edge grows thicker inwards by more than this share of its thickness
# there. An edge brighter than the flat cannot be an object, and may fall by a little more.
THICKENING, BRIGHT_SLACK = 0.02, 0.05
NEAR_BRIGHTEST = 0.92  # air is the brightest thing in view, up to the beam's own unevenness


def corrected_as_released(
    blank: np.ndarray,
    statistics: PixelStatistics,
    dark: np.ndarray,
    gain: float,
    air: bool,
    rings: bool,
) -> tuple[np.ndarray, Finding]:
    """I0 in photons, after whichever of the two corrections are wanted."""
    found = Finding()
    if air:
        blank, found = _check_air(blank, (statistics.mean() - dark) / gain)
    if rings:
        blank, more = _check_rings(blank, statistics, dark, gain)
        found += more
    return blank, found


def _check_air(blank: np.ndarray, mean_view: np.ndarray) -> tuple[np.ndarray, Finding]:
    """I0, rescaled if the mean view's air differs from it. Both arrays are in photons."""
    level = air_level(mean_view / blank)
    if level is None:
        return blank, Finding()
    warning = (
        f"the air reads {level.mean():.3f} of the flat, which was rescaled; "
        "--no-rescale-flat keeps it"
    )
    origin = f"times {level.mean():.3f} to match the air"
    return blank * level, Finding({"I0": origin}, warnings=[warning])


def air_level(transmission: np.ndarray) -> np.ndarray | None:
    """The air's transmission at each column, if the mean view's edges show air that is not 1."""
    width = max(2, round(EDGE_SHARE * transmission.shape[1]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # columns that are dead throughout
        profile = np.nanmedian(transmission, axis=0)
        edges = [
            [np.nanmean(profile[::side][k * width : (k + 1) * width]) for k in (0, 1)]
            for side in (1, -1)
        ]
        brightest = np.nanmax(running_median(np.nan_to_num(profile), 2 * width + 1))
        levels = [outer for outer, inner in edges if _is_air(outer, inner, brightest)]
    if not levels or min(abs(level - 1) for level in levels) < LEAST_MISMATCH:
        return None
    return np.linspace(levels[0], levels[-1], transmission.shape[1])


def _is_air(outer: float, inner: float, brightest: float) -> bool:
    return bool(
        outer > LEAST_AIR
        and outer > NEAR_BRIGHTEST * brightest
        and inner > 0
        and np.log(outer / inner) < THICKENING * abs(np.log(outer)) + BRIGHT_SLACK * (outer > 1)
    )


def _check_rings(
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
