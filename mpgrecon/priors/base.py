"""What ADMM needs from a regulariser."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..backend import Array
from ..grid import Grid
from .differences import Differences

PROX_STEPS = 200


@dataclass(frozen=True)
class Prior:
    """R(x) = λ Σ_dj β_d κ_j κ_k ψ([C x]_dj), k being j's neighbour in direction d.

    ψ lives in backend/kernels/potentials.h, under the subclass's `name`. `delta` is the
    difference at which a smooth ψ turns from quadratic to nearly linear, in the units of x.
    `certainty` is κ, a (y, x, z) volume, or None for 1.
    """

    name: ClassVar[str]
    # Defaults, from sweeps on the torso and the chest: λ relative to that of ℓ1, and δ as a
    # share of the object's attenuation.
    strength: ClassVar[float] = 1.0
    delta_share: ClassVar[float] = 0.0

    differences: Differences
    lambda_: float
    delta: float = 0.0
    certainty: Array = None

    def value(self, x: Array) -> float:
        return sum(
            float((weight * self._terms(x[there] - x[here])[0]).sum(dtype=np.float64))
            for weight, here, there in self._weighted_pairs()
        )

    def gradient(self, x: Array) -> Array:
        result = self.differences.backend.zeros(x.shape)
        for weight, here, there in self._weighted_pairs():
            slope = weight * self._terms(x[there] - x[here])[1]
            result[there] += slope
            result[here] -= slope
        return result

    def prox(self, target: Array, mu: float) -> Array:
        """argmin_v λ ψ(v) + μ/2 (v - target)², for a vector of targets."""
        backend = self.differences.backend
        # As a volume of two lines, 0 and the targets, whose one direction runs across them.
        pair = Differences(Grid((1, 2, target.size), (1, 1, 1)), 3, backend)
        x, multipliers = backend.zeros(pair.shape), backend.zeros((len(pair), *pair.shape))
        x[1, :, 0] = target
        type(self)(pair, self.lambda_, self.delta).update(x, multipliers, mu, None, PROX_STEPS)
        return target - multipliers[-1, 0, :, 0] / mu

    def update(
        self, x: Array, multipliers: Array, mu: float, misfit: Array, steps: int = 1
    ) -> None:
        """ADMM's v-step and dual step, fused and in place, with the penalty μ β_d.

        v = prox(Cx + b/μβ), then b += μβ (Cx - v). Unless it is None, `misfit` takes each
        voxel's Σ_d μβ (Cx - v)².
        """
        c = self.differences
        scalars = *c.shape, len(c), self.lambda_, mu, self.delta, steps
        arrays = c.table, c.slice_of, self.certainty, x, multipliers, misfit
        c.backend.run(f"update_differences_{self.name}", *scalars, *arrays)

    def _weighted_pairs(self) -> list[tuple[Array, tuple[slice, ...], tuple[slice, ...]]]:
        kappa = self.certainty
        return [
            (
                self.lambda_ * beta * (1 if kappa is None else kappa[here] * kappa[there]),
                here,
                there,
            )
            for beta, here, there in self.differences.pairs()
        ]

    def _terms(self, t: Array) -> tuple[Array, Array]:
        backend = self.differences.backend
        t, values, slopes = backend.to_device(t), backend.empty(t.shape), backend.empty(t.shape)
        sizes = t.shape[0], t.size // t.shape[0]
        backend.run(f"potential_terms_{self.name}", *sizes, self.delta, t, values, slopes)
        return values, slopes
