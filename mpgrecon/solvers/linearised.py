"""The default x-step: one preconditioned gradient step for each subset of the views."""

import math
from functools import partial

import numpy as np

from ..backend import Array
from ..distributed import Communicator
from ..distributed.volumes import Lines
from ..priors import Differences
from ..projector import Projector
from .admm import State
from .rays import Block, Rays
from .tunings import LOCAL, UNIFORM, Tuning

POWER_ITERATIONS = 6
BLUR_VOXELS = 12  # the width of the narrow L: twice its TENT in kernels/voxels.h
VIEWS_PER_GAIN = 2.5  # of a subset, for each unit of gain that leaves the step stable
UNSEEN = 1e-3  # of a typical Aᵀm: less may be rounding
LEAST_GAIN_SHARE = 0.01  # so that voxels which no view sees keep a finite scale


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
        tuning: Tuning | None = None,
    ) -> None:
        self.rays, self.backend, self._mu1 = rays, rays.backend, mu1
        self.typical_mu1, mu2, mu3 = mus
        backend, operator = self.backend, rays.operator
        ny, nx, nz = self.shape = operator.column_shape
        kappa = differences.certainty
        self.tuning = tuning = tuning or (UNIFORM if kappa is None else LOCAL)
        self._coarse = backend.empty((2, (ny - 1) // tuning.coarse + 2, nx, nz))
        self.gain = _gain(operator, len(rays.subsets))
        self.pace = tuning.pace(len(rays.subsets))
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
        if tuning.bright_share:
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
        self.length = tuning.step / max(self._largest_eigenvalue(), tuning.step / tuning.longest)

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

        unit = float(chords.max()) * self.typical_mu1  # keeps the squares within float32

        def weights(power: int, block: Block) -> Array:
            m = self._product(self.mu1(block), chords / unit)
            return m if power == 1 else self._product(m, m)

        def raise_to(curvature: Array, first: Array, second: Array) -> None:
            xp.maximum(curvature, factor * (second / (xp.abs(first) + unseen)), out=curvature)

        factor = self.tuning.bright_share * rays.operator.path_density * unit
        unseen = UNSEEN * rays.operator.path_density / len(rays.subsets)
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
