"""The default x-step: one preconditioned gradient step for each subset of the views."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backend import Array
from ..distributed import Communicator
from ..distributed.volumes import Lines
from ..priors import Differences
from ..projector import Projector
from .admm import WINDOW, Pace, State
from .rays import Block, Rays

# The step times the largest eigenvalue, of which a few power iterations fall short.
STEP, POWER_ITERATIONS = 1.8, 6
# Momentum m lengthens the step by 1 / (1 - m) for errors that last, and not for a subset's noise.
# Its lag would set x and b2 swinging unless their lead θ exceeds m / (1 - m).
MOMENTUM, VOXEL_LEAD = 0.47, 1.3
LONGEST_STEP = 1.45  # where μ2 and μ3 are all the curvature, the limit is 4 (1 + m) / (1 + 2θ)
# A ray's multiplier moves once in a pass, so it may move nearly twice as far. The subset's
# unrelaxed change then stands for this share of the other subsets'.
RELAXATION, RAY_LEAD = 1.7, 0.75
MANY_SUBSETS, SHORT_WINDOW = 8, 4  # with these, x halves its way in so many iterations
BLUR_VOXELS = 12  # the width of the narrow L: twice its TENT in kernels/voxels.h
VIEWS_PER_GAIN = 2.5  # of a subset, for each unit of gain that leaves the step stable
BRIGHT_SHARE = 0.55  # fewer of the views than this, if they have all the weight, allow less gain
UNSEEN = 1e-3  # of a typical Aᵀm: less may be rounding
LEAST_GAIN_SHARE = 0.01  # so that voxels which no view sees keep a finite scale


class Tuning(NamedTuple):
    """The constants that suit a kind of prior. They were fitted to the passes that scans need."""

    difference_share: float  # of a typical voxel's curvature, that goes to μ2
    bound_share: float  # and to μ3
    least_curvature: float  # of the typical one, for voxels that few rays meet
    blur: str  # the suffix of L's kernels in kernels/voxels.h
    coarse: int  # and their COARSE


UNIFORM = Tuning(0.36, 0.18, 0.05, "", 4)
# A local λ leaves a thick body's middle free to move. The slowest errors are then broad bands
# along its darkest rays, and the wide L gives them a longer step.
LOCAL = Tuning(1.6, 0.08, 0.15, "_wide", 12)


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
        self.pace = _pace(len(rays.subsets))
        self.lines = Lines(ny, tuning.coarse, rays.local.comm, backend)

        # Aᵀ μ1 A 1 bounds the curvature at the coarsest scale.
        chords = backend.to_device(_chords(operator))
        chords = (chords / self.gain)[None]
        curvature = rays.backproject(
            lambda block: self._product(self.mu1(block), chords), backend.zeros(self.shape)
        )
        if operator.geometry.is_helical:
            curvature /= self._share_of_gain()
        typical = self._typical(curvature, body)
        self._allow_for_bright_views(curvature, chords)
        norm = differences.norm * (1 if kappa is None else self._typical(kappa, body))
        default_mu2 = tuning.difference_share * typical / (norm if differences.norm > 1 else 1)
        self.mu2 = mu2 or default_mu2
        others = typical + self.mu2 * norm
        default_mu3 = tuning.bound_share / (1 - tuning.bound_share) * others
        self.mu3 = mu3 or default_mu3
        self.defaults = default_mu2, default_mu3  # for this μ1, and for this μ1 and μ2
        self.bound_share = self.mu3 / (self.mu3 + others)

        def to_scale(data: Array, prior: Array, inside: Array) -> None:
            total = backend.xp.maximum(data, tuning.least_curvature * typical) + self.mu2 * prior
            data[...] = inside / backend.xp.sqrt(total)

        inside = operator.grid.radii()[:, :, None] <= operator.radius
        inside = backend.to_device(inside * math.sqrt(others / (self.mu3 + others)))
        backend.in_pieces(to_scale, curvature, differences.curvature(), inside)
        self.scale = curvature
        self.length = STEP / max(self._largest_eigenvalue(), STEP / LONGEST_STEP)

    def mu1(self, block: Block) -> Array:
        """The penalty of each ray of a block, shape (views, rows, columns)."""
        return self.backend.to_device(self._mu1[block.index])

    def descend(self, state: State, scaled_gradient: Array) -> None:
        """Update x, given S · gradient (y, x, z), whose array is left zero."""
        self._subtract(state.x, scaled_gradient, self.length * state.step_length, self.lines)
        self.lines.gather(state.x)

    def _product(self, array: Array, factor: Array) -> Array:
        result = self.backend.empty(array.shape)
        multiply = self.backend.xp.multiply
        self.backend.in_pieces(lambda to, a, b: multiply(a, b, out=to), result, array, factor)
        return result

    def _typical(self, volume: Array, body: Array) -> float:
        weight = self.backend.sum(lambda part: part, body)
        mean = self.backend.dot(volume, body) / weight if weight > 0 else 0.0
        return mean or float(volume.max()) or 1.0

    def _allow_for_bright_views(self, curvature: Array, chords: Array) -> None:
        """Raise the curvature where a few views outweigh the rest, as beside a thick body.

        Streaks along those views do not gain from the 1/|f| of all views, and would oscillate.
        Aᵀm² / Aᵀm is the m = μ1 A 1 of the views that count, and one subset shows it well enough.
        """
        rays, xp, blocks = self.rays, self.backend.xp, self.rays.subsets[0]

        def weights(power: int, block: Block) -> Array:
            return (self.mu1(block) * (chords / self.typical_mu1)) ** power

        def raise_to(curvature: Array, first: Array, second: Array) -> None:
            xp.maximum(curvature, factor * second / (xp.abs(first) + unseen), out=curvature)

        factor = BRIGHT_SHARE * rays.operator.path_density * self.typical_mu1
        unseen = UNSEEN * rays.operator.path_density * float(chords.max()) / len(rays.subsets)
        moments = (
            rays.backproject(partial(weights, power), self.backend.zeros(self.shape), blocks)
            for power in (1, 2)
        )
        self.backend.in_pieces(raise_to, curvature, *moments)

    def _share_of_gain(self) -> Array:
        """The ends of a helix are seen in few views, which allow less gain than the middle's.

        Without this, their largest eigenvalue would shorten the step for all voxels.
        """
        rays, operator = self.rays, self.rays.operator
        share = rays.coverage()
        share *= _gain_of_views(operator, len(rays.subsets)) / (self.gain * operator.path_density)
        return share.clip(LEAST_GAIN_SHARE, 1)

    def _subtract(self, x: Array, scaled_gradient: Array, length: float, lines: Lines) -> None:
        coarse, blurred, launch = self._coarse[0], self._coarse[1], self.backend.launch
        sides, kind = dict(zip(("ny", "nx", "nz"), self.shape, strict=True)), self.tuning.blur
        own = {"first": lines.own_coarse.start, "end": lines.own_coarse.stop}
        launch(f"coarsen_lines{kind}", **sides, **own, fine=scaled_gradient, coarse=coarse)
        lines.join(coarse)
        launch(f"blur_lines{kind}", **sides, **own, sharp=coarse, blurred=blurred)
        launch(
            f"descend{kind}",
            **sides,
            first=lines.own.start,
            end=lines.own.stop,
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
        x = self._product(self.scale, backend.to_device(plane))
        x = self._product(x, backend.to_device(line[None]))
        eigenvalue, whole = 0.0, Lines(self.shape[0], self.tuning.coarse, Communicator(), backend)

        def weighted(block: Block) -> Array:
            return self._product(rays.project(block, x), self.mu1(block))

        for _ in range(POWER_ITERATIONS):
            product = rays.backproject(weighted, backend.zeros(self.shape), blocks)
            before = backend.dot(x, product)
            x = backend.zeros(self.shape)
            self._subtract(x, self._product(product, self.scale), -len(rays.subsets), whole)
            eigenvalue = backend.dot(x, product) / before if before > 0 else 0.0
        return eigenvalue


def _pace(subsets: int) -> Pace:
    """With one subset, each round is a whole step for the rays, and leaves no room to relax."""
    relaxation = 1 + (RELAXATION - 1) * (1 - 1 / subsets)
    ray_lead = (VOXEL_LEAD + RAY_LEAD * (subsets - 1)) / relaxation
    window = SHORT_WINDOW if subsets >= MANY_SUBSETS else WINDOW
    return Pace(ray_lead, VOXEL_LEAD, MOMENTUM, relaxation, window)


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
