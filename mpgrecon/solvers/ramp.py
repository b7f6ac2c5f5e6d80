"""The x-step for the Fourier projector, whose every call pays for the slices' FFTs.

The linearised step needs a hundred cheap rounds, since its blur is a crude ramp and its μ2 must be
small. This one inverts the whole Hessian nearly exactly, and needs about thirty.
"""

import math

import numpy as np

from ..backend import Array
from ..priors import Derivatives
from .admm import Pace, State
from .rays import Block, Rays

SUBSETS = 3
# Of the data's curvature: it also depends on the direction, which no filter of the slice can know.
MARGIN = 2.5
STEP = 0.9  # ADMM is stable up to 4/3 of an exact step
# μ2 q and μ3 over the data's curvature. The noisier the voxels, the wider the prior smooths.
DIFFERENCE_SHARE, BOUND_SHARE = 4.0, 0.6
WINDOW = 5  # iterations, in which the error about halves


class RampStep:
    """x -= t S H⁻¹ S · gradient, on a CPU. In cosine transforms, at f cycles per mm,

        H = MARGIN D sinc²(f) / (π |f|) + μ2 κ KᵀK + μ3.

    D = Aᵀμ1 and κ are `typical` values, and S² is a smooth field of those over the local ones. S
    must have no edge, so the prior carries x on beyond the solved radius, where no ray sees it.
    MARGIN covers the rays' weights differing with their direction.
    `mu1` and `mus` are as for `LinearisedStep`, and `snr` is a voxel's q.
    """

    prox_steps = 1
    keeps_projections = False

    def __init__(
        self,
        rays: Rays,
        differences: Derivatives,
        mu1: list[Array],
        scale: Array,
        typical: tuple[float, float],
        snr: float,
        mus: tuple[float, float | None, float | None],
    ) -> None:
        from scipy.fft import next_fast_len

        self.backend, self._mu1 = rays.backend, mu1
        self.scale, (data, kappa), (self.typical_mu1, mu2, mu3) = scale, typical, mus
        operator, subsets = rays.operator, len(rays.subsets)
        _, dy, dx = operator.grid.voxel_size
        curvature = data * math.sqrt(dx * dy)
        self.defaults = DIFFERENCE_SHARE * curvature / (snr * kappa), BOUND_SHARE * curvature
        self.mu2, self.mu3 = mu2 or self.defaults[0], mu3 or self.defaults[1]
        self.bound_share, self.pace = self.mu3, Pace(subsets, window=WINDOW, halves=True)

        shape = [next_fast_len(side, real=True) for side in operator.column_shape]
        self._waves = np.empty(shape, np.float32)
        cycles = [np.arange(side, dtype=np.float32) / (2 * side) for side in shape]
        fy, fx = np.ix_(*cycles[:2])
        chord, views = 2 * operator.radius, operator.geometry.views_per_voxel / subsets
        blur = MARGIN / (np.pi * np.hypot(fy / dy, fx / dx).clip(1 / (np.pi * chord)))
        # Where a subset's views no longer overlap in frequency, each has a streak to itself.
        blur = np.maximum(blur, chord / views) * (np.sinc(fy) * np.sinc(fx)) ** 2
        up, across, along_z = (
            (2 * beta * np.sin(np.pi * f)) ** 2
            for beta, f in zip(differences.betas, cycles, strict=True)
        )
        self._hessian = {
            "first": self.mu2 * kappa,
            "second": self.mu2 * kappa * differences.second_penalty,
            "plane": self.backend.to_device(data * blur + self.mu3),
            "laplacian": self.backend.to_device(np.add.outer(up, across)),
            "along_z": self.backend.to_device(along_z),
        }

    def mu1(self, block: Block) -> Array:
        """The penalty of each ray of a block, shape (views, rows, columns)."""
        return self._mu1[block.index]

    def descend(self, state: State, scaled_gradient: Array) -> None:
        """Update x, given S · gradient (y, x, z), whose array is left zero."""
        from scipy import fft

        launch, (height, width, depth) = self.backend.launch, self._waves.shape
        sides = dict(zip(("ny", "nx", "nz"), scaled_gradient.shape, strict=True))
        sides |= {"width": width, "depth": depth}
        axes = [axis for axis, side in enumerate(self._waves.shape) if side > 1]
        options = {"axes": axes, "overwrite_x": True, "workers": self.backend.threads}
        launch("ramp_take", **sides, height=height, gradient=scaled_gradient, waves=self._waves)
        waves = fft.dctn(self._waves, **options)
        launch("ramp_divide", cells=height * width, depth=depth, **self._hessian, waves=waves)
        waves, length = fft.idctn(waves, **options), STEP * state.step_length
        launch("ramp_descend", **sides, length=length, scale=self.scale, waves=waves, x=state.x)
