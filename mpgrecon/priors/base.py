"""What ADMM needs from a regulariser."""

import copy
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from ..backend import Array
from ..backend.signatures import POTENTIAL_KERNELS
from ..grid import Grid
from .differences import Differences, Window

PROX_STEPS = 200  # of a kernel's inner iteration, which converges linearly
BISECTIONS = 24  # one for each bit of a float32


@dataclass(frozen=True)
class Prior:
    """R(x) = λ Σ_dj β_d κ_j κ_k ψ([C x]_dj), k being j's neighbour in direction d.

    A subclass has a `name`, and either overrides `potential` or has ψ under that name in
    backend/kernels/potentials.h, which is faster. It joins `PRIORS` to become a choice of prior.

    Volumes are float32 (y, x, z) on the device, in 1/mm. `differences` is C, and `lambda_` is λ
    in mm. `delta` is the difference at which a smooth ψ turns from quadratic to nearly linear, in
    1/mm. `certainty` is κ, a volume with no unit, or None for 1.
    """

    name: ClassVar[str]
    # Defaults, from sweeps on the torso and the chest: λ relative to that of ℓ1, and δ as a
    # share of the object's attenuation.
    strength: ClassVar[float] = 1.0
    delta_share: ClassVar[float] = 0.0
    is_local: ClassVar[bool] = False  # whether it is a `Tv2`, whose λ follows each voxel

    differences: Differences
    lambda_: float
    delta: float = 0.0
    certainty: Array = None
    lines: range | None = field(default=None, init=False, compare=False)

    def on_lines(self, lines: range) -> "Prior":
        """A copy whose `update` may leave out all but these lines of y, for the other ranks."""
        other = copy.copy(self)  # a subclass may have a constructor of its own
        object.__setattr__(other, "lines", lines)
        return other

    def potential(self, t: Array) -> tuple[Array, Array]:
        """ψ(t) and ψ′(t) for an array of differences. ψ is convex, and least at 0.

        Override it with array code that uses `self.differences.backend.xp`.
        """
        if self.name not in POTENTIAL_KERNELS:
            raise NotImplementedError(f"the prior {self.name!r} has no kernel; define `potential`")
        backend = self.differences.backend
        t, values, slopes = backend.to_device(t), backend.empty(t.shape), backend.empty(t.shape)
        backend.launch(
            f"potential_terms_{self.name}",
            rows=t.shape[0],
            line=t.size // t.shape[0],
            delta=self.delta,
            t=t,
            values=values,
            slopes=slopes,
        )
        return values, slopes

    def shrink(self, target: Array, threshold: Array) -> Array:
        """argmin_v threshold ψ(v) + (v - target)² / 2 for each element, by bisection.

        A prior that overrides `potential` may give a closed form here, and skip the search.
        """
        xp = self.differences.backend.xp
        v, reach = target / 2, xp.abs(target) / 4
        for _ in range(BISECTIONS):
            v = v - reach * xp.sign(threshold * self.potential(v)[1] + v - target)
            reach = reach / 2
        return v

    def value(self, x: Array) -> float:
        """R(x)."""
        return sum(
            float((weight * self.potential(x[there] - x[here])[0]).sum(dtype=np.float64))
            for weight, here, there in self._weighted_pairs()
        )

    def gradient(self, x: Array) -> Array:
        """The gradient of R at x, a volume."""
        result = self.differences.backend.zeros(x.shape)
        for weight, here, there in self._weighted_pairs():
            slope = weight * self.potential(x[there] - x[here])[1]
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

        v = prox(Cx + b/μβ), then b += μβ (Cx - v). `multipliers` is b, with shape (directions,
        y, x, z). Unless it is None, the volume `misfit` takes each voxel's Σ_d μβ (Cx - v)².
        `steps` bounds a kernel's inner iteration.
        """
        c = self.differences
        if type(self).potential is not Prior.potential or self.name not in POTENTIAL_KERNELS:
            return self._update_arrays(x, multipliers, mu, misfit)
        c.backend.launch(
            f"update_differences_{self.name}",
            **c.sizes,
            **c.lines(self.lines),
            lambda_=self.lambda_,
            mu=mu,
            delta=self.delta,
            steps=steps,
            directions=c.table,
            slice_of=c.slice_of,
            certainty=self.certainty,
            x=x,
            multipliers=multipliers,
            misfit=misfit,
        )

    def _update_arrays(self, x: Array, multipliers: Array, mu: float, misfit: Array) -> None:
        if misfit is not None:
            misfit[...] = 0
        for direction, (weight, here, there) in enumerate(self._weighted_pairs()):
            penalty, b = mu * self.differences.weights[direction], multipliers[direction]
            t = x[there] - x[here]
            gap = t - self.shrink(t + b[here] / penalty, weight / penalty)
            b[here] += penalty * gap
            if misfit is not None:
                misfit[here] += penalty * gap * gap

    def _weighted_pairs(self) -> list[tuple[Array, Window, Window]]:
        kappa = self.certainty
        return [
            (
                self.lambda_ * beta * (1 if kappa is None else kappa[here] * kappa[there]),
                here,
                there,
            )
            for beta, here, there in self.differences.pairs()
        ]
