"""The few pixels whose gain is far off, which no Gaussian prior would allow.

Such a pixel stands off from level neighbours. The wall of a centred tube does not: its shadow falls
off slowly towards the axis. A wire on the axis does, and so is told by its mirror image.
"""

from typing import NamedTuple

import numpy as np

from ..medians import TO_DEVIATION, running_median
from .pixels import Mirror, sector_weights, smoothed
from .significance import SURE

WINDOW = 9  # columns; a fault may cover four
MIRRORED = 0.2  # of an offset, in the columns across the axis
# An offset over its neighbours' range: if it is mirrored, if it has no mirror image, and if it is
# not mirrored and so is no wall.
OVER_UNEVEN = 8.0, 2.5, 0.5
LARGE = 0.1  # of the logarithm. Larger faults are rarer than sharp edges, and earn no more trust


class Faults(NamedTuple):
    """The logarithms of their `gains` (rows, columns), and True where one is `spared` as matter.

    `unsteady` is how far a pixel stands off in a few sectors only, in standard errors.
    """

    gains: np.ndarray
    spared: np.ndarray
    unsteady: np.ndarray


def find_faults(
    residuals: np.ndarray,
    noise: np.ndarray,
    model: np.ndarray,
    axis: np.ndarray,
    mirror: Mirror,
    is_swept: bool,
    has_fringes: bool = False,
) -> Faults:
    """The faulty pixels, from arrays (sectors, rows, columns), and the `axis`'s column (rows, 1).

    `model` has the image's line integrals, whose sharpest bends it cannot match exactly.
    `is_swept` says that a helix takes every row past the same matter, so that all would show it.
    A centred object that `has_fringes` draws thin lines that have mirror images, as no wall does.
    """
    from scipy.ndimage import maximum_filter, maximum_filter1d, minimum_filter1d

    levels = running_median(residuals, WINDOW, "reflect")
    offsets = residuals - levels
    weights = sector_weights(offsets, noise, 3)
    total = weights.sum(axis=0).clip(1e-30)
    offset, level, bend = (
        np.einsum("krc,krc->rc", weights, each) / total
        for each in (offsets, levels, bends_of(model))
    )
    uneven = maximum_filter1d(level, WINDOW) - minimum_filter1d(level, WINDOW)
    usual = TO_DEVIATION * running_median(np.abs(offset), 4 * WINDOW + 1, "reflect")
    error = np.maximum(total**-0.5, usual)
    stands_off = np.abs(offset) > SURE * error
    across = np.where(offset > 0, *(mirror(maximum_filter1d(way * offset, 3)) for way in (1, -1)))
    if is_swept:
        across = np.minimum(across, np.sign(offset) * np.median(offset, axis=0))
    mirrored = stands_off & (across > MIRRORED * np.abs(offset))
    spared = mirrored & (np.abs(np.arange(offset.shape[1]) - axis) < WINDOW / 2)
    # A fault bends the image, and so the level. But even the thinnest wall leaves over a fifth of
    # its offset in the next pixel.
    beside = maximum_filter(np.abs(offset), footprint=[[1, 0, 1]]).clip(SURE / 2 * error)
    uneven = np.where(mirrored, np.minimum(uneven, beside), uneven)
    uneven = np.maximum(uneven, 3 * maximum_filter1d(np.abs(bend), 5))
    least = np.select([mirrored, np.isnan(across)], OVER_UNEVEN[:2], OVER_UNEVEN[2])
    real = (
        stands_off
        & ~(mirrored if has_fringes else spared)
        & (np.abs(offset).clip(max=LARGE) > least * uneven)
    )

    offsets -= offset
    squares = offsets**2
    around = (smoothed(squares, WINDOW) * WINDOW - smoothed(squares, 3) * 3) / (WINDOW - 3)
    scores = offsets / np.sqrt(np.maximum(noise, around))
    unsteady = np.abs(scores[2:] + scores[1:-1] + scores[:-2]).max(axis=0, initial=0) / np.sqrt(3)
    return Faults(np.where(real, offset, 0), spared, unsteady)


def bends_of(model: np.ndarray) -> np.ndarray:
    """Its second differences along the rows."""
    return np.diff(model, 2, prepend=model[..., :1], append=model[..., -1:])
