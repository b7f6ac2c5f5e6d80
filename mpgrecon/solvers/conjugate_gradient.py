"""The paper's x-step: conjugate gradients on G = μ1 AᵀA + μ2 CᵀC + μ3 I."""

import numpy as np

from ..backend import Array
from ..likelihoods.base import PROX_STEPS
from ..priors import Differences
from .admm import State
from .rays import Block, Rays


class ConjugateGradientStep:
    """Takes `steps` preconditioned CG steps from the current x, at one pass each.

    A x is updated along with x, and the last residual is never formed, so the u-step costs no
    projection of its own. The preconditioner is the circulant matrix nearest to G at the axis,
    where AᵀA is the 1 / |f| blur of backprojection.
    """

    prox_steps = PROX_STEPS
    keeps_projections = True

    def __init__(
        self, rays: Rays, differences: Differences, mus: tuple[float, float, float], steps: int
    ) -> None:
        self.rays = rays
        self.backend = rays.backend
        self.differences = differences
        self.steps = steps
        self.typical_mu1, self.mu2, self.mu3 = mus
        self.bound_share = self.mu3
        operator = rays.operator
        inside = operator.grid.radii()[:, :, None] <= operator.radius
        self.scale = self.backend.to_device(np.broadcast_to(inside, operator.column_shape))
        self.inverse_spectrum = self.backend.to_device(1 / self._spectrum())

    def mu1(self, block: Block) -> Array:
        """The one μ1 at each ray of a block, shape (views, rows, columns)."""
        return self.backend.xp.full(block.operator.geometry.shape, self.typical_mu1, np.float32)

    def descend(self, state: State, scaled_gradient: Array) -> None:
        """Update x and A x, given the gradient (y, x, z), whose array is left zero."""
        backend, rays, residual = self.backend, self.rays, scaled_gradient
        direction, previous = backend.zeros(residual.shape), np.inf
        for step in range(self.steps):
            preconditioned = self._precondition(residual)
            energy = backend.dot(residual, preconditioned)
            if energy <= 0:
                break
            direction, previous = preconditioned + energy / previous * direction, energy
            projected, squares = [], 0.0
            for block in rays.blocks:
                u = rays.project(block, direction)
                squares += backend.dot(u, u)
                projected.append(rays.keep(u))
            rest = self.mu2 * self.differences.normal(direction) + self.mu3 * direction
            length = energy / (
                self.typical_mu1 * rays.local.comm.sum(squares) + backend.dot(direction, rest)
            )
            state.x -= length * direction
            for kept, change in zip(state.projections, projected, strict=True):
                kept -= length * change
            if step < self.steps - 1:
                residual -= (
                    length * self.scale * (self.typical_mu1 * self._backproject(projected) + rest)
                )
        residual[...] = 0

    def _backproject(self, values: list[Array]) -> Array:
        volume = self.backend.zeros(self.differences.shape)
        return self.rays.backproject(lambda block: values[block.index], volume)

    def _precondition(self, residual: Array) -> Array:
        solved = self.backend.convolve(residual, self.inverse_spectrum, residual.shape, (0, 1, 2))
        return solved * self.scale

    def _spectrum(self) -> np.ndarray:
        operator, (ny, nx, nz) = self.rays.operator, self.differences.shape
        _, dy, dx = operator.grid.voxel_size
        fy, fx, fz = np.meshgrid(
            np.fft.fftfreq(ny), np.fft.fftfreq(nx), np.fft.rfftfreq(nz), indexing="ij", sparse=True
        )
        radial = np.maximum(np.hypot(fy / dy, fx / dx), 1 / (np.pi * 2 * operator.radius))
        blur = operator.path_density / (np.pi * radial) * (np.sinc(fy) * np.sinc(fx)) ** 2
        return (
            self.typical_mu1 * blur + self.mu2 * self.differences.spectrum([fy, fx, fz]) + self.mu3
        )
