"""Trying λ and the bound x ≥ 0 on one slice, by how well each predicts views that were held out.

The misfit weights each reading as the solver does, and then by the ramp filter along the row. That
makes it the image's squared error, and a constant that the held-out noise adds.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..analytic.filters import RampFilter
from ..backend import Backend, CpuBackend
from ..distributed import LocalScan
from ..geometry import Geometry
from ..grid import Grid
from ..model import Model
from ..projector import make_operator
from ..projector.factory import USUAL_CALLS
from ..scan import Scan
from ..settings import Settings
from ..solvers import Admm, State
from ..spectrum import direct_photons
from .backprojection import fbp_columns
from .iterative import first_image
from .observer import Observer
from .problem import Problem
from .record import Trial

HELD_OUT = 4  # one view in so many
LEAST_VIEWS, LEAST_RAYS = 8 * HELD_OUT, 1 << 16  # for any trial; for a clear answer on λ
ITERATIONS = 3  # for each λ, and twice as many for the first
STEP, MOST_STEPS = 2.0, 3  # of λ
SURE = 2.0  # standard errors
NEGATIVE = 0.02  # of the object's attenuation: what FBP must show below zero, RMS, to try the bound
FAR_WORSE = 1.1  # times the misfit
DECISIVE = 0.5  # of the misfit, which dropping the bound must bring it to

# Some views and rows of the whole scan.
Read = Callable[[np.ndarray, range], Scan]


def try_out(
    read: Read,
    geometry: Geometry,
    model: Model | None,
    grid: Grid,
    settings: Settings,
    like: Backend,
) -> Trial:
    """The factor on λ and the choice of the bound, tried on the host so that ranks and devices
    agree.

    `grid` gives the size of the voxels.
    """
    is_released = model and (model.first_release or model.third_release)
    if is_released or not settings.is_local or settings.denoiser or settings.solver != "fast":
        return Trial()
    if not geometry.is_level:  # no row sees a plane
        return Trial()
    z = model.brightest if model else None
    tries_bound = model is not None and not (settings.allow_negative or settings.keep_bound)
    is_large = geometry.views_per_voxel * geometry.columns >= LEAST_RAYS
    tries_lambda = settings.check_lambda and settings.lambda_ is None and is_large
    if not (tries_lambda or (tries_bound and (is_large or z is not None))):
        return Trial()
    plane = _plane(read, geometry, z, grid.voxel_size[0]) if geometry.views >= LEAST_VIEWS else None
    if plane is None or np.isfinite(plane.counts).mean(axis=(1, 2)).round().sum() < LEAST_VIEWS:
        return Trial()
    thickness = plane.geometry.row_pitch / plane.geometry.magnification
    grid = plane.geometry.default_grid((thickness, *grid.voxel_size[1:]))
    chosen = Settings(settings.method, allow_negative=settings.allow_negative, cap=settings.cap)
    backend = like if isinstance(like, CpuBackend) else CpuBackend()
    solves, is_signed = _Solves(plane, grid, chosen, backend), False
    if tries_bound and solves.looks_negative():
        signed = _Solves(plane, grid, replace(chosen, allow_negative=True), backend)
        with_bound, without = (each.beyond_noise(solves.weights) for each in (solves, signed))
        if is_signed := without < DECISIVE * with_bound:
            solves = signed
    return Trial(solves.best_factor() if tries_lambda else 1.0, is_signed)


def _plane(read: Read, geometry: Geometry, z: float | None, thickness: float) -> Scan:
    """The 2-D scan of the rows that cross a height, by default the likeliest to be exact."""
    if z is None:
        is_circle = geometry.is_cone and not geometry.is_helical
        z = float(geometry.source_z[0]) if is_circle else geometry.middle_z
    rises = (z - geometry.source_z) * geometry.magnification / geometry.row_pitch
    tall = int(np.clip(thickness * geometry.magnification / geometry.row_pitch, 1, geometry.rows))
    firsts = np.round(geometry.center_row + rises - (tall - 1) / 2).astype(int)
    inside = firsts.clip(0, geometry.rows - tall)
    views = np.flatnonzero((firsts == inside) | (not geometry.is_helical))
    parts = [(views[inside[views] == row], row) for row in np.unique(inside[views])]
    scans = [read(some, range(row, row + tall)) for some, row in parts]
    views = np.concatenate([some for some, _ in parts])
    counts, blank, background = (
        np.concatenate([np.broadcast_to(layer(each), each.counts.shape) for each in scans]).sum(
            1, keepdims=True
        )
        for layer in (
            lambda s: s.counts,
            lambda s: s.I0,
            lambda s: np.float32(0) if s.background is None else s.background,
        )
    )
    flat = geometry[views].level().replaced(rows=1, center_row=0, source_z=None)
    sigma = scans[0].sigma * np.sqrt(tall)
    return Scan(
        counts,
        flat,
        blank,
        sigma,
        spectrum=scans[0].spectrum,
        background=background,
        model=scans[0].model,
    )


class _Solves:
    """A plane without its held-out views, solved at STEP ** step times the automatic λ."""

    def __init__(self, plane: Scan, grid: Grid, settings: Settings, backend: CpuBackend) -> None:
        order = plane.geometry.view_order
        held = np.arange(len(order)) % HELD_OUT == HELD_OUT // 2
        self.held, local = plane[order[held]], LocalScan.whole(plane[order[~held]])
        self.problem = Problem(local, grid, settings, backend, Observer())
        self.ramp = RampFilter(plane.geometry.columns, (0, 0), "hann", backend)
        self.means: dict[int, np.ndarray] = {}
        self.state: State | None = None

    def looks_negative(self) -> bool:
        """Whether FBP is below zero by more than its noise, in regions of a few voxels."""
        from scipy.ndimage import gaussian_filter

        problem = self.problem
        image = fbp_columns(problem, problem.grid)[..., 0] / problem.pilot.attenuation
        fine, smooth = (gaussian_filter(image, width) for width in (1, 2))
        noise = np.median(np.abs(fine - smooth)[image != 0])
        below = (-smooth - 3 * SURE * noise).clip(0)
        return bool(np.sum(below**2) > NEGATIVE**2 * np.sum(smooth > 1 / 3))

    @cached_property
    def admm(self) -> Admm:
        """The solver, whose prior each step replaces."""
        return self.problem.admm(self.problem.settings.method, 1.0)

    def predicted(self, step: int) -> np.ndarray:
        """The means of the held-out readings. Each solve goes on from the one before."""
        if step not in self.means:
            problem, held, admm = self.problem, self.held, self.admm
            problem.trial, iterations = Trial(STEP**step), ITERATIONS * (1 if self.state else 2)
            admm.prior = problem.prior(1.0)
            self.state = (
                admm.restart(self.state) if self.state else admm.start(first_image(problem))
            )
            admm.solve(self.state, iterations, 0, lambda: None)
            grid, radius = problem.region.grid, problem.region.radius
            pair = make_operator(
                held.geometry, grid, problem.backend, radius=radius, calls=USUAL_CALLS
            )
            direct = direct_photons(held.I0, pair.project(self.state.x), held.spectrum)
            self.means[step] = direct if held.background is None else direct + held.background
        return self.means[step]

    @cached_property
    def weights(self) -> np.ndarray:
        """One over each reading's noise, or less where the solver caps it. All steps share them."""
        mean = self.predicted(0).astype(float)
        capped = self.admm.likelihood.most_weight / mean**2
        return np.sqrt(np.minimum(1 / (mean + self.held.sigma**2 + 1), capped))

    def residuals(self, step: int, weights: np.ndarray) -> np.ndarray:
        """Zero where there is no reading."""
        return np.nan_to_num((self.held.counts - self.predicted(step)) * weights)

    def misfits(self, step: int) -> np.ndarray:
        """The misfit of each held-out view."""
        residuals = self.residuals(step, self.weights)
        return (residuals * self.ramp(residuals)).sum(axis=(1, 2))

    def beyond_noise(self, weights: np.ndarray) -> float:
        """The mean product of neighbouring held-out views' residuals, in which noise cancels."""
        residuals = self.residuals(0, weights)
        return float(np.mean(residuals[1:] * residuals[:-1]))

    def best_factor(self) -> float:
        """Steps λ for as long as the misfit surely falls. A parabola then gives half steps."""

        def gain(start: int, end: int) -> float:
            change = self.misfits(start) - self.misfits(end)
            return float(change.sum() / (change.std() * np.sqrt(len(change)) + 1e-30))

        # The rule errs a little towards smoothness on purpose, against speckle. If it erred by
        # much, twice its λ would be worse by far.
        way, step = -1 if self.misfits(1).sum() > FAR_WORSE * self.misfits(0).sum() else 1, 0
        while abs(step) < MOST_STEPS and gain(step, step + way) > SURE:
            step += way
        if not 0 < abs(step) < MOST_STEPS:
            return STEP**step
        low, least, high = (self.misfits(step + each).sum() for each in (-1, 0, 1))
        shift = (low - high) / (2 * max(low + high - 2 * least, 1e-30))
        return float(STEP ** (step + np.clip(round(2 * shift), -1, 1) / 2))
