"""The default prior: isotropic total variation of first and second order, with a local λ."""

from dataclasses import dataclass

import numpy as np

from ..backend import Array
from .base import Prior
from .derivatives import Derivatives

FLAT = 1e-20  # a norm below this has the subgradient 0


@dataclass(frozen=True)
class Tv2(Prior):
    """R(x) = λ Σ_j κ_j (‖∇x_j‖₂ + α ‖Hessian x_j‖_F), with α = `second_order`.

    The gradient's term keeps edges, and the Hessian's keeps slopes from turning into steps.
    `differences` has κ. The norms join a voxel's differences, so there is no potential ψ.
    """

    name = "tv2"
    is_local = True

    differences: Derivatives
    second_order: float = 0.0

    def value(self, x: Array) -> float:
        """R(x)."""
        first, second = self._norms(x)
        terms = self.differences.certainty * (first + self.second_order * second)
        return self.lambda_ * float(terms.sum(dtype=np.float64))

    def gradient(self, x: Array) -> Array:
        """A subgradient of R at x, a volume."""
        k, (first, second) = self.differences, self._norms(x)
        slopes = 1 / first.clip(FLAT), self.second_order / second.clip(FLAT)
        return self.lambda_ * k.adjoint(
            difference * slopes[len(axes) - 1] * k.certainty
            for axes, difference in zip(k.axes, k.forward(x), strict=True)
        )

    def update(
        self, x: Array, multipliers: Array, mu: float, misfit: Array, steps: int = 1
    ) -> None:
        """ADMM's v-step and dual step, fused and in place.

        For each voxel and order, b + μ κ_j K x is projected on a ball of radius λ κ_j or α λ κ_j.
        `multipliers` is b, with shape (differences, y, x, z). `misfit` is as in `Prior.update`.
        """
        k = self.differences
        k.backend.launch(
            "update_derivatives",
            **k.sizes,
            **k.lines(self.lines),
            first_lambda=self.lambda_,
            second_lambda=self.lambda_ * self.second_order,
            first_mu=mu,
            second_mu=mu * k.second_penalty,
            slice_of=k.slice_of,
            certainty=k.certainty,
            x=x,
            multipliers=multipliers,
            misfit=misfit,
        )

    def _norms(self, x: Array) -> Array:
        """Of each voxel's gradient and of its Hessian, shape (2, y, x, z)."""
        k = self.differences
        squares = k.backend.zeros((2, *k.shape))
        for axes, difference in zip(k.axes, k.forward(x), strict=True):
            squares[len(axes) - 1] += difference * difference
        return k.backend.xp.sqrt(squares)
