"""The parts of one minimisation: the solved region, the rays, the prior and the x-step."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..backend import Array, Backend, CpuBackend
from ..backend.bfloat import BFLOAT, rounded
from ..distributed import LocalScan
from ..errors import InputError
from ..grid import Grid
from ..likelihoods import LIKELIHOODS, Likelihood
from ..likelihoods.fringes import Fringes
from ..model import noise_kept
from ..priors import PRIORS, Derivatives, Differences, Prior
from ..priors.denoising import Denoiser, Denoising, Identity
from ..projector import Bounds, Operator, Region, make_operator
from ..projector.fourier import FOURIER
from ..settings import Settings
from ..solvers import Admm, ConjugateGradientStep, LinearisedStep, Rays, ramp, tunings
from ..solvers.admm import Step
from ..tuning import local_lambda, penalties, regularisation
from ..tuning.pilot import Pilot, make_pilot
from ..volume import Volume
from .dense_rays import Modelled, find_dense_matter, with_dense_matter
from .memory import calls_in_a_pass, rays_fit_device, subsets_of, suits_ramp, takes_half_precision
from .observer import Observer
from .overview import Overview, columns_on, part_of
from .record import Trial

FAINT = 0.1  # of the object's attenuation: an image below this is all but empty
FEWER_VOXELS = 3  # times as few, which makes it worth projecting the pilot on its own grid


class Problem:
    """One scan, grid and method. Whatever does not depend on λ is worked out once, when needed.

    For a slab of a larger scan, `sample` is a pilot of that scan. Its statistics then set λ and
    the solved radius, so that all slabs agree. With an `overview`, only the voxels about the grid
    are solved for, and `local` needs only the rays that cross those.
    """

    def __init__(
        self,
        local: LocalScan,
        grid: Grid | None,
        settings: Settings,
        backend: Backend,
        observer: Observer,
        sample: Pilot | None = None,
        overview: Overview | None = None,
    ) -> None:
        self.local, self.settings, self.backend = local, settings, backend
        self.observer, self.sample, self.overview = observer, sample, overview
        self.geometry = geometry = local.geometry
        self.grid = (grid or local.scan.grid or geometry.default_grid()).placed(geometry.middle_z)
        make_operator(geometry, self.grid, backend)  # refuses a grid that cannot work
        self.trial, self.measured, self.modelled = Trial(), local, Modelled(local)

    @property
    def is_signed(self) -> bool:
        """Whether the image may be negative, as the user or the readings ask."""
        return self.settings.allow_negative or self.trial.is_signed

    def model_dense_matter(self) -> None:
        """Go on with the rays under the model of their bone and metal, before any solve."""
        if not self.modelled.figures:
            local, backend = self.local, self.backend
            dense = self.overview.dense if self.overview else find_dense_matter(local, backend)
            self.modelled = with_dense_matter(local, dense, backend, self.settings.is_iterative)
            self.local = self.modelled.local
            if self.modelled.figures:
                vars(self).pop("pilot", None)

    def follow(self, trial: Trial) -> None:
        """Take what held-out views have shown, before any solve."""
        if trial.is_signed != self.trial.is_signed:
            vars(self).pop("pilot", None)
        self.trial = trial

    def surround(self, overview: Overview) -> None:
        """Go on against a coarse image of the rest of the object, before any solve."""
        self.overview = overview
        for name in ("pilot", "region"):
            vars(self).pop(name, None)

    @contextmanager
    def reading(self, local: LocalScan) -> Iterator[None]:
        """Within this, the rays have other readings. The pilot, the region and λ stay."""
        own, self.local = self.local, local
        vars(self).pop("rays", None)
        try:
            yield
        finally:
            self.local = own
            vars(self).pop("rays", None)

    @cached_property
    def pilot(self) -> Pilot:
        """The coarse first look at the object."""
        if self.overview and self.overview.pilot:
            return self.overview.pilot.near(self.region.grid)
        self.observer.working("first image", 0, 1)
        cap = self._most_weight if self.settings.is_local else None  # a local λ weighs the rays
        own = make_pilot(self.local, self.backend, self.is_signed, cap)
        if metal := self.modelled.metal:  # its streaks spoil the pilot's own image
            image = metal.image.resampled(own.image.grid)
            own = replace(
                own, image=image if self.is_signed else replace(image, data=image.data[:].clip(0))
            )
        if not self.sample:
            return own
        return replace(
            self.sample,
            image=own.image,
            bounds=own.bounds,
            weights=own.weights,
            work=own.work,
            excess=own.excess,
        )

    @cached_property
    def bounds(self) -> Bounds:
        """Where there may be matter. A resumed run keeps those of its checkpoint."""
        return self._whole_pilot.bounds if self.settings.object_radius is None else Bounds()

    @cached_property
    def region(self) -> Region:
        """The voxels that are solved for."""
        radius = self.settings.object_radius
        radius = self._whole_pilot.object_radius if radius is None else radius
        region = Region.around(self.grid, self.geometry, radius, self.bounds)
        return part_of(region, self.geometry, self.overview.image.grid) if self.overview else region

    @cached_property
    def outside(self) -> np.ndarray | None:
        """The line integrals of the overview beyond the region, at this rank's rays."""
        if not self.overview:
            return None
        self.observer.working("rest of the object", 0, 1)
        return self.overview.outside(self.local, self.region, self.backend)

    @cached_property
    def operator(self) -> Operator:
        """A, on the solved region."""
        geometry, region = self.geometry, self.region
        calls = calls_in_a_pass(self.settings, geometry, region, self._on_cpu)
        return make_operator(geometry, region.grid, self.backend, radius=region.radius, calls=calls)

    @cached_property
    def rays(self) -> Rays:
        """This rank's rays, in their subsets."""
        settings, views = self.settings, self.geometry.views
        subsets = subsets_of(settings, self.geometry, self._takes_ramp)
        if subsets > views:
            raise InputError(f"{views} views cannot make {subsets} subsets", "give fewer")
        resident = rays_fit_device(
            self.local, self.region, settings, self.backend, bool(self.overview)
        )
        return Rays(self.local, self.operator, subsets, resident, self.outside)

    def likelihood(self, method: str) -> Likelihood:
        """The data term of that name, for this scan's noise."""
        found = LIKELIHOODS[method](self.backend, self.local.scan.sigma, self.settings.epsilon)
        return found.capped(self._most_weight(self.pilot)) if self.settings.caps_rays else found

    def prior(self, strength: float) -> Prior:
        """The prior with the given λ, or else `strength` times the automatic one."""
        settings, kind = self.settings, PRIORS[self.settings.prior]
        lambda_, variance = settings.lambda_, self.local.scan.sigma**2
        if settings.denoiser is not None:
            return self._denoising(settings.denoiser, strength)
        if kind.is_local:
            scan = self.pilot, self.operator, variance
            if lambda_ is None:
                lambda_ = strength * self.trial.factor * local_lambda.automatic_lambda(*scan)
            return kind(
                self._derivatives,
                lambda_,
                local_lambda.rounding(*scan, self.trial.factor),
                second_order=local_lambda.second_order(*scan),
            )
        differences = Differences(self.region.grid, settings.directions, self.backend)
        if lambda_ is None:
            # Retrieved readings are as precise as so many more photons, with their noise, would be.
            more = 1 / noise_kept(self.local.scan.model)
            pilot = replace(self.pilot, readings=more * self.pilot.readings)
            automatic = regularisation.automatic_lambda(
                pilot, self.operator, differences, more * variance
            )
            lambda_ = strength * kind.strength * (automatic / more)
        delta = settings.delta or kind.delta_share * self.pilot.attenuation
        return kind(differences, lambda_, delta, self._certainty)

    def admm(self, method: str, strength: float) -> Admm:
        """The solver for one likelihood and one strength of the prior."""
        likelihood, prior = self.likelihood(method), self.prior(strength)
        step, defaults = self._step(likelihood, prior.differences)
        likelihood = self._with_fringes(likelihood, step.typical_mu1)
        faint = FAINT * self.pilot.attenuation
        mus = step.typical_mu1, step.mu2, step.mu3
        ratios = [mu / default for mu, default in zip(mus, defaults, strict=True)]
        watched, signed = self._watched_slices(), self.is_signed
        return Admm(self.rays, likelihood, prior, step, watched, faint, ratios, signed)

    def on_region(self, volume: Volume, *, extend: bool = True) -> Array:
        """A volume on the solved region, as (y, x, z) on the device."""
        return self.backend.to_device(columns_on(volume, self.region.grid, extend=extend))

    def _with_fringes(self, likelihood: Likelihood, mu1: float) -> Likelihood:
        model, variance = self.local.scan.model, likelihood.variance
        if model is None or model.fringes is None:
            return likelihood
        snr = local_lambda.voxel_snr(self.pilot, self.operator, variance)
        penalty = mu1 / self.pilot.information(variance, penalties.GEOMETRIC)
        frames = model.geometry.shape[1:], self.geometry.rows
        return likelihood.with_fringes(
            Fringes.of(model.fringes, *frames, snr, penalty, self.backend)
        )

    def _most_weight(self, pilot: Pilot) -> float:
        if not self.settings.caps_rays:
            return math.inf
        return local_lambda.most_weight(
            replace(self.sample or pilot, excess=pilot.excess), self.local.scan.sigma**2
        )

    def _denoising(self, denoiser: Denoiser, strength: float) -> Denoising:
        scan = self.pilot, self.operator, self.local.scan.sigma**2
        kappa = self.on_region(local_lambda.voxel_snrs(*scan)) / local_lambda.voxel_snr(*scan)
        noise = (
            local_lambda.NOISE_LEFT
            * regularisation.gradient_noise(*scan)
            * math.sqrt(self.pilot.excess)
        )
        identity, rounds = Identity(self.region.grid, kappa, self.backend), len(self.rays.subsets)
        return Denoising(identity, strength * noise, denoiser=denoiser, rounds=rounds)

    @property
    def _whole_pilot(self) -> Pilot:
        return (self.overview and self.overview.pilot) or self.pilot

    @property
    def _takes_ramp(self) -> bool:
        return self.operator.name == FOURIER and suits_ramp(
            self.settings, self.geometry, self.region, self._on_cpu
        )

    @property
    def _on_cpu(self) -> bool:
        return isinstance(self.backend, CpuBackend)

    @cached_property
    def _kappa(self) -> Volume:
        return local_lambda.certainty(self.pilot, self.operator, self.local.scan.sigma**2)

    @cached_property
    def _derivatives(self) -> Derivatives:
        stored = BFLOAT if takes_half_precision(self.settings) else np.float32
        kappa = rounded(self.on_region(self._kappa), stored, self.backend)
        return Derivatives(self.region.grid, kappa, self.backend)

    @cached_property
    def _certainty(self) -> Array:
        if not self.settings.spatial_weighting:
            return None
        rays, image, zeros = self.rays, self.on_region(self.pilot.image), self.backend.zeros
        likelihood = self.likelihood("mpg")
        information = rays.backproject(
            lambda block: penalties.expected_curvature(rays, block, likelihood, image),
            zeros(image.shape),
        )
        typical = self.pilot.information(likelihood.variance, regularisation.POWER)
        return regularisation.certainty(information, rays.coverage(), typical, self.operator)

    def _step(
        self, likelihood: Likelihood, differences: Differences
    ) -> tuple[Step, tuple[float, float, float]]:
        """The x-step, and the three μs that it would have by default."""
        settings, pilot, rays = self.settings, self.pilot, self.rays
        self.observer.working("step sizes", 0, 1)
        if settings.solver == "paper":
            mu1, mu2, mu3 = penalties.paper_penalties(pilot, likelihood, self.operator)
            mus = settings.mu1 or mu1, settings.mu2 or mu2, settings.mu3 or mu3
            return ConjugateGradientStep(rays, differences, mus, settings.cg_steps), (mu1, mu2, mu3)
        default = penalties.typical_mu1(pilot, likelihood, self.operator)
        default *= penalties.LOCAL_RHO if settings.is_local else 1
        mu1 = settings.mu1 or default
        image = self.on_region(pilot.image)
        tuning = self._tuning()
        seen, stiffness = image, None
        if tuning is not tunings.FIRST_RELEASE:
            stiffness = penalties.ray_stiffness(pilot, likelihood, mu1, tuning.noise_floor)
            fewer = pilot.image.grid.size * FEWER_VOXELS < self.region.grid.size
            seen = None if fewer and self.geometry.is_cone and not self.overview else image
        per_ray = penalties.ray_penalties(rays, likelihood, pilot, seen, mu1, tuning.noise_floor)
        given = mu1, settings.mu2, settings.mu3
        if self._takes_ramp:
            del image, seen
            scale, typical = penalties.smooth_scale(
                pilot, likelihood, self.operator, self._kappa, mu1, tuning.noise_floor
            )
            snr = local_lambda.voxel_snr(pilot, self.operator, likelihood.variance)
            parts = per_ray, self.on_region(scale), typical, snr / self.trial.factor, given
            exact = ramp.RampStep(rays, self._derivatives, *parts)
            return exact, (default, *exact.defaults)
        body = self.backend.xp.abs(image) if self.is_signed else image
        step = LinearisedStep(rays, differences, per_ray, body, given, tuning, stiffness)
        return step, (default, *step.defaults)

    def _tuning(self) -> tunings.Tuning:
        model = self.local.scan.model
        if model and model.first_release:
            return tunings.FIRST_RELEASE
        if self.settings.denoiser is not None:
            return tunings.DENOISED
        return tunings.LOCAL if self.settings.is_local else tunings.UNIFORM

    def _watched_slices(self) -> slice:
        low, high = self.geometry.z_range(0.0)
        z, half = self.grid.coordinates()[0], self.grid.voxel_size[0] / 2
        return self.region.grid.slices_within(max(low, z[0] - half), min(high, z[-1] + half))
