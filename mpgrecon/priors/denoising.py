"""Plug-and-play: a function that denoises a volume takes the place of the prior's v-step.

Each iteration sets v = f(x + u, σ), adds x - v to u, and takes x one pass towards the minimiser of
D(A x) + μ2 / 2 Σ κ_j (x - v + u)_j². At a fixed point u = -∇D / (μ2 κ). κ_j follows the noise in ∇D
at voxel j, so the denoiser meets about the same noise everywhere, though it is not white. A larger
μ2 lowers that noise and σ alike. After Venkatakrishnan, Bouman and Wohlberg (2013).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from ..backend import Array, Backend
from ..errors import InputError
from ..grid import Grid
from ..projector import from_columns, to_columns
from .base import Prior
from .differences import Differences

Denoiser = Callable[[np.ndarray, float], np.ndarray]


class Identity(Differences):
    """C = -I: the one neighbour of each voxel lies outside the volume, where x counts as zero.

    ADMM's penalty on v = C x is μ κ_j, with the volume κ in `certainty`.
    """

    def __init__(self, grid: Grid, certainty: Array, backend: Backend) -> None:
        super().__init__(grid, 3, backend)
        self.certainty = certainty
        self.offsets, self.weights = [(self.shape[0], 0, 0)], [1.0]
        self.table = backend.to_device(np.array([(*self.offsets[0], 1.0)]))

    def curvature(self) -> Array:
        """2κ. With v held fixed, the x-step is stable only up to half of ADMM's usual length."""
        return 2 * self.certainty

    @property
    def norm(self) -> float:
        """The largest eigenvalue of CᵀC."""
        return 1.0


@dataclass(frozen=True, kw_only=True)
class Denoising(Prior):
    """v = f(x + u, λ / μ) and then u += x - v, once in each iteration of so many `rounds`.

    The rounds between take x towards the least of D(A x) + μ/2 Σ_j κ_j (x - v + u)_j². At a fixed
    point, u = -∇D / (μ κ). With κ in proportion to the noise in ∇D, u is therefore equally noisy
    everywhere, as most denoisers assume. λ is that noise at κ = 1.
    """

    name = "denoiser"
    is_local = True

    denoiser: Denoiser
    rounds: int
    _calls: Iterator[int] = field(default_factory=count, repr=False)
    _kept: dict[str, Array] = field(default_factory=dict, repr=False)

    def update(
        self, x: Array, multipliers: Array, mu: float, misfit: Array, steps: int = 1
    ) -> None:
        """Set `multipliers` (1, y, x, z) to minus the gradient of that penalty.

        Unless it is None, the volume `misfit` takes μ κ (x - v)².
        """
        backend, kappa, kept = self.differences.backend, self.differences.certainty, self._kept
        if next(self._calls) % self.rounds == 0:
            noisy = x + kept.get("u", 0)
            kept["v"] = self._denoised(noisy, self.lambda_ / mu)
            kept["u"] = noisy - kept["v"]

        def update(
            result: Array, x: Array, v: Array, u: Array, kappa: Array, misfit: Array
        ) -> None:
            result[...] = mu * kappa * (v - u - x)
            if misfit is not None:
                misfit[...] = mu * kappa * (x - v) ** 2

        backend.in_pieces(update, multipliers[0], x, kept["v"], kept["u"], kappa, misfit)

    def _denoised(self, columns: Array, sigma: float) -> Array:
        backend = self.differences.backend
        noisy = backend.to_host(from_columns(columns, backend))
        clean = np.asarray(self.denoiser(noisy, float(sigma)))
        # Many denoisers drop the axis of a single slice.
        if clean.squeeze().shape != noisy.squeeze().shape or clean.dtype.kind != "f":
            raise InputError(
                f"the denoiser returned {clean.dtype} of shape {clean.shape}",
                f"return floating-point values of the shape that it is given, {noisy.shape}",
            )
        if not np.isfinite(clean).all():
            raise InputError("the denoiser returned NaN or infinity", "return finite values")
        return to_columns(clean.reshape(noisy.shape), backend)
