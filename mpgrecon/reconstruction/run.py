"""From a problem to its volumes, by whichever method it names."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import starmap

import numpy as np

from ..audit.pictures import packed_residuals
from ..backend import Backend
from ..distributed import LocalScan
from ..grid import Grid
from ..projector import Region, to_columns
from ..refinement.network import shipped
from ..renaming import formerly
from ..settings import Settings, require_one_strength
from ..solvers import State
from ..tuning.pilot import Pilot
from ..volume import Volume
from .analytic import analytic_image
from .auditing import audit_fbp, audit_solve, beside_image, figures_of_run
from .iterative import Restore, Resume, draft_of, image_of, iterative_images
from .noise_map import noise_of_fbp, noise_of_solve
from .observer import Aside, Observer
from .overview import (
    Coarse,
    Overview,
    binning_around,
    coarse_settings,
    is_small,
    merged_scan,
    sharpened,
)
from .problem import Problem
from .record import Outcome, RunRecord, Trial
from .trial import try_out
from .verdict import judge, with_refinement

_PARTS = "settings backend observer sample geometry grid pilot bounds region operator rays prior"


@formerly(share="local", **{name: f"problem.{name}" for name in _PARTS.split()})
class Reconstruction:
    """A run that can be observed, resumed and repeated at several strengths.

    The arguments are those of `Problem`, and a slab takes the whole scan's `trial`. For one
    volume of a whole scan, call `reconstruct`.
    """

    def __init__(
        self,
        local: LocalScan,
        grid: Grid | None,
        settings: Settings,
        backend: Backend,
        observer: Observer | None = None,
        sample: Pilot | None = None,
        trial: Trial | None = None,
        overview: Overview | None = None,
    ) -> None:
        if settings.refine:
            shipped()  # a missing runtime is refused before the solve
        self.local, self.trial = local, trial
        observer = observer or Observer()
        self.problem = Problem(local, grid, settings, backend, observer, sample, overview)
        self.started = time.perf_counter()

    def volumes(
        self,
        strengths: Sequence[float] | None = None,
        resume: Resume | tuple[int, Restore] | None = None,
    ) -> Iterator[Volume]:
        """One volume for each strength, each started from the state that the last one ended in.

        With `resume`, the stages before it are skipped and yield nothing.
        """
        problem = self.problem
        problem.model_dense_matter()
        if not problem.settings.is_iterative:
            volume = self._volume(*analytic_image(problem))
            if problem.settings.noise_map:
                volume = self._with_noise(volume, noise_of_fbp(problem))
            yield volume
            return
        if self.trial is None:
            problem.observer.working("held-out views", 0, 1)
            scan = problem.local.gathered, problem.geometry, self.local.scan.model, problem.grid
            self.trial = self.local.comm.broadcast(
                try_out(*scan, problem.settings, problem.backend)
            )
        problem.follow(self.trial)
        if self._needs_overview():
            problem.surround(self.overview(binning_around(problem.geometry), _in_memory))
        strengths = list(strengths or [problem.settings.strength])
        images = iterative_images(problem, strengths, Resume(*resume or ()))
        if problem.settings.noise_map:
            require_one_strength(strengths)
            (volume,) = starmap(self._volume, images)  # which frees the solver's state
            steps = strengths[0], volume.provenance["iterations"]
            yield self._with_noise(volume, noise_of_solve(problem, volume.data, *steps))
        for image, outcome in images:
            yield self._volume(image, outcome)
            del image  # or it would be held throughout the next solve

    def overview(self, binning: int, solve: Callable[["Reconstruction"], Volume]) -> Overview:
        """The coarse image of the whole object, from the scan with its pixels binned so.

        `solve` gives the volume of that coarse run.

        The dense matter and the trial must be settled. Every rank takes part.
        """
        problem, settings = self.problem, coarse_settings(self.problem.settings)
        is_iterative = settings.is_iterative
        region = problem.region if is_iterative else Region.of(problem.grid, problem.geometry)
        coarse = Coarse.of(problem.geometry, region, binning)
        problem.observer.working("coarse image", 0, 1)
        local, observer = (
            merged_scan(problem.local, coarse.merging),
            Aside(problem.observer, "coarse image"),
        )
        run = Reconstruction(
            local, coarse.region.grid, settings, problem.backend, observer, trial=problem.trial
        )
        run.problem.region = coarse.region
        image = solve(run)
        if is_iterative:
            audit = audit_solve(run.problem, to_columns(image.data, problem.backend))
        else:
            audit = audit_fbp(run.problem, image.data)
        pilot = problem.pilot if is_iterative else None
        return Overview(sharpened(image, region.grid), audit, pilot, problem.modelled.dense)

    def draft(self, strength: float) -> Volume:
        """A rough image of a part, for `Overview.drafts`. The run must have an overview."""
        self.problem.model_dense_matter()
        self.problem.follow(self.trial or Trial())
        return draft_of(self.problem, strength)

    def image(self, state: State) -> np.ndarray:
        """The current x on the wanted grid, as a (z, y, x) host array in 1/mm."""
        return image_of(self.problem, state)

    def _with_noise(self, volume: Volume, noise: np.ndarray) -> Volume:
        seconds = volume.provenance["seconds"] + time.perf_counter() - self.started
        return replace(
            volume, noise=noise, provenance=volume.provenance | {"seconds": round(seconds, 3)}
        )

    def _needs_overview(self) -> bool:
        problem, model = self.problem, self.local.scan.model
        if problem.overview or (model and (model.first_release or model.third_release)):
            return False
        return is_small(problem.grid, problem.geometry, problem.settings) and (
            problem.region.near(problem.region.grid, True).grid != problem.region.grid
        )

    def _volume(self, data: np.ndarray, outcome: Outcome) -> Volume:
        problem = self.problem
        device, ranks = problem.backend.description, self.local.comm.size
        scan, settings = self.local.scan, problem.settings
        model, audit, residuals = scan.model, outcome.audit, outcome.residuals
        figures = audit.figures | figures_of_run(residuals, outcome.convergence, scan, settings.tol)
        figures |= {
            "held-out factor": problem.trial.factor,
            "relaxed": float(problem.trial.is_signed),
            "plate": problem.bounds.plate if settings.is_iterative else 0.0,
        }
        figures = self.local.comm.broadcast(figures | problem.modelled.figures)
        fit, evidence = judge(figures, model, settings), beside_image(problem, audit)
        if pieces := problem.modelled.pieces:
            fit["metal"] = pieces
        if residuals:
            fit["picture"] = packed_residuals(residuals.picture)
        if settings.refine:
            fit = with_refinement(fit, outcome.refinement)
        now, evidence = time.perf_counter(), evidence | {"figures": figures}
        record = RunRecord(outcome, problem.grid, device, ranks, now - self.started, fit, evidence)
        self.started = now
        units = f"1/{problem.geometry.unit}"
        return Volume(
            data, problem.grid, units, self.local.scan.mu_water, record.provenance(), model
        )


def _in_memory(run: Reconstruction) -> Volume:
    return next(run.volumes())
