"""Running ADMM: its first image, its stages, and what each ends in."""

from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backend import Array, workers
from ..errors import InputError
from ..projector import Bounds, from_columns
from ..resampling import diffuse
from ..solvers import Admm, Rays, State
from ..solvers.admm import has_converged
from ..volume import Volume
from .auditing import audit_solve
from .backprojection import fbp_columns
from .metal_values import restore_metal
from .observer import SolverSnapshot
from .problem import Problem
from .record import Convergence, Outcome, Refinement
from .refining import refine
from .residuals import sample_residuals

# Fills a starting state with a saved one, given the solver's rays.
Restore = Callable[[State, Rays], None]

BACKPROJECTION = 0.5  # passes
PILOT_BACKPROJECTIONS = 3  # its FBP, and at most two for the bounds
WEIGHING_BACKPROJECTIONS = 2
DRAFT_ITERATIONS = 2  # a third brings slabs only a tenth nearer to a whole solve
# Uniform voxels that fit the readings are sharper than the object's means over those voxels. For
# a smooth object, they differ by 1/12 of the second difference; half of that gave the least RMSE.
SHARPENING = 1 / 24


class Resume(NamedTuple):
    """Where a run goes on: the stage, its saved state, and the bounds that it was solved in."""

    stage: int = 0
    restore: Restore | None = None
    bounds: Bounds | None = None


def iterative_images(
    problem: Problem, strengths: list[float], resume: Resume
) -> Iterator[tuple[np.ndarray, Outcome]]:
    """A (z, y, x) image for each strength, each started from the state that the last ended in.

    The stages before the resumed one are skipped, and yield nothing.
    """
    first, restore, bounds = resume
    if bounds:
        problem.bounds = bounds
    lead_in, x = problem.settings.lead_in, None
    if first < lead_in:
        admm = problem.admm("pwls", strengths[0])
        x = _solve(problem, admm, 0, admm.start(first_image(problem)), restore).state.x
        del admm
        first, restore = 1, None

    admm = problem.admm(problem.settings.method, strengths[first - lead_in])
    state = admm.start(first_image(problem) if x is None else x)
    for stage, strength in enumerate(strengths[first - lead_in :], first):
        if stage > first:
            admm.prior, state, restore = problem.prior(strength), admm.restart(state), None
        snapshot = _solve(problem, admm, stage, state, restore)
        if stage - lead_in < len(strengths) - 1:
            problem.observer.between_volumes(snapshot)
        outcome = _outcome(problem, admm, state, strength)
        image, refinement = _finished(problem, state, strength)
        yield image, replace(outcome, refinement=refinement)
        del image  # or it would be held throughout the next solve


def image_again(problem: Problem, strength: float, iterations: int) -> np.ndarray:
    """The steps that gave a first strength's image in so many iterations, with no checkpoint."""
    settings, x = problem.settings, first_image(problem)
    stages = [("pwls", settings.iterations, settings.tol)] * settings.lead_in
    for method, most, tol in [*stages, (settings.method, iterations, 0.0)]:
        admm = problem.admm(method, strength)
        state = admm.start(x)
        admm.solve(state, most, tol, partial(_report_again, problem, state, most))
        x = state.x
        del admm
    return _finished(problem, state, strength)[0]


def _report_again(problem: Problem, state: State, most: int) -> None:
    problem.observer.working("noise map", len(state.history), most)


def first_image(problem: Problem) -> Array:
    """What the settings start from, as (y, x, z) on the device."""
    start, unit = problem.settings.start, problem.geometry.unit
    if start in ("fbp", "pwls"):
        problem.rays.passes += BACKPROJECTION
        x = fbp_columns(problem, problem.region.grid, problem.region.radius)
        return x if problem.is_signed else x.clip(0)
    backprojections = PILOT_BACKPROJECTIONS + WEIGHING_BACKPROJECTIONS * problem.settings.is_local
    problem.rays.passes += backprojections * BACKPROJECTION * problem.pilot.work
    x = _rough_image(problem)
    if isinstance(start, Volume):
        if start.units != f"1/{unit}":
            raise InputError(
                f"the starting volume is in {start.units} and this scan gives 1/{unit}",
                "start from a volume of the same scan",
            )
        # The pilot fills in whatever the rays cross outside the given volume.
        placed = replace(start, grid=start.grid.placed(problem.geometry.middle_z))
        x *= 1 - problem.on_region(
            replace(placed, data=np.ones(start.grid.shape, np.float32)), extend=False
        )
        x += problem.on_region(replace(placed, data=np.nan_to_num(start.data[:])), extend=False)
    return x


def draft_of(problem: Problem, strength: float) -> Volume:
    """The solved region after a few iterations, which add the detail that an overview lacks."""
    admm = problem.admm(problem.settings.method, strength)
    state = admm.start(_rough_image(problem))

    def report() -> None:
        problem.observer.working("draft", len(state.history), DRAFT_ITERATIONS)

    admm.solve(state, DRAFT_ITERATIONS, 0.0, report)
    data = problem.backend.to_host(from_columns(state.x, problem.backend))
    return Volume(data, problem.region.grid)


def image_of(problem: Problem, state: State) -> np.ndarray:
    """The current x on the wanted grid, as a (z, y, x) host array."""
    return problem.region.crop(solved_image(problem, state))


def solved_image(problem: Problem, state: State) -> np.ndarray:
    """The solver's image on the whole solved region."""
    data = problem.backend.to_host(from_columns(state.x, problem.backend))
    if problem.settings.gives_voxel_means and state.history:  # a first image holds means already
        _to_voxel_means(data)
    outside = problem.region.grid.radii() > problem.region.radius
    workers.for_each(lambda image: np.copyto(image, 0, where=outside), data)
    if not problem.is_signed:
        workers.for_each(lambda image: np.maximum(image, 0, out=image), data)
    return data


def _rough_image(problem: Problem) -> Array:
    if problem.overview:
        return problem.backend.to_device(problem.overview.columns(problem.region.grid))
    return problem.on_region(problem.pilot.image)


def _finished(
    problem: Problem, state: State, strength: float
) -> tuple[np.ndarray, Refinement | None]:
    image = solved_image(problem, state)
    refinement = refine(problem, state, image, strength) if problem.settings.refine else None
    restore_metal(problem, image, problem.region.grid, state.x)
    return problem.region.crop(image), refinement


def _to_voxel_means(data: np.ndarray) -> None:
    """Filter to the voxel means in place, on the solved (z, y, x).

    Slices match the rows, so they need no correction.
    """

    def smooth(image: np.ndarray) -> None:
        for lines in (image, image.T):
            diffuse(lines, SHARPENING)

    workers.for_each(smooth, data)


def _solve(
    problem: Problem, admm: Admm, stage: int, state: State, restore: Restore | None
) -> SolverSnapshot:
    snapshot, settings = SolverSnapshot(stage, state, problem.rays), problem.settings
    if restore:
        restore(state, problem.rays)
    report = partial(problem.observer.iterated, admm.likelihood.name, snapshot)
    admm.solve(state, settings.iterations, settings.tol, report)
    return snapshot


def _outcome(problem: Problem, admm: Admm, state: State, strength: float) -> Outcome:
    settings, start = problem.settings, problem.settings.start
    used = {field.name.rstrip("_"): getattr(settings, field.name) for field in fields(settings)}
    used |= {
        "lambda": admm.prior.lambda_,
        "strength": strength if settings.lambda_ is None else None,
        "held_out_factor": problem.trial.factor,
        "allow_negative": problem.is_signed,
        "delta": admm.prior.delta or None,
        "second_order": getattr(admm.prior, "second_order", None),
        "most_weight": admm.likelihood.most_weight if settings.caps_rays else None,
        "cap": settings.caps_rays,
        "voxel_means": settings.gives_voxel_means,
        "init": start if isinstance(start, str) else start.provenance.get("path", "volume"),
        "projector": problem.operator.name,
        "subsets": len(problem.rays.subsets),
        "mu1": admm.step.typical_mu1,
        "mu2": admm.step.mu2,
        "mu3": admm.step.mu3,
        "solved_shape": list(problem.region.grid.shape),
    }
    if problem.overview:
        used["coarse_voxel_size"] = list(problem.overview.image.grid.voxel_size)
    if (denoiser := settings.denoiser) is not None:
        name = getattr(denoiser, "__qualname__", type(denoiser).__name__)
        used |= {"prior": admm.prior.name, "denoiser": name}
    converged = admm.has_converged(state, settings.tol)
    stalled = not converged and has_converged(state, settings.tol, admm.pace.window)
    convergence = Convergence(converged, stalled, problem.rays.passes, list(state.history))
    residuals = sample_residuals(problem.local, problem.operator, state.x, problem.outside)
    return Outcome(used, residuals, audit_solve(problem, state.x), convergence)
