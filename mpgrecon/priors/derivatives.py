"""The gradient and the Hessian of a volume, as finite differences K."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from ..backend import Array, Backend
from ..backend.bfloat import BFLOAT, kernel_for, rounded, widened
from ..grid import Grid
from .differences import Differences, Window

Y, X, Z = range(3)
# The axes of each difference, in the order of kernels/derivatives.h.
PLANAR = (Y,), (X,), (Y, Y), (X, X), (Y, X)
SPATIAL = *PLANAR, (Z,), (Z, Z), (Y, Z), (X, Z)
HESSIAN_SHARE = 4 / 3  # the curvature that the Hessian's penalty adds, over the gradient's

Taps = list[tuple[float, Window]]


class Derivatives(Differences):
    """[K x]_dj on (y, x, z) volumes: 3 first and 6 second differences, or 2 and 3 in a plane.

    First and mixed differences look forward from voxel j, and the others are centred on it. Each
    is scaled by β = (in-plane voxel size) / (the axis's) for each of its axes, and a mixed one also
    by √2, which makes the norms isotropic. A difference that reaches past the volume is zero.

    `certainty` is κ, a positive volume with no unit. ADMM's penalty is μ κ_j on a first
    difference, and `second_penalty` times that on a second one. If κ is given as bfloats, ADMM
    keeps the multipliers in those too.
    """

    def __init__(self, grid: Grid, certainty: Array, backend: Backend) -> None:
        super().__init__(grid, 3, backend)
        self.stored_certainty = certainty
        if getattr(certainty, "dtype", None) == BFLOAT:
            self.multiplier_type = BFLOAT
        dz, dy, dx = grid.voxel_size
        sizes = zip((dy, dx, dz), self.shape, strict=True)
        self.betas = [math.sqrt(dx * dy) / size * (side > 1) for size, side in sizes]
        self.axes = SPATIAL if self.shape[Z] > 1 else PLANAR
        gradient_norm = 4 * sum(beta**2 for beta in self.betas) or 1.0
        self.second_penalty = HESSIAN_SHARE / gradient_norm

    def __len__(self) -> int:
        return len(self.axes)

    @property
    def certainty(self) -> Array:
        """κ as float32, which is a new array if it is stored as bfloats."""
        return widened(self.stored_certainty, self.backend)

    @certainty.setter
    def certainty(self, values: Array) -> None:
        self.stored_certainty = rounded(values, self.multiplier_type, self.backend)

    @property
    def sizes(self) -> dict[str, Any]:
        """The volume's sides and each axis's β, as the kernels name them."""
        names = "ny", "nx", "nz", "beta_y", "beta_x", "beta_z"
        return dict(zip(names, (*self.shape, *self.betas), strict=True))

    def forward(self, x: Array) -> Iterator[Array]:
        """K x: a volume for each difference."""
        for axes in self.axes:
            result, (anchor, taps) = self.backend.zeros(self.shape), self._stencil(axes)
            for weight, window in taps:
                result[anchor] += weight * x[window]
            yield result

    def adjoint(self, volumes: Iterator[Array]) -> Array:
        """Kᵀ of a volume for each difference."""
        result = self.backend.zeros(self.shape)
        for axes, volume in zip(self.axes, volumes, strict=True):
            anchor, taps = self._stencil(axes)
            for weight, window in taps:
                result[window] += weight * volume[anchor]
        return result

    def normal(self, x: Array) -> Array:
        """Kᵀ diag(penalties / μ) K x."""
        return self.adjoint(
            self.second_penalty ** (len(axes) - 1) * self.certainty * difference
            for axes, difference in zip(self.axes, self.forward(x), strict=True)
        )

    def spectrum(self, frequencies: list[np.ndarray]) -> np.ndarray:
        """The frequency response of `normal` where κ = 1, at cycles per voxel in y, x, z."""
        laplacian: Any = sum(
            4 * beta**2 * np.sin(np.pi * f) ** 2
            for beta, f in zip(self.betas, frequencies, strict=True)
        )
        return (laplacian * (1 + self.second_penalty * laplacian)).astype(np.float32)

    def curvature(self) -> Array:
        """The absolute row sums of `normal`, which a checkerboard attains at all voxels at once."""
        sums = self.backend.empty(self.shape)
        self.backend.launch(
            "curvature_of_derivatives",
            **self.sizes,
            **self.lines(),
            second_penalty=self.second_penalty,
            slice_of=self.slice_of,
            certainty=self.certainty,
            curvature=sums,
        )
        return sums

    def _launch_gradient(self, **arguments: Any) -> None:
        kernel = kernel_for("lagrangian_gradient_of_derivatives", arguments["multipliers"])
        self.backend.launch(kernel, **self.sizes, **arguments)

    def _stencil(self, axes: tuple[int, ...]) -> tuple[Window, Taps]:
        """The voxels that have this difference, and each weight with the voxels that it takes."""
        orders = [axes.count(axis) for axis in range(3)]
        lengths = [max(0, side - order) for side, order in zip(self.shape, orders, strict=True)]

        def window(starts: Any) -> Window:
            return tuple(slice(k, k + n) for k, n in zip(starts, lengths, strict=True))

        scale = math.prod(self.betas[axis] for axis in axes) * math.sqrt(len(set(axes)))
        taps = []
        for steps in product(*(range(order + 1) for order in orders)):
            sign = (-1) ** (len(axes) - sum(steps))
            taps.append((sign * scale * math.prod(map(math.comb, orders, steps)), window(steps)))
        return window(order // 2 for order in orders), taps
