"""The geometry against the readings: the centre, the detector's roll and the sense of rotation."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..finding import SENSE, Diagnosis, Finding, two_digits
from ..geometry import Geometry
from ..geometry.scanner import MOST_ROLL
from .cell_sums import Survey
from .opposite_rays import BLOCKS, OppositeRays, Pairs

LEAST_COLUMNS, LEAST_ROWS = 16, 4  # cells, to judge at all and to judge the roll
MODEL_ERROR = 0.05  # cells: sampling misplaces an edge by about this, at any dose
# A centre needs no search if its mismatch is below this share of that some cells to either side.
DEEP, ASIDE = 0.7, 3
TRIALS, SEARCH_POINTS = 48, 1024  # centres across the detector, and pairs of rays for each
SIGNIFICANT, ROLL_ERRORS = 5.0, 2.0  # standard errors, from the scatter of the blocks
STEPS, LONGEST_STEP, NUDGE = 6, 1.5, 0.25  # of Newton's method; in cells
# Of the mismatch beyond the noise, a better geometry must leave at most this share.
DECISIVE, ROLL_LEAVES = 0.5, 0.9
OVERWHELMING = 10.0  # times less mismatch, which needs no test of chance
LEAST_SHIFT = 0.1  # pixels at the detector's corners: a smaller roll is not worth its time
LEAST_OVERLAP = 3.0  # cells from the centre to the edge, without which it cannot be refined
DOUBTFUL_CENTER, POOR_CENTER = 0.75, 2.0  # pixels

Scores = Callable[[float, float], np.ndarray | None]  # `_scores` at a centre and a roll


class Alignment(NamedTuple):
    """What the readings say, as far as it is sure to differ from the geometry that was tried."""

    center: float
    roll: float
    is_reversed: bool = False
    gain: float = 1.0  # the mismatch of that geometry over the mismatch of this one


def align(
    survey: Survey, geometry: Geometry, *, find_roll: bool, doubt_sense: bool = False
) -> Alignment:
    """Compare opposite rays under `geometry`, and under whichever other fits them better.

    With `doubt_sense`, its sense of rotation is only a guess, and any sure gain overrules it.
    """
    stated = Alignment(geometry.center_column, geometry.roll)
    if len(survey.cells.columns) < LEAST_COLUMNS or len(survey.views) < LEAST_COLUMNS:
        return stated
    rays = OppositeRays(survey, geometry)
    if _compared(rays, stated) is None:
        return stated
    rough = stated._replace(center=_search(rays, stated, reverse=False))
    known = cache(partial(_scores, rays))
    best = _refine(rays, known, rough, find_roll and len(survey.cells.rows) >= LEAST_ROWS)
    if geometry.is_cone:
        center = stated.center if rough == stated else _search(rays, stated, reverse=True)
        turned = Alignment(center, stated.roll, is_reversed=True)
        if (gain := _gain(rays, best, turned)) > 1 / (ROLL_LEAVES if doubt_sense else DECISIVE):
            return turned._replace(gain=gain)
    if best.roll != stated.roll:
        level = _refine(rays, known, best._replace(roll=stated.roll), False)
        shift = max(geometry.replaced(roll=best.roll).roll_reach)
        if shift < LEAST_SHIFT or _gain(rays, level, best, ROLL_ERRORS) < 1 / ROLL_LEAVES:
            best = level
    gain = _gain(rays, stated._replace(roll=best.roll), best)
    return stated if best.roll == stated.roll and gain < 1 / DECISIVE else best._replace(gain=gain)


def diagnose(found: Alignment, geometry: Geometry, wide: int, first: int = 0) -> Finding:
    """What is wrong with the `geometry` in use. Its bins have `wide` columns, from `first` on."""
    if found.is_reversed:
        diagnosis = Diagnosis(
            SENSE,
            found.gain,
            "times the mismatch",
            f"opposite rays agree {two_digits(found.gain)} times better with the rotation "
            "reversed, so edges will be doubled",
            remedy="give --reverse-rotation",
            severity="poor",
        )
        return Finding(diagnoses=[diagnosis])
    error = abs(found.center - geometry.center_column)
    if error < DOUBTFUL_CENTER or found.gain < 1 / DECISIVE:
        return Finding()
    column = first + (found.center + 0.5) * wide - 0.5
    diagnosis = Diagnosis(
        "centre of rotation",
        error,
        "pixels",
        f"the readings put the centre at column {column:.1f}, {error:.1f} pixels from that used",
        remedy=f"give --center auto or --center {column:.1f}",
        severity="poor" if error > POOR_CENTER else "doubtful",
    )
    return Finding(diagnoses=[diagnosis])


def check_overlap(survey: Survey, geometry: Geometry, wide: int, first: int = 0) -> Finding:
    """A doubt about a centre that was found, if few columns see their lines from both sides."""
    reach = min(geometry.center_column, geometry.columns - 1 - geometry.center_column)
    if reach >= LEAST_OVERLAP * survey.cells.columns.step:
        return Finding()
    column = first + (geometry.center_column + 0.5) * wide - 0.5
    diagnosis = Diagnosis(
        "centre of rotation",
        reach,
        "pixels from the edge",
        f"the centre seems to be at column {column:.1f}, too near the detector's edge to be sure "
        "of it",
        remedy="check the image for doubled edges, and give --center",
        severity="doubtful",
    )
    return Finding(diagnoses=[diagnosis])


def roll_finding(geometry: Geometry) -> Finding:
    """The finding of a roll which was found."""
    diagnosis = Diagnosis(
        "detector roll",
        geometry.roll,
        "degrees",
        f"the detector is rolled by {geometry.roll:.3g} degrees, or "
        f"{max(geometry.roll_reach):.2g} pixels at its corners",
        done="the geometry has that roll",
        remedy="--roll 0 leaves it out",
    )
    return Finding({"roll": "found from the readings"}, diagnoses=[diagnosis])


def _variance(pairs: Pairs, wide: float) -> np.ndarray:
    """The noise, and what no geometry explains. That floor keeps bright rays from ruling alone."""
    floor = np.mean(pairs.slopes[0][pairs.valid] ** 2) * (MODEL_ERROR * wide) ** 2
    return pairs.variance + floor + 1e-4 * np.var(pairs.mean[pairs.valid])


def _compared(rays: OppositeRays, trial: Alignment) -> Pairs | None:
    return rays.compare(trial.center, trial.roll, reverse=trial.is_reversed)


def _gain(
    rays: OppositeRays, worse: Alignment, better: Alignment, errors: float = SIGNIFICANT
) -> float:
    """The mismatch beyond the noise of one geometry over another's; 1 if chance can explain it."""
    if (
        worse == better
        or not (old := _compared(rays, worse))
        or not (new := _compared(rays, better))
    ):
        return 1.0
    if np.var(new.mean[new.valid]) < np.mean(new.difference[new.valid] ** 2):
        return 1.0  # air agrees with air under any geometry
    sums = []
    for pairs in (old, new):
        variance = _variance(pairs, rays.cells.columns.step)
        numbers = np.bincount(rays.block, pairs.valid, BLOCKS)
        excess = (pairs.difference**2 - pairs.variance * pairs.valid) / variance
        sums.append(np.bincount(rays.block, excess, BLOCKS) / np.where(numbers, numbers, np.nan))
        noise = float(np.mean((pairs.variance / variance)[pairs.valid]))
    first, second = np.array(sums)[:, np.isfinite(sums).all(axis=0)]
    if len(first) < BLOCKS / 4:
        return 1.0
    # In logarithms, so that one block with much to show does not count as scatter.
    change = np.log((first + noise).clip(1e-30) / (second + noise).clip(1e-30))
    plain = first.mean() > OVERWHELMING * (second.mean() + noise)
    if not plain and change.mean() <= errors * change.std(ddof=1) / np.sqrt(len(change)):
        return 1.0
    return float(first.mean() / max(second.mean(), 0.1 * noise, 1e-30))


def _search(rays: OppositeRays, start: Alignment, *, reverse: bool) -> float:
    """The centre with the least mismatch for the contrast that it compares, to about a cell."""

    def mismatch(center: float) -> float:
        pairs = rays.compare(center, start.roll, reverse=reverse, points=SEARCH_POINTS)
        if pairs is None:
            return np.inf
        spread = np.var(pairs.mean[pairs.valid])
        return float(np.mean(pairs.difference[pairs.valid] ** 2) / spread) if spread else np.inf

    last, aside = rays.geometry.columns - 1, ASIDE * rays.cells.columns.step
    if mismatch(start.center) < DEEP * min(mismatch(start.center + way * aside) for way in (-1, 1)):
        return start.center
    trials = min(TRIALS, len(rays.cells.columns) // 2)
    best = min([start.center, *np.linspace(0, last, trials + 2)[1:-1]], key=mismatch)
    return float(min(best + np.linspace(-0.75, 0.75, 7) * last / trials, key=mismatch))


def _scores(rays: OppositeRays, center: float, roll: float) -> np.ndarray | None:
    """Σ w · difference · slopes in each block, for the centre and for the roll."""
    if abs(roll) > MOST_ROLL or (pairs := rays.compare(center, roll)) is None:
        return None
    weighted = pairs.difference / _variance(pairs, rays.cells.columns.step) * pairs.slopes
    return np.array([np.bincount(rays.block, each, BLOCKS) for each in weighted])


def _refine(rays: OppositeRays, known: Scores, start: Alignment, find_roll: bool) -> Alignment:
    """Newton's method on scores that add up to 0. It stays put if their sum is only noise."""
    wide, free = rays.cells.columns.step, 2 if find_roll else 1
    reach = max(rays.geometry.replaced(roll=1.0).roll_reach) if find_roll else 1.0
    units = np.array([wide, wide / reach])  # each moves a corner by about a cell

    def scores(place: np.ndarray) -> np.ndarray | None:
        found = known(*place)
        return None if found is None else found[:free]

    place, move = np.array(start[:2]), np.array([np.inf])
    for step in range(STEPS):
        here = scores(place)
        if here is None:
            return start
        errors = here.std(axis=1, ddof=1) * np.sqrt(BLOCKS)
        if step == 0 and (np.abs(here.sum(axis=1)) <= errors * SIGNIFICANT / 2).all():
            return start
        if np.abs(move).max() > NUDGE:  # after a shorter step, the last Jacobian still holds
            nudges = NUDGE * np.diag(units)[:free]
            around = [scores(place + sign * nudge) for nudge in nudges for sign in (1, -1)]
            if any(each is None for each in around):
                return start
            sums = np.sum(np.array(around), axis=2)
            jacobian = (sums[::2] - sums[1::2]).T / (2 * NUDGE)
        if (np.diag(jacobian) <= 0).any() or np.linalg.det(jacobian) <= 0:
            move = -np.sign(here.sum(axis=1)) * LONGEST_STEP / 2
        else:
            move = -np.linalg.solve(jacobian, here.sum(axis=1)).clip(-LONGEST_STEP, LONGEST_STEP)
        place[:free] += move * units[:free]
        if np.abs(move).max() * wide < 0.02:
            break
    else:
        return start
    errors = np.linalg.solve(jacobian, here).std(axis=1, ddof=1) * np.sqrt(BLOCKS) * units[:free]
    if find_roll and abs(place[1] - start.roll) < SIGNIFICANT * errors[1]:
        return _refine(rays, known, start, False)
    # Rounded, so that the order of the ranks' sums cannot change the geometry of a resumed run.
    return Alignment(round(place[0], 2), round(place[1], 3) if find_roll else start.roll)
