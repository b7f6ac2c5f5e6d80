"""The default prior: isotropic total variation of first and second order, with a local λ."""

from dataclasses import dataclass

import numpy as np

from ..backend import Array
from ..backend.bfloat import BFLOAT, kernel_for
from .base import Prior
from .derivatives import Derivatives

FLAT = 1e-20  # a norm below this has the subgradient 0


@dataclass(frozen=True)
class Tv2(Prior):
    """R(x) = λ Σ_j κ_j (‖∇x_j‖₂ + α ‖Hessian x_j‖_F), with α = `second_order`.

    The gradient's term keeps edges, and the Hessian's keeps slopes from turning into steps.
    `differences` has κ. The norms join a voxel's differences, so there is no potential ψ. With
    `delta` = δ, a norm t counts as t² / 2δ below δ and as t - δ / 2 above it.
    """

    name = "tv2"
    is_local = True

    differences: Derivatives
    second_order: float = 0.0

    def value(self, x: Array) -> float:
        """R(x)."""
        norms = self._norms(x)
        below = norms.clip(None, self.delta)
        first, second = norms - below + below * below / (2 * self.delta + FLAT)
        terms = self.differences.certainty * (first + self.second_order * second)
        return self.lambda_ * float(terms.sum(dtype=np.float64))

    def gradient(self, x: Array) -> Array:
        """A subgradient of R at x, a volume."""
        k, (first, second) = self.differences, self._norms(x)
        least = max(self.delta, FLAT)
        slopes = 1 / first.clip(least), self.second_order / second.clip(least)
        return self.lambda_ * k.adjoint(
            difference * slopes[len(axes) - 1] * k.certainty
            for axes, difference in zip(k.axes, k.forward(x), strict=True)
        )

    def update(
        self, x: Array, multipliers: Array, mu: float, misfit: Array, steps: int = 1
    ) -> None:
        """ADMM's v-step and dual step, fused and in place.

        For each voxel and order, b + μ κ_j K x is projected on a ball of radius λ κ_j or α λ κ_j,
        after a δ has damped it.
        `multipliers` is b, with shape (differences, y, x, z). `misfit` is as in `Prior.update`.
        """
        k, lambdas = self.differences, self.lambda_ * np.array([1, self.second_order])
        mus = mu * np.array([1, k.second_penalty])
        dampings = (lambdas + FLAT) / (lambdas + FLAT + mus * self.delta)
        k.backend.launch(
            kernel_for("update_derivatives", multipliers),
            **k.sizes,
            **k.lines(self.lines),
            first_lambda=lambdas[0],
            second_lambda=lambdas[1],
            first_mu=mus[0],
            second_mu=mus[1],
            first_damping=dampings[0],
            second_damping=dampings[1],
            slice_of=k.slice_of,
            certainty=k.stored_certainty if multipliers.dtype == BFLOAT else k.certainty,
            x=x,
            multipliers=multipliers,
            misfit=misfit,
        )

    def _norms(self, x: Array) -> Array:
        """The norms of each voxel's gradient and of its Hessian, shape (2, y, x, z)."""
        k = self.differences
        squares = k.backend.zeros((2, *k.shape))
        for axes, difference in zip(k.axes, k.forward(x), strict=True):
            squares[len(axes) - 1] += difference * difference
        return k.backend.xp.sqrt(squares)
