"""What ADMM needs from a data term."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from ..backend import Array, Backend
from ..backend.signatures import LIKELIHOOD_KERNELS
from .newton import Terms, newton_shift

PROX_STEPS = 60  # a bound only: the kernel stops when u has settled


@dataclass(frozen=True)
class Likelihood:
    """Σ_i D(u_i), with the line integrals u = A x and the mean reading ȳ = I0 exp(-u).

    A subclass has a `name`, and either overrides `terms` or has its formula under that name in
    backend/kernels/likelihoods.h, which is faster. It joins `LIKELIHOODS` to become a method.

    All arrays are float32 (views, rows, columns) on the device. `counts` are the readings z and
    `blank` is I0, both in photons; `blank` may have one view for all. A reading of NaN has no
    weight. `sigma` is the electronic noise and `epsilon` a clipping level, both in photons.

    Once `capped`, every method but `terms` and `information` works on ω D, with ω from `shares`.
    """

    name: ClassVar[str]
    uses_epsilon: ClassVar[bool] = False
    backend: Backend
    sigma: float
    epsilon: float = 1.0
    most_weight: float = field(default=math.inf, init=False)

    @property
    def variance(self) -> float:
        """σ², in photons²."""
        return self.sigma**2

    def capped(self, most_weight: float) -> "Likelihood":
        """A copy in which no reading has more weight than this, in photons."""
        capped = copy.copy(self)  # a subclass may have a constructor of its own
        object.__setattr__(capped, "most_weight", most_weight)
        return capped

    def shares(self, counts: Array) -> Array:
        """ω = min(1, most_weight (z + σ²) / z²) for each ray, or just 1 if there is no cap."""
        if self.most_weight == math.inf:
            return 1.0
        photons = self.backend.xp.fmax(counts, 1)
        return (self.most_weight * (photons + self.variance) / (photons * photons)).clip(None, 1)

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
            self.backend.launch(
                f"update_rays_{self.name}",
                **self._readings(counts, blank),
                most_weight=self.most_weight,
                steps=steps,
                mu=mu,
                multipliers=multipliers,
                rays=rays,
            )
            return
        xp = self.backend.xp
        shift = newton_shift(self._terms_at(counts, blank), rays, multipliers, mu, steps, xp)
        rays[...] = xp.where(xp.isnan(counts), 0, -mu * shift)
        multipliers += rays

    def information(self, mean: Array, counts: Array) -> Array:
        """The curvature to expect of D where the readings' mean is `mean`: ȳ² / (ȳ + σ²)."""
        return mean * mean / (mean + self.variance)

    def _is_compiled(self) -> bool:
        return type(self).terms is Likelihood.terms and self.name in LIKELIHOOD_KERNELS

    def _terms_at(self, counts: Array, blank: Array) -> Callable[[Array], Terms]:
        """ω times `terms`, as a function of u alone. It never sees a NaN."""
        readings = self.backend.xp.where(self.backend.xp.isnan(counts), 0, counts)
        shares = self.shares(readings)

        def weighted(u: Array) -> Terms:
            value, slope, curvature = self.terms(u, readings, blank)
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
