"""What ADMM needs from a data term."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ..backend import Array, Backend
from ..backend.signatures import LIKELIHOOD_KERNELS
from ..spectrum import Spectrum
from .fringes import Fringes
from .newton import Terms, newton_shift

PROX_STEPS = 60  # a bound only: the kernel stops when u has settled
THICKEST = 80.0  # a line integral whose exponential still fits float32
FARTHEST = 3.0  # of a line integral: the largest residual of a retrieved reading
WRAPPED_COLUMNS = 16  # as in backend/kernels/rays.h


@dataclass(frozen=True)
class Likelihood:
    """Σ_i D(u_i), with the line integrals u = A x and the mean reading ȳ = I0 exp(-u).

    A subclass has a `name`, and either overrides `terms` or has its formula under that name in
    backend/kernels/likelihoods.h, which is faster. It joins `LIKELIHOODS` to become a method.

    All arrays are float32 (views, rows, columns) on the device. `counts` are the readings z and
    `blank` is I0, both in photons; `blank` may have one view for all. A reading of NaN has no
    weight. `sigma` is the electronic noise and `epsilon` a clipping level, both in photons.

    Once `capped`, every method but `terms` and `information` works on ω D, with ω from `shares`.
    Once `in_beam`, those methods have the mean ȳ = I0 exp(-f(u)) + r. They give `terms` the u that
    has that mean without f and r, so a subclass needs to know of neither.
    Once `with_fringes`, `update` weighs the residuals of each frame together, as `Fringes` says.
    """

    name: ClassVar[str]
    uses_epsilon: ClassVar[bool] = False
    backend: Backend
    sigma: float
    epsilon: float = 1.0
    most_weight: float = field(default=math.inf, init=False)
    spectrum: Spectrum | None = field(default=None, init=False)
    background: Array | None = field(default=None, init=False, compare=False)
    fringes: Fringes | None = field(default=None, init=False, compare=False)

    @property
    def variance(self) -> float:
        """σ², in photons²."""
        return self.sigma**2

    def capped(self, most_weight: float) -> "Likelihood":
        """A copy in which no reading has more weight than this, in photons."""
        return self._with(most_weight=most_weight)

    def in_beam(self, spectrum: Spectrum | None, background: Array | None) -> "Likelihood":
        """A copy with a spectrum's f, and a background r in photons that is shaped like `blank`."""
        return self._with(spectrum=spectrum, background=background)

    def with_fringes(self, fringes: Fringes) -> "Likelihood":
        """A copy for readings behind Paganin's filter, unless it has `terms` of its own."""
        return self._with(fringes=fringes) if self._is_compiled() else self

    def exponent(self, u: Array, blank: Array) -> Terms:
        """g = -ln(ȳ / I0) for each ray, and its first two derivatives by u."""
        if self.spectrum is None and self.background is None:
            return u, 1.0, 0.0
        xp, u = self.backend.xp, u.clip(-THICKEST, None)
        mean, first, second = self.spectrum.moments(u, xp) if self.spectrum else [xp.exp(-u)] * 3
        mean = (mean if self.background is None else mean + self.background / blank).clip(1e-36)
        slope = first / mean
        return -xp.log(mean), slope, slope * slope - second / mean

    def shares(self, counts: Array) -> Array:
        """ω = min(1, most_weight (z + σ²) / (z - r)²) for each ray, or just 1 with no cap."""
        if self.most_weight == math.inf:
            return 1.0
        photons = self.backend.xp.fmax(counts, 1)
        direct = photons if self.background is None else (photons - self.background).clip(1)
        return (self.most_weight * (photons + self.variance) / (direct * direct)).clip(None, 1)

    def terms(self, u: Array, counts: Array, blank: Array) -> Terms:
        """D, D′ and D″ for each ray. Override it with array code that uses `self.backend.xp`."""
        if self.name not in LIKELIHOOD_KERNELS:
            raise NotImplementedError(f"the likelihood {self.name!r} has no kernel; define `terms`")
        terms = self.backend.empty((3, *counts.shape))
        self.backend.launch(
            f"ray_terms_{self.name}", **self._readings(counts, blank), rays=u, terms=terms
        )
        return terms[0], terms[1], terms[2]

    def value(self, u: Array, counts: Array, blank: Array) -> Array:
        """D(u) for each ray."""
        return self._terms(u, counts, blank)[0]

    def gradient(self, u: Array, counts: Array, blank: Array) -> Array:
        """D′(u) for each ray."""
        return self._terms(u, counts, blank)[1]

    def curvature(self, u: Array, counts: Array, blank: Array) -> Array:
        """D″(u) for each ray."""
        return self._terms(u, counts, blank)[2]

    def prox(self, target: Array, mu: Array, counts: Array, blank: Array) -> Array:
        """argmin_u D(u) + μ/2 (u - target)², by safeguarded Newton steps from the target."""
        change = target.copy()
        self.update(change, self.backend.zeros(target.shape), mu, counts, blank, PROX_STEPS)
        return target - change / mu

    def update(
        self, rays: Array, multipliers: Array, mu: Array, counts: Array, blank: Array, steps: int
    ) -> None:
        """ADMM's u-step and dual step, fused and in place.

        u = prox(Ax + b/μ) by `steps` Newton steps from Ax, then b += μ (Ax - u). `rays` holds
        Ax on entry and the change in b on return. `multipliers` is b, and `mu` is μ for each ray.
        """
        if self._is_compiled():
            return self._update_in_kernel(rays, multipliers, mu, counts, blank, steps, 1.0)
        if self.fringes:
            arrays = rays, multipliers, mu, counts, blank, self.background
            self.backend.in_pieces(self._update_frames, *arrays)
            return None
        xp = self.backend.xp
        shift = newton_shift(self._terms_at(counts, blank), rays, multipliers, mu, steps, xp)
        rays[...] = xp.where(xp.isnan(counts), 0, -mu * shift)
        multipliers += rays

    def relaxed_update(
        self, relaxation: float, rays: Array, multipliers: Array, *rest: Any
    ) -> None:
        """`update` with the same arguments, but the change in b is `relaxation` times as large."""
        if self._is_compiled() and type(self).update is Likelihood.update:
            mu, counts, blank, steps = rest
            return self._update_in_kernel(rays, multipliers, mu, counts, blank, steps, relaxation)
        self.update(rays, multipliers, *rest)
        multipliers += (relaxation - 1) * rays
        rays *= relaxation

    def information(self, mean: Array, counts: Array) -> Array:
        """The curvature to expect of D where the readings' mean is `mean`: ȳ² / (ȳ + σ²)."""
        return mean * mean / (mean + self.variance)

    def _update_in_kernel(
        self,
        rays: Array,
        multipliers: Array,
        mu: Array,
        counts: Array,
        blank: Array,
        steps: int,
        relaxation: float,
    ) -> None:
        self.backend.launch(
            f"update_rays_{self.name}",
            **self._readings(counts, blank),
            **self._beam(),
            most_weight=self.most_weight,
            relaxation=relaxation,
            steps=steps,
            mu=mu,
            multipliers=multipliers,
            rays=rays,
        )

    def _update_frames(
        self, rays: Array, multipliers: Array, mu: Array, counts: Array, blank: Array, added: Array
    ) -> None:
        assert self.fringes
        xp = self.backend.xp
        g, slope, _ = self.in_beam(self.spectrum, added).exponent(rays, blank)
        ratio = counts / blank * xp.exp(g.clip(-THICKEST, THICKEST))
        # z / ȳ - 1 has no bias. Where x is far too dense, it would overshoot without its bound.
        residuals = xp.where(xp.isnan(counts), 0, ((ratio - 1) / slope).clip(-FARTHEST, FARTHEST))
        rays[...] = self.fringes.change(
            residuals, multipliers, mu * ~xp.isnan(counts), self.backend
        )
        multipliers += rays

    def _with(self, **changes: Any) -> "Likelihood":
        other = copy.copy(self)  # a subclass may have a constructor of its own
        for name, value in changes.items():
            object.__setattr__(other, name, value)
        return other

    def _beam(self) -> dict[str, Any]:
        spectrum, background = self.spectrum, self.background
        lines = [spectrum.weights, spectrum.attenuations] if spectrum else [(), ()]
        per_view = background is not None and len(background) > 1
        columns, table = 0, None
        if spectrum and spectrum.column_weights:
            columns = len(spectrum.column_weights)
            wrapped = np.pad(spectrum.shares, ((0, 0), (0, WRAPPED_COLUMNS)), "wrap")
            table = self.backend.to_device(np.ascontiguousarray(wrapped))
        return {
            "columns": columns,
            "column_weights": table,
            "lines": len(lines[0]),
            "spectrum": self.backend.to_device(np.array(lines)) if spectrum else None,
            "background_stride": background[0].size if background is not None and per_view else 0,
            "background": background,
        }

    def _is_compiled(self) -> bool:
        is_own = type(self).terms is Likelihood.terms and self.name in LIKELIHOOD_KERNELS
        return is_own and not self.fringes

    def _terms_at(self, counts: Array, blank: Array) -> Callable[[Array], Terms]:
        """ω times `terms`, as a function of u alone. It never sees a NaN."""
        readings = self.backend.xp.where(self.backend.xp.isnan(counts), 0, counts)
        shares = self.shares(readings)

        def weighted(u: Array) -> Terms:
            g, rate, bend = self.exponent(u, blank)
            value, slope, curvature = self.terms(g, readings, blank)
            if g is not u:
                slope, curvature = slope * rate, curvature * rate * rate + slope * bend
            return shares * value, shares * slope, shares * curvature

        return weighted

    def _terms(self, u: Array, counts: Array, blank: Array) -> Sequence[Array]:
        xp = self.backend.xp
        return [xp.where(xp.isnan(counts), 0, term) for term in self._terms_at(counts, blank)(u)]

    def _readings(self, counts: Array, blank: Array) -> dict[str, Any]:
        views, rows, columns = counts.shape
        return {
            "views": views,
            "pixels": rows * columns,
            "blank_stride": rows * columns if blank.shape[0] > 1 else 0,
            "variance": self.variance,
            "epsilon": self.epsilon,
            "counts": counts,
            "blank": blank,
        }
