"""The beam where it is seen directly, in the air beside the object.

Air starts at the detector's sides. The beam is fitted to it, and the air then grows inwards for as
long as that fit predicts the next cells to within their noise.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..calibration.noise import typical
from .model import MODES, motion_modes
from .profiles import Profiles
from .significance import SURE
from .smooth import Surface, fit_surface

LEAST_COLUMNS, LEAST_RUN = 16, 2  # cells
# Each round's reach from the sides, as a share of the width, and what it allows beside the noise.
ROUNDS = [(0.06, slack) for slack in (0.1, 0.03, 0.01, 0.003)]
ROUNDS += [(reach, 0.0) for reach in (0.06, 0.09, 0.13, 0.18, 0.25, 0.35, 0.5, 0.5)]
BOXES = ((1, 1), (1, 3), (5, 3))  # bands and columns, in which to look for faint shadows
MOST_ROUGH = 0.005  # of the logarithm: what a real beam may depart from any smooth shape by
BENT = 0.2  # of its range in the air, by which a shape may miss the next cell
LEAST_LINES = 0.1  # the share of the lines that must show air
# The beam's motion: its degree in time, the prior on its tilt, and that on its bends over this.
MOTION_DEGREE, MOTION, MOTION_BEND = 3, 0.03, 0.1


class Air(NamedTuple):
    """The cells of `Profiles` that are `seen` as air. There, the logs are the sum of three terms.

    Each group has one of `levels`, which is NaN if it has no air. `beam_motion` has the Legendre
    coefficients in time of each of `motion_modes`. `shape` is steady, and the real beam departs
    from it by `rough`.
    """

    seen: np.ndarray
    levels: np.ndarray
    beam_motion: np.ndarray
    shape: Surface
    rough: float


def tilt(profiles: Profiles, beam_motion: np.ndarray) -> np.ndarray:
    """What the beam's motion adds to the logarithm of each cell."""
    modes = motion_modes(profiles.v, profiles.u)
    return np.einsum("kt,krc->trc", legendre.legval(profiles.t, beam_motion), modes)


def find_air(profiles: Profiles, levels: np.ndarray | None = None) -> Air | None:
    """The cells that see air and the beam in them, or None if too few lines begin in air.

    With `levels`, the beam has those and does not move.
    """
    logs, v, u = profiles.logs, profiles.v, profiles.u
    if len(u) < LEAST_COLUMNS:
        return None
    depths = [np.cumsum(~profiles.unread[..., ::way], axis=2)[..., ::way] for way in (1, -1)]
    deviations = np.sqrt(profiles.noise + profiles.pattern)
    outermost = int(ROUNDS[0][0] * len(u) / 2)
    outer = np.minimum(*depths) <= outermost + LEAST_RUN
    sure = np.where(outer & np.isfinite(logs), logs - deviations, -np.inf).max(axis=(1, 2))
    is_free, beam_motion = levels is None, np.zeros((MOTION_DEGREE + 1, MODES))
    levels = np.where(np.isfinite(sure), sure, 0) if levels is None else levels
    beam = levels[:, None, None] + (0 if is_free else np.quantile((sure - levels).clip(-99), 0.8))
    doubt, rough = np.zeros(1), 0.0
    for reach, slack in ROUNDS:
        fits = _fits(profiles, logs - beam, max(slack, SURE / 2 * rough) + doubt)
        seen = np.zeros_like(fits)
        for way, depth in zip((1, -1), depths, strict=True):
            # The outermost cells are often shaded, and do not end a run.
            run = np.logical_and.accumulate((fits | (depth <= outermost))[..., ::way], axis=2)
            length = (run & ~profiles.unread[..., ::way]).sum(axis=2, keepdims=True)
            # A run's last cell may hold the object's edge.
            length = np.minimum(length - 1, max(round(reach * len(u)), LEAST_RUN))
            own = (depth <= length) & fits & np.isfinite(logs)
            seen |= own & (own.sum(axis=2, keepdims=True) >= LEAST_RUN)
        if seen.any(axis=2).mean() < LEAST_LINES:
            return None
        motion = levels[:, None, None] + tilt(profiles, beam_motion)
        mean, weight = profiles.pooled(logs - motion, seen, rough)
        shape = fit_surface(mean, weight, v, u)
        surface = shape.at(v, u)
        # No real beam is a polynomial, so the more it bends, the less sure is the next cell.
        doubt = shape.error(v, u).clip(max=MOST_ROUGH) + BENT * np.ptp(surface[weight > 0])
        doubt *= (weight == 0) & (reach < ROUNDS[-1][0])
        squares = (mean - surface)[weight > 0] ** 2 - 1 / weight[weight > 0] + rough**2
        rough = min(float(np.sqrt(max(squares.mean(), 0))), MOST_ROUGH)
        if is_free:
            found, beam_motion = _motion(profiles, logs - surface, seen)
            levels = np.where(np.isnan(found), levels, found)
        beam = levels[:, None, None] + tilt(profiles, beam_motion) + surface
    return Air(seen, np.where(seen.any(axis=(1, 2)), levels, np.nan), beam_motion, shape, rough)


def chord(shape: Surface, v: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The line between a shape's two sides, (rows, columns)."""
    left, right = shape.at(v, np.array([-1, 1])).T[..., None]
    return (left + right + (right - left) * u) / 2


def _fits(profiles: Profiles, residuals: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """False at the cells that are darker or brighter than the beam, alone or with those beyond."""
    from scipy.ndimage import uniform_filter

    known = np.isfinite(residuals)
    weights = np.where(known, 1 / (profiles.noise + profiles.pattern), 0)
    scores, fits = weights * np.nan_to_num(residuals), known | profiles.unread
    for box in BOXES:
        score, total = (uniform_filter(a, (1, *box), mode="constant") for a in (scores, weights))
        limit = SURE / 2 * np.sqrt(total.clip(0) / np.prod(box))
        limit += (slack + profiles.tolerance) * total + 1e-3
        fits &= (-limit < score) & (score < 2 * limit)  # matter can only darken
    return fits


def _motion(
    profiles: Profiles, logs: np.ndarray, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each group's level and the beam's motion by least squares, or zeros if that is not sure."""
    weights = np.where(seen, 1 / profiles.noise, 0)
    weights, logs = (a.reshape(len(logs), -1) for a in (weights, np.nan_to_num(logs)))
    total, modes = weights.sum(axis=1), motion_modes(profiles.v, profiles.u).reshape(MODES, -1)
    shares = weights / np.where(total, total, np.inf)[:, None]
    levels, means = (shares * logs).sum(axis=1), shares @ modes.T
    products = weights @ (modes[:, None] * modes).reshape(MODES**2, -1).T
    moments = products.reshape(-1, MODES, MODES) - np.einsum("g,gk,gl->gkl", total, means, means)
    # The steady part is the shape's, but is fitted too, lest the motion stand in for it.
    waves = legendre.legvander(profiles.t, MOTION_DEGREE)
    scores = (weights * (logs - levels[:, None])) @ modes.T
    rhs = (waves.T @ scores).ravel()
    normal = np.einsum("gi,gj,gkl->ikjl", waves, waves, moments).reshape(len(rhs), -1)

    def solved(size: float) -> np.ndarray:
        moving = [size, size, MOTION_BEND * size, MOTION_BEND * size]
        prior = np.array([[MOTION] * MODES] + [moving] * MOTION_DEGREE).ravel()
        system = normal * np.outer(prior, prior) + np.eye(len(prior))
        return np.linalg.solve(system, rhs * prior) * prior

    fitted, beam_motion = solved(MOTION), np.zeros((MOTION_DEGREE + 1, MODES))
    # Pixels may share their noise, so it is judged by how the groups' own tilts scatter.
    rest = scores[:, 1] - np.einsum("gk,gk->g", moments[:, 1], waves @ fitted.reshape(-1, MODES))
    excess = max(typical(rest**2 / moments[:, 1, 1].clip(1e-30)), 1)
    is_sure = (fitted - solved(0)) @ rhs > SURE**2 * MODES * excess
    # With air on one side only, a tilt cannot be told from a level.
    left, right = (half.any(axis=(1, 2)) for half in np.array_split(seen, 2, axis=2))
    if (
        is_sure
        and np.mean(left != right) < LEAST_LINES
        and np.abs(fitted[MODES:]).max() > profiles.tolerance
    ):
        beam_motion[1:] = fitted[MODES:].reshape(-1, MODES)
    levels -= (legendre.legval(profiles.t, beam_motion).T * means).sum(axis=1)
    return np.where(total, levels, np.nan), beam_motion
