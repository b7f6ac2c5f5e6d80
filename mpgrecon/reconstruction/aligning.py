"""Fitting each view's pose with the image, from coarse pixels to fine ones.

Each round takes the solver a little farther, and then one Gauss-Newton step on the pose. A term
joins once both halves of the views ask for it, and is kept if held-out readings confirm it.
The part of a pose that would only move or turn the whole object is left out. The search runs on one
rank, in some binned rows about the middle, and a small memory budget ends it on a coarser level.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..alignment.levels import LEAST_ROWS, levels
from ..alignment.pose import (
    ACROSS,
    DEPTH,
    GROUPS,
    NOD,
    ROLL,
    TERMS,
    TURN,
    UP,
    anchored,
    as_sample,
    at_rest,
    limits_of,
    moved,
    terms_of,
    units_of,
)
from ..alignment.residuals import SURE, Residuals, shows_turn
from ..alignment.screening import LEAST_MOTION
from ..alignment.tracks import fit_track
from ..backend import CpuBackend, workers
from ..distributed import Communicator, LocalScan
from ..distributed.local_scan import StreamedScan
from ..geometry import Geometry
from ..grid import Grid
from ..projector import Operator, Region, make_operator
from ..scan import Scan
from ..settings import Settings
from ..spectrum import INTEGRALS
from ..tuning.merged_rays import Merging, binned
from ..volume import Volume
from .iterative import first_image
from .observer import Observer
from .overview import merged_scan
from .problem import Problem

log = logging.getLogger(__name__)

FIRST_ITERATIONS, ROUNDS, LAST_ROUNDS = 4, 16, 6  # the finest level has little left to do
MOMENTUM = 0.3  # on the drift; the image lags behind, and more would set both swinging
REACH = 4.0  # of a level's pixels: a slope says nothing of a longer step
SPARE_ROWS = 2  # of voxels beyond each end, which the rays reach once the rows shift
CLEAR = 0.75  # the halves' agreement on a further term, which the first one's errors can feign
FAR_BETTER = 0.6  # of the misfit beyond the noise, which a rigid motion must bring it to
HELD_OUT = 16  # one reading in so many

# Some views and rows of the whole scan.
Read = Callable[[np.ndarray, range], Scan]


def find_pose(read: Read, geometry: Geometry, memory: float = math.inf) -> np.ndarray:
    """The pose (terms, views) that the readings confirm. It is zero for a still scan.

    It is sought on the host, so that devices agree, and within `memory` bytes.
    """
    log.info("fitting the place of each view")
    sizes, limits = levels(geometry, memory), limits_of(geometry)
    still = np.zeros((len(TERMS), geometry.views))
    level = _search(read, geometry, sizes, still, of_sample=False)
    if level is None or not level.pose.any():
        return still
    # A nod or a roll is no sign of a moving sample, since the errors of a band of rows feign both.
    asks_for_more = level.shows_depth()
    pose, misfits = level.confirmed(limits)
    if not asks_for_more:
        return pose
    log.info("fitting the sample's rigid motion")
    start, level = level.pose * np.isin(TERMS, (ACROSS, UP))[:, None], None
    level = _search(read, geometry, sizes, start, of_sample=True)
    assert level is not None
    rigid, its_misfits = level.confirmed(limits)
    # It has more terms and has had more rounds, so it must be better by far.
    is_better = (
        _is_surely_less(its_misfits, misfits) and its_misfits.sum() < FAR_BETTER * misfits.sum()
    )
    return at_rest(rigid, geometry) if is_better else pose


def _search(
    read: Read,
    geometry: Geometry,
    sizes: list[tuple[range, range]],
    pose: np.ndarray,
    of_sample: bool,
) -> "_Level | None":
    """The last level, after all have been fitted from a first pose."""
    level, image = None, None
    for number, (rows, columns) in enumerate(sizes):
        level = None  # so that two are never held
        scan = _binned(read, geometry, rows, columns)
        if np.isnan(scan.counts).all():  # the middle rows are masked
            return None
        level = _Level(scan, units_of(geometry), pose, image, of_sample)
        is_last = number == len(sizes) - 1
        level.fit(LAST_ROUNDS if number and is_last else ROUNDS, is_rough=not (number or is_last))
        pose, image = level.pose, level.image()
        if number and not pose.any():
            break
    return level


def _is_surely_less(misfits: np.ndarray, others: np.ndarray) -> bool:
    """Both have a value for each view."""
    gains = others - misfits
    return bool(gains.sum() > SURE * gains.std() * math.sqrt(len(gains)))


def _binned(read: Read, geometry: Geometry, rows: range, columns: range) -> Scan:
    band = range(rows.start, rows.stop)
    part = geometry.window(band, range(geometry.columns))
    local = StreamedScan.of(lambda views: read(views, band), part, Communicator(), math.inf)
    rows = range(0, len(band), rows.step)
    coarse = binned(part[part.view_order], rows, columns)
    scan = merged_scan(local, Merging(rows, columns, 1, coarse)).scan
    return scan[np.argsort(part.view_order)]


class _Level:
    """A binned scan, its image and its pose. The image starts from a coarser level's `image`."""

    def __init__(
        self, scan: Scan, units: np.ndarray, pose: np.ndarray, image: Volume | None, of_sample: bool
    ) -> None:
        self.scan, self.units, self.of_sample = scan, units, of_sample
        self.pose = pose = as_sample(pose, units, scan.geometry) if of_sample else pose.copy()
        self.pixels = units_of(scan.geometry) / units  # the scan's, in one of this level's
        self.held = np.random.default_rng(0).random(scan.counts.shape, np.float32) < 1 / HELD_OUT
        self.shown = np.where(self.held, np.float32(np.nan), scan.counts)
        geometry = moved(scan.geometry, pose, units)
        local = LocalScan.whole(replace(scan, counts=self.shown, geometry=geometry, model=None))
        settings = Settings(init=image or "pilot")
        self.problem = problem = Problem(
            local, geometry.default_grid(), settings, CpuBackend(workers.allowed()), Observer()
        )
        spare = SPARE_ROWS * (geometry.rows >= LEAST_ROWS)
        taller = geometry.window(range(-spare, geometry.rows + spare), range(geometry.columns))
        problem.region = Region.around(problem.grid, taller, problem.pilot.object_radius)
        self.grid = problem.region.grid
        problem.operator = self._operator(pose)
        self.admm = problem.admm("mpg", 1.0)
        self.state = self.admm.start(first_image(problem))
        self._solve(FIRST_ITERATIONS)

    def image(self) -> Volume:
        """The present one."""
        unit = f"1/{self.scan.geometry.unit}"
        return Volume(self.state.x.transpose(2, 0, 1), self.grid, unit)

    def fit(self, rounds: int, is_rough: bool) -> None:
        """Step the pose and the image in turn. A level that `is_rough` anchors a cone too."""
        geometry, before = self.scan.geometry, None
        terms = terms_of(geometry, self.of_sample)
        active = {term for term in terms if self.pose[term].any()}
        active |= terms & {ACROSS, UP, DEPTH} if self.of_sample else set()
        for number in range(rounds):
            integrals = self._integrals()
            residuals = self._residuals(self.shown, integrals)
            # While the views are far off in one term, the others seem to be too.
            if number == rounds // 2 or (not number and not active):
                least = CLEAR if active and not self.of_sample else 0
                active |= self._wanted(residuals, integrals, terms - active, least)
                # A sample that leans nods in some views, and rolls in the others.
                active |= {NOD, ROLL} if active & {NOD, ROLL} else set()
            if not active:
                return
            if geometry.is_cone and ACROSS in active and not (is_rough or self.of_sample):
                self._slide(residuals, integrals)
            for term in sorted(active):
                slopes = residuals.weighed(self._slopes(integrals, term))
                found = residuals.steps(slopes).within(REACH * self.pixels[term])
                drift, jitter, _ = fit_track(self.pose[term], found, term == TURN)
                track = drift + jitter
                if term == ACROSS and number < rounds - 1:
                    track += MOMENTUM * (drift - (drift if before is None else before))
                    before = drift
                track = anchored(track, term, geometry, is_rough and DEPTH not in active)
                residuals.take(track - self.pose[term], slopes)
                self.pose[term] = track
            self.pose = as_sample(self.pose, self.units, geometry) if self.of_sample else self.pose
            self._move(self.pose)
            self._solve(1)

    def shows_depth(self) -> bool:
        """Whether the residuals that are left show a move along the beam."""
        if DEPTH not in terms_of(self.scan.geometry, of_sample=True):
            return False
        integrals = self._integrals()
        return bool(self._wanted(self._residuals(self.shown, integrals), integrals, {DEPTH}, 0))

    def _wanted(
        self, residuals: Residuals, integrals: np.ndarray, terms: set[int], agreement: float
    ) -> set[int]:
        """The term that explains most, of those on which the views' halves agree to `agreement`."""
        gains, across = {}, residuals.steps(residuals.weighed(np.gradient(integrals, axis=2)))
        for term in sorted(terms):
            found = residuals.steps(residuals.weighed(self._slopes(integrals, term)))
            if term == TURN and not shows_turn(found, across):
                continue
            if found.shared >= LEAST_MOTION / 2 and found.agreement > agreement:
                gains[term] = found.shared**2 * found.weight.sum()
        return {max(gains, key=gains.__getitem__)} if gains else set()

    def confirmed(self, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pose, without each term that held-out readings can do without, or past its `most`;
        and their misfit in each view, less the noise's part."""
        pose, held = self.pose, np.where(self.held, self.scan.counts, np.nan)
        weights = self._residuals(held, self._integrals()).scale

        def misfits(trial: np.ndarray) -> np.ndarray:
            self._move(trial)
            self._solve(FIRST_ITERATIONS)
            mean = self._mean(self._integrals())
            excess = (mean - held) ** 2 - (usual + self.scan.sigma**2)
            return np.nansum((weights / usual) ** 2 * excess, axis=(1, 2))

        usual = self._mean(self._integrals()).clip(1e-6)
        best = misfits(pose)
        for group in map(list, GROUPS):
            if pose[group].any():
                without = pose * ~np.isin(TERMS, group)[:, None]
                other, sizes = misfits(without), np.sqrt(np.mean(pose[group] ** 2, axis=1))
                is_motion = sizes.max() >= LEAST_MOTION and (sizes <= most[group]).all()
                if not (is_motion and _is_surely_less(best, other)):
                    pose, best = without, other
        return pose, best

    def _slide(self, residuals: Residuals, integrals: np.ndarray) -> None:
        """A step on the shifts that in a cone nearly move the object. The image moves with them.

        Only their parallax then changes the rays. On its own, the image would follow very slowly.
        """
        half = float(self.pixels[ACROSS]) / 2
        trials = (self._operator(*self._slid(move)) for move in half * np.eye(2))
        slopes = [residuals.weighed(self._integrals(each) - integrals).ravel() for each in trials]
        products = np.array(
            [
                [np.sum(a * b, dtype=float) for b in (*slopes, residuals.values.ravel())]
                for a in slopes
            ]
        )
        step = np.linalg.lstsq(products[:, :2], products[:, 2])[0].clip(-REACH, REACH)
        self.pose, self.grid = self._slid(half * step)

    def _slid(self, move: np.ndarray) -> tuple[np.ndarray, Grid]:
        """The pose and the grid, with the image and its shadow moved by (x, y) pixels."""
        geometry, pose = self.scan.geometry, self.pose.copy()
        radians, pixel = np.radians(geometry.angles), self.units[ACROSS] / geometry.magnification
        pose[ACROSS] += move @ [np.cos(radians), np.sin(radians)]
        origin = np.add(self.grid.start, (0, *pixel * move[::-1])).tolist()
        return pose, Grid(self.grid.shape, self.grid.voxel_size, origin)

    def _operator(self, pose: np.ndarray, grid: Grid | None = None) -> Operator:
        geometry, radius = moved(self.scan.geometry, pose, self.units), self.problem.region.radius
        return make_operator(geometry, grid or self.grid, self.problem.backend, radius=radius)

    def _move(self, pose: np.ndarray) -> None:
        self.problem.rays.follow(self._operator(pose))

    def _solve(self, iterations: int) -> None:
        self.state = self.admm.restart(self.state)
        for _ in range(iterations):
            self.admm.iterate(self.state)

    def _integrals(self, operator: Operator | None = None) -> np.ndarray:
        """The hardened line integrals of the present image, by default in the present pose."""
        operator = operator or self.problem.rays.operator
        integrals, spectrum = operator.project(self.state.x), self.scan.spectrum
        return (spectrum.hardened(integrals) if spectrum else integrals).clip(*INTEGRALS)

    def _mean(self, integrals: np.ndarray) -> np.ndarray:
        background = self.scan.background
        return self.scan.I0 * np.exp(-integrals) + (0 if background is None else background)

    def _residuals(self, counts: np.ndarray, integrals: np.ndarray) -> Residuals:
        return Residuals(
            counts, self._mean(integrals), self.scan.sigma**2, self.admm.likelihood.most_weight
        )

    def _slopes(self, integrals: np.ndarray, term: int) -> np.ndarray:
        """The slopes in one term of the line integrals, for one of the scan's pixels."""
        pixel = float(self.pixels[term])
        if term in (ACROSS, UP):
            return np.gradient(integrals, axis=2 if term == ACROSS else 1) / pixel
        turned = self.pose.copy()
        turned[term] += pixel / 2
        return (self._integrals(self._operator(turned)) - integrals) / (pixel / 2)
