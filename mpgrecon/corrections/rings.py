"""Rings: pixels whose response differs from what the flats say, throughout the scan.

Such a pixel stands off from its neighbours alike in every sector of the orbit. So does matter that
is centred on the axis: a wire, or the wall of a tube. That matter also shades the mirror pixel on
the axis's other side, and a wall leaves a step. Whatever may be matter is left alone.
"""

from typing import NamedTuple

import numpy as np

from .stripes import MOST_DOUBT, Neighbourhoods, doubt, log_ratios, rough_offsets, weighted_median

SUSPECT, SIGNIFICANT = 3.5, 5.0  # standard errors
STEADY, MOST_APART = 0.1, 2  # of an offset, by which it may vary; sectors in which it may vary more
OVER_DETAIL = 6.0  # an offset over the object's roughness in the smoother sectors
MIRRORED, SPLIT = 0.4, 0.75  # of the offset, in the mirror pixel; what two together count for
ON_AXIS = 3.0  # columns from it, within which a wire leaves no step
AXIS_SLACK, WALL_SLACK = 0.95, 1.6  # columns from the mirror image; a tube is never quite centred
ISOLATED = 0.03  # the neighbours' misfit over the offset. The thinnest wall gives about 0.05
PLAIN = 25.0  # standard deviations in a sector, which tell a fault's start from a wall's
NEAR_ENOUGH = 15  # the neighbours' summed distances: 12, or a little more beside one other fault
LEAST_OFFSET = 1e-4
USUAL_LIMIT = 3.0  # deviations of the pixels' usual errors, within which an offset is one of them
MOST_USUAL = 0.03  # of the logarithm
COHERENT_ROWS = 7  # on each side, over which an error is told from matter
TO_DEVIATION = 1.4826  # from the median absolute value


class Rings(NamedTuple):
    """Logarithms of factors on I0, shape (rows, columns): of `faulty` pixels, and of all `others`.

    `suspects` is True where an offset in some sectors calls for a closer look, and `spared` where
    one was left because it may be matter on the axis.
    """

    faulty: np.ndarray
    others: np.ndarray
    suspects: np.ndarray
    spared: np.ndarray


def find_rings(
    photons: np.ndarray,
    blank: np.ndarray,
    dark_variance: float,
    axis: np.ndarray,
    usual: np.ndarray,
) -> Rings:
    """From sums (sector, row, column), with the `axis`'s column in each row.

    `dark_variance` is that of a sum, and `usual` (row, column) that of the logarithm of I0.
    """
    logs, variance = log_ratios(photons, blank, dark_variance)
    offsets = np.nan_to_num(rough_offsets(logs))
    variance = np.nan_to_num(variance, nan=np.inf)
    typical, noise = _median(offsets), _median(variance)
    scatter = (TO_DEVIATION * _median(np.abs(offsets - typical))) ** 2
    error = 1.5 * np.maximum(scatter, noise) / len(logs)

    usual = np.maximum(usual, _measured(typical, error)) if usual.any() else usual

    sharp, peaks = _sharp_offsets(logs, noise, usual)
    steady = (typical**2 > SUSPECT**2 * (error + usual) + LEAST_OFFSET**2) | peaks
    typical = np.where(peaks, sharp, typical)
    strong = offsets**2 > SUSPECT**2 * (variance + usual) + LEAST_OFFSET**2
    passing = (strong[1:] & strong[:-1] & (offsets[1:] * offsets[:-1] > 0)).any(axis=0)
    row, column = np.nonzero(steady | passing)
    near = Neighbourhoods.of(row, column, steady | np.isnan(logs).all(axis=0))
    found = near.departures(near.pick(logs), near.pick(variance))

    # A few neighbours can fit by chance where the object is rough.
    detail = np.maximum(found.detail, np.quantile(found.detail, 0.3, axis=0))
    weights = 1 / (found.noise + detail)
    middle = weighted_median(found.offset, weights)
    # Sectors in which the offset is another: an edge of the object passes, or the fault is off.
    apart = (found.offset - middle) ** 2 > 9 * (found.noise + detail) + (STEADY * middle) ** 2
    weights *= ~apart
    total = weights.sum(axis=0).clip(1e-30)
    offset = (weights * found.offset).sum(axis=0) / total
    chance = 1 / total + usual[row, column] * (near.matrix[:, 0] ** 2).sum(axis=1)
    by_neighbour = (weights[..., None] * found.misfit).sum(axis=0) / total[:, None]
    misfit = np.sqrt(np.mean(by_neighbour**2, axis=-1))
    # Detail that moves leaves no misfit in the mean, and no offset either.
    isolated = (misfit < ISOLATED * np.abs(offset)) & (total * (STEADY * offset) ** 2 > 1)
    close = np.abs(near.columns - column[:, None]).sum(axis=1) <= NEAR_ENOUGH
    isolated &= close
    rough = (OVER_DETAIL / (1 + isolated)) ** 2 * detail.min(axis=0)
    real = offset**2 > (SIGNIFICANT * doubt(offset)) ** 2 * chance + rough
    real &= (np.abs(offset) > LEAST_OFFSET) & (apart.sum(axis=0) <= MOST_APART)
    real &= np.isfinite(found.noise).mean(axis=0) >= 0.5
    # Beside a wall, the parabola may leap over several columns and find an offset of its own.
    slack = np.abs(offset) / 2 + 2 * np.sqrt(error[row, column] + chance)
    real &= np.abs(offset - typical[row, column]) < slack
    whole = real & ~apart.any(axis=0)

    real &= (doubt(offset) < MOST_DOUBT) | (whole & close & (misfit < STEADY * np.abs(offset)))
    means = offsets.mean(axis=0)
    on_axis = np.abs(column - axis[row]) < ON_AXIS
    mirrored = _is_mirrored(means, row, column, axis, np.where(on_axis, AXIS_SLACK, WALL_SLACK))
    core = means[row, np.round(axis[row]).astype(int).clip(0, means.shape[1] - 1)]
    mirrored |= on_axis & (core * offset > MIRRORED * offset**2)  # the flank of a wire
    matter = mirrored & (on_axis | ~isolated)

    faulty = np.zeros(typical.shape, np.float32)
    faulty[row, column] = np.where(real & ~matter, offset, 0)
    others = _usual_errors(np.where(steady, 0, typical), error, usual, axis).astype(np.float32)
    suspects, spared = np.zeros((2, *typical.shape), bool)
    smooth = np.sqrt(found.detail) < 0.25 * np.abs(found.offset)
    blurred = mirrored & (found.offset**2 < PLAIN**2 * found.noise).all(axis=0)
    sometimes = (smooth & strong[:, row, column]).any(axis=0)
    suspects[row, column] = sometimes & ~whole & ~(mirrored & on_axis | blurred)
    spared[row, column] = real & matter & on_axis
    return Rings(faulty, others, suspects, spared)


def _median(values: np.ndarray) -> np.ndarray:
    """Over the sectors. Sorting so few is quicker than NumPy's selection."""
    ordered = np.sort(values, axis=0)
    return (ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


def _sharp_offsets(
    logs: np.ndarray, noise: np.ndarray, usual: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel less the cubic through its four neighbours, and True where that is steady.

    This sees one faulty pixel on a curved profile, which a median follows.
    """
    from scipy.ndimage import convolve1d, maximum_filter1d

    offsets = np.nan_to_num(convolve1d(logs, np.array([1, -4, 6, -4, 1]) / 6, mode="mirror"))
    typical = _median(offsets)
    scatter = (TO_DEVIATION * _median(np.abs(offsets - typical))) ** 2
    by_chance = 2 * SUSPECT**2 * (noise / len(logs) + usual)
    steady = typical**2 > by_chance + 4 * scatter + LEAST_OFFSET**2
    return typical, steady & (np.abs(typical) == maximum_filter1d(np.abs(typical), 5))


def _measured(typical: np.ndarray, error: np.ndarray) -> float:
    """The variance of the pixels' usual errors, where it is measured best.

    A detector's response drifts after its flats, so this may be more than their noise.
    """
    best = error <= np.median(error.clip(max=1))
    spread = float(np.quantile(np.abs(typical[best]), 0.683)) if best.any() else 0.0
    return min(spread**2 - float(np.median(error.clip(max=1)[best | ~best.any()])), MOST_USUAL**2)


def _usual_errors(
    typical: np.ndarray, error: np.ndarray, usual: np.ndarray, axis: np.ndarray
) -> np.ndarray:
    """Wiener's estimate of those errors, less the part that faint matter could have made."""
    from scipy.ndimage import uniform_filter1d

    if not usual.any():
        return np.zeros_like(typical)
    row, column = np.indices(typical.shape)
    mirror = np.round(2 * axis[:, None] - column).astype(int)
    opposite = typical[row, mirror.clip(0, typical.shape[1] - 1)]
    both = np.where(typical * opposite > 0, np.minimum(np.abs(typical), np.abs(opposite)), 0)
    shared = both * np.sign(typical)
    if len(typical) >= COHERENT_ROWS:  # matter goes on along the axis, and these errors do not
        shared = uniform_filter1d(typical, 2 * COHERENT_ROWS + 1, axis=0, mode="reflect")
    limit = USUAL_LIMIT * np.sqrt(usual)
    return (typical - shared).clip(-limit, limit) * usual / (usual + error)


def _is_mirrored(
    means: np.ndarray, row: np.ndarray, column: np.ndarray, axis: np.ndarray, slack: np.ndarray
) -> np.ndarray:
    """Whether the mirror pixel has a like offset, or is off the detector and cannot tell."""
    mirror, own = 2 * axis[row] - column, means[row, column]
    near = np.round(mirror).astype(int)[:, None] + np.arange(-2, 3)
    theirs = means[row[:, None], near.clip(0, means.shape[1] - 1)] * np.sign(own)[:, None]
    theirs *= np.abs(near - mirror[:, None]) < slack[:, None]
    # The mirror image may be split between two pixels.
    shared = np.maximum(theirs.max(axis=1), (theirs[:, 1:] + theirs[:, :-1]).max(axis=1) * SPLIT)
    return (shared > MIRRORED * np.abs(own)) | (mirror < -1) | (mirror > means.shape[1])
