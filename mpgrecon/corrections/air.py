"""Which rays cross only air, when the beam is not what the flats say.

The beam is smooth across the detector, and a shadow has an edge. So air runs from each side of the
detector up to the first bend in the profile. Runs that are darker than one smooth beam can explain
lie within the object, and are dropped.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .model import MODES, sway_modes
from .profiles import Profiles
from .smooth import Surface, fit_surface

LEAST_COLUMNS, LEAST_RUN = 16, 2  # cells
SCALES, BEND = (1, 2, 4, 8), 4.0  # cells on each side of a bend, and its standard deviations
CURVATURE = 0.3  # the most of the beam's logarithm, over the detector's half width squared
ROUNDS, BOXES = 3, ((1, 5), (5, 3), (7, 7))  # of the search for faint shadows; bands and columns
UNEVEN = 0.2  # of the logarithm: an edge that is so much darker than the brightest is no air
SLACKS = (0.03, 0.01, 0.003, 0.0)  # allowed beside the noise, as the fit gets better
DARKER, BRIGHTER = 3.0, 4.0  # standard deviations; matter can only darken
LEAST_LINES = 0.2  # the share of the lines that must show air
TWO_SIDED = 0.9  # the share of the groups that must have air on both sides, to fit a sway
# A group's air, as a share of the usual group's and in cells. Less may be a smooth part of matter.
LEAST_SHARE, LEAST_CELLS = 0.1, 3
WELL_SEEN, AIRY_GROUPS = 0.5, 0.9  # the share of an airy group's air, and that group's quantile
RECOVERY, MOST_LIT = 0.1, 0.9  # of the logarithm; the share of the cells that always have light
AMPLE_LINES, AMPLE_CELLS = 0.7, 0.12  # shares: with air on both sides, and in air
SWAY_BEND = 0.2  # the likely size of a sway's curved modes, beside its tilt
SWAY_DEGREE, SWAY_GAIN = 3, 100.0  # in time; the fall in χ² that a sway must bring


class Motion(NamedTuple):
    """How the beam's logarithm changes in time.

    Each group has one of `levels`, which is NaN if it has no air. A beam that moves sideways also
    changes its shape: `sway` has the Legendre coefficients in time of each of `sway_modes`.
    """

    levels: np.ndarray
    sway: np.ndarray

    def at(self, profiles: Profiles) -> np.ndarray:
        """The logarithm in each cell."""
        return self.levels[:, None, None] + self.tilt(profiles.t, profiles.v, profiles.u)

    def tilt(self, t: np.ndarray, v: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The sway's part, shape (times, rows, columns)."""
        return np.einsum("kt,krc->trc", legendre.legval(t, self.sway), sway_modes(v, u))


@dataclass(frozen=True, eq=False)
class Air:
    """The cells of `Profiles` that are `seen` as air. There, the logs are `motion` plus `shape`."""

    seen: np.ndarray
    motion: Motion
    shape: Surface

    @property
    def is_ample(self) -> bool:
        """Whether there is so much, on both sides, that a table or haze cannot pass for it."""
        return _is_ample(self.seen)


def find_air(profiles: Profiles) -> Air | None:
    """None if too few lines begin in something smooth."""
    logs = profiles.logs
    if logs.shape[2] < LEAST_COLUMNS:
        return None
    sides = _runs(logs, profiles.noise + profiles.pattern)
    noise = DARKER * np.sqrt(profiles.noise + profiles.pattern)
    brightest = np.where(_either(sides) & profiles.outer, logs - noise, -np.inf).max(axis=(1, 2))
    bright = logs + noise > brightest[:, None, None] - UNEVEN
    # A view that is dim, and has lost the shadow that the others have, is of a plate.
    below = np.nan_to_num(brightest[:, None, None] - logs, nan=profiles.depth, neginf=0)
    shadow = below.mean(axis=(1, 2))
    lit = brightest > brightest.max() - UNEVEN
    likely = lit | (shadow > np.median(shadow[lit]) / 2 - np.median(noise)) if lit.any() else lit
    sides &= bright & likely[:, None, None]
    if _either(sides).any(axis=2).mean() < LEAST_LINES:
        return None
    sides, motion = _steady_part(profiles, sides)
    seen = _uncovered(profiles, _either(sides), motion.levels)
    for slack in SLACKS:
        pooled = profiles.pooled(logs - motion.at(profiles), seen)
        shape = fit_surface(*pooled, profiles.v, profiles.u)
        surface = shape.at(profiles.v, profiles.u)
        motion = _motion(profiles, logs - surface, seen)
        residuals = logs - surface - motion.at(profiles)
        seen = _agreeing(profiles, sides, residuals, slack + profiles.tolerance)
        cells = seen.sum(axis=(1, 2), keepdims=True)
        seen &= cells >= max(LEAST_SHARE * np.median(cells), LEAST_CELLS)
        seen = _uncovered(profiles, seen, motion.levels)
        if seen.any(axis=2).mean() < LEAST_LINES:
            return None
    levels = np.where(seen.any(axis=(1, 2)), motion.levels, np.nan)
    return Air(seen, Motion(levels, motion.sway), shape)


def _either(sides: np.ndarray) -> np.ndarray:
    return sides[0] | sides[1]


def _is_ample(seen: np.ndarray) -> bool:
    left, right = (half.any(axis=2) for half in np.array_split(seen, 2, axis=2))
    return bool((left & right).mean() > AMPLE_LINES and seen.mean() > AMPLE_CELLS)


def _uncovered(profiles: Profiles, seen: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Without the groups in which the object reaches past the detector's edge."""
    for covered in (_passing, _truncated):
        seen = seen & ~covered(profiles, seen, levels)[:, None, None]
    return seen


def _passing(profiles: Profiles, seen: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The dim groups of an object so wide and dark that no other check can tell it from the beam.

    Its shadow leaves the detector's edge as it turns, and a decaying beam does not come back.
    """
    recovers = (levels - np.fmin.accumulate(levels) > RECOVERY).any()
    hidden = not _is_ample(seen) and np.isfinite(profiles.logs).all(axis=0).mean() < MOST_LIT
    return (levels < np.fmax.reduce(levels) - RECOVERY) & recovers & hidden


def _truncated(profiles: Profiles, seen: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The groups in which a couch or a shoulder covers the detector's edge.

    A change of the beam does not move the shadow. So a group that has lost most of its air, and is
    darker than the nearest ones that have not, by more than those vary, sees only matter.
    """
    cells, groups = seen.sum(axis=(1, 2)) * np.isfinite(levels), np.arange(len(seen))
    airy = groups[cells > WELL_SEEN * np.quantile(cells, AIRY_GROUPS)]
    if len(airy) < 2:
        return np.zeros(len(seen), bool)
    after = np.searchsorted(airy, groups)
    nearest = airy[np.clip([after - 1, after], 0, len(airy) - 1)]
    change = np.median(np.abs(np.diff(levels[airy]))) * np.abs(nearest - groups).min(axis=0)
    noise = np.where(seen, 1 / profiles.noise, 0).sum(axis=(1, 2)).clip(1) ** -0.5
    return levels < levels[nearest].min(axis=0) - DARKER * (noise + change) - profiles.tolerance


def _motion(profiles: Profiles, logs: np.ndarray, chosen: np.ndarray) -> Motion:
    """Least squares on the chosen cells, with no sway unless the beam plainly tilts."""
    weights = np.where(chosen & np.isfinite(logs), 1 / profiles.noise, 0)
    weights, logs = (a.reshape(len(logs), -1) for a in (weights, np.nan_to_num(logs)))
    total, modes = weights.sum(axis=1), sway_modes(profiles.v, profiles.u).reshape(MODES, -1)
    shares = weights / np.where(total, total, np.inf)[:, None]
    levels, means = (shares * logs).sum(axis=1), np.einsum("gp,kp->gk", shares, modes)
    products = np.einsum("gp,kp->gk", weights, (modes[:, None] * modes).reshape(MODES**2, -1))
    moments = products.reshape(-1, MODES, MODES) - np.einsum("g,gk,gl->gkl", total, means, means)
    pulls = np.einsum("gp,kp->gk", weights * (logs - levels[:, None]), modes)
    # The steady part is the shape's, but is fitted too, lest the sway stand in for it.
    waves = legendre.legvander(profiles.t, SWAY_DEGREE)
    pull = np.einsum("gi,gk->ik", waves, pulls).ravel()
    normal = np.einsum("gi,gj,gkl->ikjl", waves, waves, moments).reshape(len(pull), -1)

    def solved(tilt: float, bend: float) -> np.ndarray:
        """With these prior deviations for the changes in time."""
        prior = np.array([[UNEVEN] * MODES] + [[tilt, tilt, bend, bend]] * SWAY_DEGREE).ravel()
        system = normal * np.outer(prior, prior) + np.eye(len(prior))
        return np.linalg.solve(system, pull * prior) * prior

    tilted = solved(UNEVEN, 0)
    size, sway = np.abs(tilted[MODES:]).max(), np.zeros((SWAY_DEGREE + 1, MODES))
    # With air on one side only, a tilt cannot be told from a level.
    halves = np.array_split(chosen, 2, axis=2)
    two_sided = np.mean(halves[0].any(axis=(1, 2)) & halves[1].any(axis=(1, 2))) > TWO_SIDED
    if two_sided and (tilted - solved(0, 0)) @ pull > SWAY_GAIN and size > profiles.tolerance:
        sway[1:] = solved(UNEVEN, SWAY_BEND * size)[MODES:].reshape(-1, MODES)
    levels -= (legendre.legval(profiles.t, sway).T * means).sum(axis=1)
    return Motion(np.where(total, levels, np.nan), sway)


def _steady_part(profiles: Profiles, sides: np.ndarray) -> tuple[np.ndarray, Motion]:
    """Runs cut back to before a shadow that is too faint to bend any one line.

    Most of such a shadow moves as the object turns, and so is darker than the same pixels are in
    other views. What does not move shows in the mean of all views.
    """
    from scipy.ndimage import maximum_filter1d, uniform_filter

    logs, outer = profiles.logs, profiles.outer
    motion = _motion(profiles, logs, _either(sides) & outer)
    for number in range(ROUNDS):
        seen = _either(sides)
        moving = logs - profiles.pooled(logs - motion.at(profiles), seen)[0]
        motion = _motion(profiles, moving, seen if motion.sway.any() else seen & outer)
        moving -= motion.at(profiles)
        weights = np.where(seen & np.isfinite(moving), 1 / profiles.noise, 0)
        pulls, stops = weights * np.nan_to_num(moving), np.zeros_like(seen)
        for box in BOXES:
            pull, total = (uniform_filter(a, (1, *box), mode="constant") for a in (pulls, weights))
            # Until the shadows are out of the mean, true air is brighter than it.
            pull = np.abs(pull) if number == ROUNDS - 1 else -pull
            noise = np.sqrt(total.clip(0) / np.prod(box))
            stops |= pull > DARKER * noise + 2 * profiles.tolerance * total + 1e-3
        stops = maximum_filter1d(stops & seen, 3, axis=2)
        sides = sides & [(stops[..., ::way].cumsum(-1) == 0)[..., ::way] for way in (1, -1)]
    mean, weight = profiles.pooled(logs - motion.at(profiles), _either(sides))
    for bands in (1, len(mean)):
        total, weights = (uniform_filter(a, (bands, 1)) for a in (mean * weight, weight))
        weights = np.where(weights > 1e-6 * weights.max(), weights, np.nan)
        # A pixel's pattern may run along its column, and then does not average out.
        variance = 1 / (weights * bands) + (profiles.tolerance / 2) ** 2
        sides = sides & _runs(total / weights, variance)[:, None]
    return sides, motion


def _runs(logs: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """(2, ...): True in the smooth run from the first column, and in that from the last."""
    columns, sides = logs.shape[-1], []
    for way in (1, -1):
        length = _smooth_length(logs[..., ::way], variance[..., ::way])
        length = np.where(length >= LEAST_RUN, np.minimum(length, columns // 2), 0)
        sides.append((np.arange(columns) < length[..., None])[..., ::way])
    return np.stack(sides) & np.isfinite(logs)


def _smooth_length(logs: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """How many cells of each line come before its first bend, at any scale."""
    columns, known = logs.shape[-1], np.isfinite(logs)
    # Unlit cells at the very edge are a slit or dead pixels. Farther in, they are the object.
    late = known & ~np.roll(known, -1, axis=-1) & ~np.roll(known, -2, axis=-1)
    length = np.where(late[..., :-2].any(axis=-1), late[..., :-2].argmax(axis=-1), columns)
    length = np.where(known[..., : columns // 4].any(axis=-1), length, 0)
    pad = [(0, 0)] * (logs.ndim - 1) + [(1, 0)]
    sums = [
        np.pad(np.where(known, layer, 0).cumsum(axis=-1), pad) for layer in (logs, variance, 1.0)
    ]
    for scale in (scale for scale in SCALES if 6 * scale <= columns):
        mean, spread, number = (total[..., scale:] - total[..., :-scale] for total in sums)
        number = np.where(number == scale, scale, np.nan)
        first, second, third = slice(-2 * scale), slice(scale, -scale), slice(2 * scale, None)
        mean, spread = mean / number, spread / number**2
        bend = mean[..., first] - 2 * mean[..., second] + mean[..., third]
        # The darker third is the noisier, and must not hide its own bend.
        noise = np.sqrt(6 * np.minimum(spread[..., first], spread[..., second]))
        start = 2 * scale + np.arange(bend.shape[-1])
        bent = np.abs(bend) > BEND * noise + CURVATURE * (2 * scale / columns) ** 2
        bent &= start + scale <= length[..., None] + (scale == 1)
        # The first window to feel an edge begins before it, and the one at it bends most.
        first_bent = bent.argmax(axis=-1)[..., None]
        near = (start >= start[first_bent]) & (start < start[first_bent] + scale)
        edge = start[np.where(near, np.nan_to_num(np.abs(bend)), 0).argmax(axis=-1)]
        length = np.where(bent.any(axis=-1), np.minimum(edge - scale // 2 - 1, length), length)
    return length


def _agreeing(
    profiles: Profiles, sides: np.ndarray, residuals: np.ndarray, slack: float
) -> np.ndarray:
    """The cells of the runs that fit, one by one and as a whole."""
    variance = profiles.noise + profiles.pattern
    noise, sides = np.sqrt(variance), sides & np.isfinite(residuals)
    fits = (residuals > -DARKER * noise - slack) & (residuals < BRIGHTER * noise + 3 * slack)
    weight = np.where(sides, 1 / variance, 0).sum(axis=-1).clip(1e-30)
    mean = np.where(sides, residuals / variance, 0).sum(axis=-1) / weight
    return _either(sides & fits & (mean > -BRIGHTER / np.sqrt(weight) - slack)[..., None])
