"""The one place that turns settings into a run."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .analytic import filtered_backprojection, gridrec, line_integrals
from .backend import Array, Backend
from .backend.resources import format_bytes
from .devices import choose_backend
from .errors import InputError, ResourceError
from .grid import Grid
from .likelihoods import LIKELIHOODS, Likelihood
from .memory import needs
from .priors import PRIORS, Differences, Prior
from .projector import Bounds, Projector, Region, from_columns, to_columns
from .residuals import normalised_residuals
from .scan import Scan
from .settings import Settings
from .share import Share
from .solvers import Admm, ConjugateGradientStep, LinearisedStep, Rays, State
from .solvers.admm import Step, has_converged
from .tuning import penalties, regularisation
from .tuning.pilot import Pilot, make_pilot
from .version import VERSION
from .volume import Volume

FAINT = 0.1  # of the object's attenuation: an image below this is all but empty


def reconstruct(
    scan: Scan,
    method: str = "mpg",
    grid: Grid | None = None,
    *,
    device: str = "auto",
    threads: int | None = None,
    **settings: Any,
) -> Volume:
    """Reconstruct a scan on `grid`, or else on its own or its geometry's default grid.

    `settings` are the fields of `Settings`. The volume's provenance has every resolved value
    and the history of the iterations.
    """
    chosen = Settings(method=method, **settings)
    run = Reconstruction(Share.whole(scan), grid, chosen, choose_backend(device, threads))
    volume = next(run.volumes())
    if "input" in scan.provenance:  # so that `mpgrecon evaluate` can find the truth
        volume.provenance["input"] = scan.provenance["input"]
    return volume


@dataclass
class Moment:
    """A run between two iterations. `stage` counts the solves: a PWLS start, then each strength."""

    stage: int
    state: State
    rays: Rays


class Observer:
    """Hears how a run goes. An exception from a method ends the run."""

    def working(self, task: str, done: int, total: int) -> None:
        """During work that has no state worth keeping."""

    def iterated(self, method: str, moment: Moment) -> None: ...

    def between_volumes(self, moment: Moment) -> None:
        """Before a volume is handed over that more will follow."""


# Fills a starting state with a saved one, given the solver's rays.
Restore = Callable[[State, Rays], None]


class Reconstruction:
    """One scan, grid and method. Whatever does not depend on λ is worked out once.

    For a slab of a larger scan, `sample` is a pilot of that scan. Its statistics then set λ and
    the solved radius, so that all slabs agree.
    """

    def __init__(
        self,
        share: Share,
        grid: Grid | None,
        settings: Settings,
        backend: Backend,
        observer: Observer | None = None,
        sample: Pilot | None = None,
    ) -> None:
        self.share, self.settings, self.backend = share, settings, backend
        self.observer, self.sample = observer or Observer(), sample
        self.geometry = geometry = share.geometry
        self.grid = (grid or share.scan.grid or geometry.default_grid()).placed(geometry.middle_z)
        Projector(geometry, self.grid, backend=backend)  # refuses a grid that cannot work
        self.started = time.perf_counter()

    def volumes(
        self, strengths: Sequence[float] | None = None, resume: tuple[int, Restore] | None = None
    ) -> Iterator[Volume]:
        """One volume for each strength, each started from the state that the last one ended in.

        With `resume`, (stage, restore), the stages before it are skipped and yield nothing.
        """
        settings = self.settings
        if not settings.is_iterative:
            yield self._analytic_volume()
            return
        strengths = list(strengths or [settings.strength])
        first, restore = resume or (0, None)
        lead_in, x = settings.lead_in, None
        if first < lead_in:
            admm = self._admm("pwls", strengths[0])
            x = self._solve(admm, Moment(0, admm.start(self._first_image()), self.rays), restore).x
            del admm
            first, restore = 1, None

        admm = self._admm(settings.method, strengths[first - lead_in])
        state = admm.start(self._first_image() if x is None else x)
        for stage, strength in enumerate(strengths[first - lead_in :], first):
            if stage > first:
                admm.prior, state, restore = self.prior(strength), admm.restart(state), None
            moment = Moment(stage, state, self.rays)
            self._solve(admm, moment, restore)
            if stage - lead_in < len(strengths) - 1:
                self.observer.between_volumes(moment)
            yield self._solved_volume(state, admm, strength)

    def _admm(self, method: str, strength: float) -> Admm:
        likelihood, prior = self._likelihood(method), self.prior(strength)
        step = self._step(likelihood, prior.differences)
        faint = FAINT * self.pilot.attenuation
        return Admm(self.rays, likelihood, prior, step, self._watched_slices(), faint)

    def _solve(self, admm: Admm, moment: Moment, restore: Restore | None) -> State:
        if restore:
            restore(moment.state, self.rays)
        report = partial(self.observer.iterated, admm.likelihood.name, moment)
        admm.solve(moment.state, self.settings.iterations, self.settings.tol, report)
        return moment.state

    def image(self, state: State) -> np.ndarray:
        """The current x on the wanted grid, as a (z, y, x) host array."""
        data = self.region.crop(self.backend.to_host(from_columns(state.x, self.backend)))
        return np.maximum(data, 0, out=data)

    @cached_property
    def pilot(self) -> Pilot:
        self.observer.working("first image", 0, 1)
        own = make_pilot(self.share, self.backend)
        return replace(self.sample, image=own.image, bounds=own.bounds) if self.sample else own

    @cached_property
    def bounds(self) -> Bounds:
        """A resumed run sets this to its checkpoint's."""
        return self.pilot.bounds if self.settings.object_radius is None else Bounds()

    @cached_property
    def region(self) -> Region:
        radius = self.settings.object_radius
        radius = self.pilot.object_radius if radius is None else radius
        return Region.around(self.grid, self.geometry, radius, self.bounds)

    @cached_property
    def operator(self) -> Projector:
        return Projector(
            self.geometry, self.region.grid, backend=self.backend, radius=self.region.radius
        )

    @cached_property
    def rays(self) -> Rays:
        settings = self.settings
        subsets = settings.subsets or penalties.default_subsets(self.geometry)
        if subsets > self.geometry.views:
            raise InputError(
                f"{self.geometry.views} views cannot make {subsets} subsets; give fewer"
            )
        resident = self._fits_device(self.region)
        return Rays(
            self.share, self.operator, 1 if settings.solver == "paper" else subsets, resident
        )

    def prior(self, strength: float) -> Prior:
        settings, kind = self.settings, PRIORS[self.settings.prior]
        differences = Differences(self.region.grid, settings.directions, self.backend)
        lambda_ = settings.lambda_
        if lambda_ is None:
            variance = self.share.scan.sigma**2
            automatic = regularisation.automatic_lambda(
                self.pilot, self.operator, differences, variance
            )
            lambda_ = strength * kind.strength * automatic
        delta = settings.delta or kind.delta_share * self.pilot.attenuation
        return kind(differences, lambda_, delta, self._certainty)

    @cached_property
    def _certainty(self) -> Array:
        if not self.settings.spatial_weighting:
            return None
        rays, image, zeros = self.rays, self._on_region(self.pilot.image), self.backend.zeros
        likelihood = self._likelihood("mpg")
        information = rays.backproject(
            lambda block: penalties.expected_curvature(rays, block, likelihood, image),
            zeros(image.shape),
        )
        typical = self.pilot.information(likelihood.variance, regularisation.POWER)
        return regularisation.certainty(information, rays.coverage(), typical, self.operator)

    def _fits_device(self, region: Region) -> bool:
        """Whether the rays can stay on a GPU; an error if not even the volumes can."""
        free = self.backend.free_memory()
        blank_per_view = len(self.share.scan.I0) > 1
        needed = needs(
            self.geometry,
            region,
            self.settings,
            ranks=self.share.team.size,
            blank_per_view=blank_per_view,
        )
        if needed.volumes + needed.workspace > free:
            raise ResourceError(
                f"the volumes need {format_bytes(needed.volumes + needed.workspace)} on "
                f"{self.backend.description}, which has {format_bytes(free)} free; use larger "
                "voxels, fewer rows or --device cpu"
            )
        return needed.volumes + needed.workspace + needed.rays < 0.9 * free < np.inf

    def _likelihood(self, method: str) -> Likelihood:
        return LIKELIHOODS[method](self.backend, self.share.scan.sigma, self.settings.epsilon)

    def _step(self, likelihood: Likelihood, differences: Differences) -> Step:
        settings, pilot, rays = self.settings, self.pilot, self.rays
        self.observer.working("step sizes", 0, 1)
        if settings.solver == "paper":
            mu1, mu2, mu3 = penalties.paper_penalties(pilot, likelihood, self.operator)
            mus = settings.mu1 or mu1, settings.mu2 or mu2, settings.mu3 or mu3
            return ConjugateGradientStep(rays, differences, mus, settings.cg_steps)
        mu1 = settings.mu1 or penalties.typical_mu1(pilot, likelihood, self.operator)
        image = self._on_region(pilot.image)
        per_ray = penalties.ray_penalties(rays, likelihood, pilot, image, mu1)
        return LinearisedStep(rays, differences, per_ray, image, (mu1, settings.mu2, settings.mu3))

    def _first_image(self) -> Array:
        start = self.settings.start
        if start in ("fbp", "pwls"):
            self.rays.passes += 0.5
            return self._fbp(self.region.grid, self.region.radius).clip(0)
        self.rays.passes += 1.5 * self.pilot.work  # its FBP, and at most two for the bounds
        x = self._on_region(self.pilot.image)
        if isinstance(start, Volume):
            if start.units != f"1/{self.geometry.unit}":
                raise InputError(
                    f"the starting volume is in {start.units} and this scan gives "
                    f"1/{self.geometry.unit}; start from a volume of the same scan"
                )
            # The pilot fills in whatever the rays cross outside the given volume.
            placed = replace(start, grid=start.grid.placed(self.geometry.middle_z))
            ones = replace(placed, data=np.ones(start.grid.shape, np.float32))
            x *= 1 - self._on_region(ones, extend=False)
            x += self._on_region(replace(placed, data=np.nan_to_num(start.data[:])), extend=False)
        return x

    def _on_region(self, volume: Volume, *, extend: bool = True) -> Array:
        return to_columns(volume.resampled(self.region.grid, extend=extend).data, self.backend)

    def _watched_slices(self) -> slice:
        low, high = self.geometry.z_range(0.0)
        z, half = self.grid.coordinates()[0], self.grid.voxel_size[0] / 2
        return self.region.grid.slices_within(max(low, z[0] - half), min(high, z[-1] + half))

    def _integrals(self, views: np.ndarray) -> np.ndarray:
        """Line integrals at any views of the whole scan, from whichever rank has them."""
        scan, mine = self.share.scan, self.share.views
        held = np.isin(views, mine)
        local = np.searchsorted(mine, views[held])
        found = line_integrals(scan.counts[local], scan.blank(local), self.settings.epsilon)
        if self.share.team.size == 1:
            return found
        integrals = np.zeros((len(views), *scan.counts.shape[1:]), np.float32)
        integrals[held] = found
        return self.share.team.add_up(integrals)

    def _fbp(self, grid: Grid, radius: float | None = None) -> Array:
        return filtered_backprojection(
            self._integrals,
            self.geometry,
            grid,
            self.backend,
            window=self.settings.filter,
            radius=radius,
            progress=lambda done, total: self.observer.working("fbp", done, total),
        )

    def _analytic_volume(self) -> Volume:
        settings = self.settings
        region = Region.of(self.grid, self.geometry)
        self._fits_device(region)
        if settings.method == "gridrec":
            integrals = self._integrals(np.arange(self.geometry.views))
            data = gridrec(integrals, self.geometry, self.grid, settings.filter)
        else:
            data = self.backend.to_host(from_columns(self._fbp(self.grid), self.backend))
        used = {"method": settings.method, "filter": settings.filter, "epsilon": settings.epsilon}
        outcome = {}
        # Residuals mean nothing if the rays cross matter that the image lacks.
        if region.holds_all_that_rays_cross(self.geometry):
            operator = Projector(
                self.geometry, self.grid, backend=self.backend, radius=region.radius
            )
            outcome["residuals"] = normalised_residuals(
                self.share, operator, to_columns(data, self.backend)
            )
        return self._volume(data, used, outcome)

    def _solved_volume(self, state: State, admm: Admm, strength: float) -> Volume:
        start = self.settings.start
        used = {
            field.name.rstrip("_"): getattr(self.settings, field.name) for field in fields(Settings)
        } | {
            "lambda": admm.prior.lambda_,
            "strength": strength if self.settings.lambda_ is None else None,
            "delta": admm.prior.delta or None,
            "init": start if isinstance(start, str) else start.provenance.get("path", "volume"),
            "subsets": len(self.rays.subsets),
            "mu1": admm.step.typical_mu1,
            "mu2": admm.step.mu2,
            "mu3": admm.step.mu3,
            "solved_shape": list(self.region.grid.shape),
        }
        outcome = {
            "converged": has_converged(state, self.settings.tol),
            "iterations": len(state.history),
            "passes": round(self.rays.passes, 2),
            "residuals": normalised_residuals(self.share, self.operator, state.x),
            "history": [record._asdict() for record in state.history],
        }
        return self._volume(self.image(state), used, outcome)

    def _volume(self, data: np.ndarray, used: dict[str, Any], outcome: dict[str, Any]) -> Volume:
        now, grid = time.perf_counter(), self.grid
        provenance = {
            "version": VERSION,
            "method": self.settings.method,
            "settings": used
            | {"shape": grid.shape, "voxel_size": grid.voxel_size, "origin": grid.origin},
            "device": self.backend.description,
            "ranks": self.share.team.size,
            "seconds": round(now - self.started, 3),
            **outcome,
        }
        self.started = now
        return Volume(data, grid, f"1/{self.geometry.unit}", self.share.scan.mu_water, provenance)
