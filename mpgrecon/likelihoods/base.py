"""What ADMM needs from a data term."""

from dataclasses import dataclass
from typing import Any, ClassVar

from ..backend import Array, Backend

PROX_STEPS = 60  # a bound only: the kernel stops when u has settled


@dataclass(frozen=True)
class Likelihood:
    """Σ_i D(u_i), with u = A x and the mean reading ȳ = I0 exp(-u).

    The formulas live in backend/kernels/likelihoods.h, under the subclass's `name`. Arrays are
    (views, rows, columns) on the device; `blank` may have one view for all. A reading of NaN
    has no weight.
    """

    name: ClassVar[str]
    backend: Backend
    sigma: float
    epsilon: float = 1.0

    @property
    def variance(self) -> float:
        return self.sigma**2

    def value(self, u: Array, counts: Array, blank: Array) -> Array:
        return self._terms(u, counts, blank)[0]

    def gradient(self, u: Array, counts: Array, blank: Array) -> Array:
        return self._terms(u, counts, blank)[1]

    def curvature(self, u: Array, counts: Array, blank: Array) -> Array:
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
        Ax on entry and the change in b on return.
        """
        arrays = counts, blank, mu, multipliers, rays
        self.backend.run(f"update_rays_{self.name}", *self._scalars(counts, blank), steps, *arrays)

    def information(self, mean: Array, counts: Array) -> Array:
        """The curvature to expect of D where the readings' mean is `mean`: ȳ² / (ȳ + σ²)."""
        return mean * mean / (mean + self.variance)

    def _terms(self, u: Array, counts: Array, blank: Array) -> Array:
        terms = self.backend.empty((3, *counts.shape))
        self.backend.run(
            f"ray_terms_{self.name}", *self._scalars(counts, blank), counts, blank, u, terms
        )
        return terms

    def _scalars(self, counts: Array, blank: Array) -> tuple[Any, ...]:
        views, rows, columns = counts.shape
        stride = rows * columns if blank.shape[0] > 1 else 0
        return views, rows * columns, stride, self.variance, self.epsilon
