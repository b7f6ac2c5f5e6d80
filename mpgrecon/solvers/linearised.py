"""The default x-step: one preconditioned gradient step for each subset of the views."""

import math
from typing import NamedTuple

import numpy as np

from ..backend import Array
from ..priors import Differences
from ..projector import Projector
from .admm import State
from .rays import Block, Rays

# The step times the largest eigenvalue. Runs stay stable to about 1.8, and a few power
# iterations fall short of the eigenvalue by up to a fifth.
STEP, POWER_ITERATIONS = 1.35, 6
LONGEST_STEP = 1.2  # where μ2 and μ3 are all the curvature, the limit is 4/3
BLUR_VOXELS = 12  # the width of the narrow L: twice its TENT in kernels/voxels.h
VIEWS_PER_GAIN = 2.5  # of a subset, for each unit of gain that leaves the step stable
LEAST_GAIN_SHARE = 0.01  # so that voxels which no view sees keep a finite scale


class Tuning(NamedTuple):
    """The constants that suit a kind of prior. They were fitted to the passes that scans need."""

    difference_share: float  # of a typical voxel's curvature, that goes to μ2
    bound_share: float  # and to μ3
    least_curvature: float  # of the typical one, for voxels that few rays meet
    blur: str  # the suffix of L's kernels in kernels/voxels.h
    coarse: int  # and their COARSE


UNIFORM = Tuning(0.12, 0.2, 0.05, "", 4)
# A local λ leaves a thick body's middle free to move. The slowest errors are then broad bands
# along its darkest rays, and the wide L gives them a longer step.
LOCAL = Tuning(0.7, 0.1, 0.15, "_wide", 12)


class LinearisedStep:
    """x -= t S (I - (1 - 1/g) L) S · gradient.

    S² is the inverse of each voxel's curvature at fine scales, and L is an in-plane blur. AᵀA
    falls as 1/|f|, so the middle factor, a crude ramp filter, gives coarse detail a step g times
    shorter than fine detail's and both converge alike. t comes from a power iteration.

    `mu1` has one penalty per ray. `body` weights the voxels that count as typical. `mus` are the
    typical μ1, and the μ2 and typical μ3 to use in place of the defaults, if any.
    """

    prox_steps = 1
    keeps_projections = False

    def __init__(
        self,
        rays: Rays,
        differences: Differences,
        mu1: list[Array],
        body: Array,
        mus: tuple[float, float | None, float | None],
    ) -> None:
        self.rays, self.backend, self._mu1 = rays, rays.backend, mu1
        self.typical_mu1, mu2, mu3 = mus
        backend, operator = self.backend, rays.operator
        ny, nx, nz = self.shape = operator.column_shape
        kappa = differences.certainty
        self.tuning = tuning = UNIFORM if kappa is None else LOCAL
        self._coarse = backend.empty((2, (ny - 1) // tuning.coarse + 2, nx, nz))
        self.gain = _gain(operator, len(rays.subsets))

        # Aᵀ μ1 A 1 bounds the curvature at the coarsest scale.
        chords = backend.to_device(_chords(operator))
        curvature = rays.backproject(
            lambda block: self.mu1(block) * chords, backend.zeros(self.shape)
        )
        curvature /= self.gain
        if operator.geometry.is_helical:
            curvature /= self._share_of_gain()
        typical = self._typical(curvature, body)
        norm = differences.norm * (1 if kappa is None else self._typical(kappa, body))
        default_mu2 = tuning.difference_share * typical / (norm if differences.norm > 1 else 1)
        self.mu2 = mu2 or default_mu2
        others = typical + self.mu2 * norm
        default_mu3 = tuning.bound_share / (1 - tuning.bound_share) * others
        self.mu3 = mu3 or default_mu3
        self.defaults = default_mu2, default_mu3  # for this μ1, and for this μ1 and μ2
        self.bound_share = self.mu3 / (self.mu3 + others)

        backend.xp.maximum(curvature, tuning.least_curvature * typical, out=curvature)
        curvature += self.mu2 * differences.curvature()
        curvature **= -0.5
        inside = operator.grid.radii()[:, :, None] <= operator.radius
        curvature *= backend.to_device(inside * math.sqrt(others / (self.mu3 + others)))
        self.scale = curvature
        self.length = STEP / max(self._largest_eigenvalue(), STEP / LONGEST_STEP)

    def mu1(self, block: Block) -> Array:
        """The penalty of each ray of a block, shape (views, rows, columns)."""
        return self.backend.to_device(self._mu1[block.index])

    def descend(self, state: State, scaled_gradient: Array) -> None:
        """Update x, given S · gradient (y, x, z), whose array is left zero."""
        self._subtract(state.x, scaled_gradient, self.length * state.step_length)

    def _typical(self, volume: Array, body: Array) -> float:
        weight = float(body.sum())
        mean = self.backend.dot(volume, body) / weight if weight > 0 else 0.0
        return mean or float(volume.max()) or 1.0

    def _share_of_gain(self) -> Array:
        """The ends of a helix are seen in few views, which allow less gain than the middle's.

        Without this, their largest eigenvalue would shorten the step for all voxels.
        """
        rays, operator = self.rays, self.rays.operator
        share = rays.coverage()
        share *= _gain_of_views(operator, len(rays.subsets)) / (self.gain * operator.path_density)
        return share.clip(LEAST_GAIN_SHARE, 1)

    def _subtract(self, x: Array, scaled_gradient: Array, length: float) -> None:
        coarse, blurred, launch = self._coarse[0], self._coarse[1], self.backend.launch
        (ny, nx, nz), lines = self.shape, coarse.shape[0]
        sides, kind = {"ny": ny, "nx": nx, "nz": nz}, self.tuning.blur
        launch(
            f"coarsen_lines{kind}", **sides, coarse_lines=lines, fine=scaled_gradient, coarse=coarse
        )
        launch(f"blur_lines{kind}", ny=lines, nx=nx, nz=nz, sharp=coarse, blurred=blurred)
        launch(
            f"descend{kind}",
            **sides,
            sharp=length,
            smooth=length * (1 - 1 / self.gain),
            scale=self.scale,
            blurred=blurred,
            gradient=scaled_gradient,
            x=x,
        )

    def _largest_eigenvalue(self) -> float:
        """Of the preconditioner times n Aᵀ μ1 A on the first of the n subsets."""
        backend, rays, blocks = self.backend, self.rays, self.rays.subsets[0]
        random = np.random.RandomState(0)  # the start has both a level and fine detail
        plane = random.normal(0.3, 1, (*self.shape[:2], 1))
        line = random.normal(1, 0.5, self.shape[2])
        x = self.scale * backend.to_device(plane)
        x *= backend.to_device(line)
        eigenvalue = 0.0

        def weighted(block: Block) -> Array:
            return rays.project(block, x) * self.mu1(block)

        for _ in range(POWER_ITERATIONS):
            x /= math.sqrt(backend.dot(x, x)) or 1.0
            product = rays.backproject(weighted, backend.zeros(self.shape), blocks)
            before = backend.dot(x, product)
            x[...] = 0
            self._subtract(x, product * self.scale, -len(rays.subsets))
            eigenvalue = backend.dot(x, product) / before if before > 0 else 0.0
        return eigenvalue


def _gain(operator: Projector, subsets: int) -> float:
    """How much longer a step fine detail can take than coarse detail.

    The 1/|f| fall of AᵀA ends at the scale of L, or sooner where a subset's views no longer
    overlap in frequency.
    """
    across = 2 * operator.radius / math.sqrt(math.prod(operator.grid.voxel_size[1:]))
    return max(1.0, min(across / BLUR_VOXELS, _gain_of_views(operator, subsets)))


def _gain_of_views(operator: Projector, subsets: int) -> float:
    return operator.geometry.views_per_voxel / subsets / VIEWS_PER_GAIN


def _chords(operator: Projector) -> np.ndarray:
    """A 1: each ray's length within the solved cylinder, shape (rows, columns)."""
    distances = np.minimum(np.abs(operator.geometry.axis_distances()), operator.radius)
    chords = 2 * np.sqrt(operator.radius**2 - distances**2) + operator.grid.voxel_size[2]
    return chords * operator.geometry.obliquity()
