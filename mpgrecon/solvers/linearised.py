"""The default x-step: one preconditioned gradient step for each subset of the views."""

import math
from collections.abc import Callable
from operator import imul

import numpy as np

from ..backend import Array
from ..distributed import Communicator
from ..distributed.volumes import Lines
from ..priors import Differences
from ..projector import Operator
from .admm import State
from .rays import Block, Rays
from .tunings import LOCAL, UNIFORM, Tuning

BLUR_VOXELS = 12  # the width of the narrow L: twice its TENT in kernels/voxels.h
VIEWS_PER_GAIN = 2.5  # of a subset, for each unit of gain that leaves the step stable
WAVES = 36  # directions in the plane, along which the gain is checked off an orbit
UNSEEN = 1e-3  # of a typical Aᵀm: less may be rounding
LEAST_GAIN_SHARE = 0.01  # so that voxels which no view sees keep a finite scale


class LinearisedStep:
    """x -= t S (I - (1 - 1/g) L) S · gradient.

    S² is the inverse of each voxel's curvature at fine scales, and L is an in-plane blur. AᵀA
    falls as 1/|f|, so the middle factor, a crude ramp filter, gives coarse detail a step g times
    shorter than fine detail's and both converge alike. t comes from a power iteration.
    S is smaller at the ends of a helix, and where a few bright views outweigh the rest, since
    streaks along those would oscillate.

    `mu1` has one penalty per ray. `body` weights the voxels that count as typical. `mus` are the
    typical μ1, and the μ2 and typical μ3 to use in place of the defaults, if any.
    `stiffness` turns penalties into factors on the curvature that they add.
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
        stiffness: Callable[[Array], Array] | None = None,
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

        curvature, bright = self._data_curvature(stiffness or (lambda mu: 1.0))
        typical = self._typical(curvature, body)
        norm = differences.norm * (1 if kappa is None else self._typical(kappa, body))
        default_mu2 = tuning.difference_share * typical / (norm if differences.norm > 1 else 1)
        self.mu2 = mu2 or default_mu2
        others = typical + self.mu2 * norm
        default_mu3 = tuning.bound_share / (1 - tuning.bound_share) * others
        self.mu3 = mu3 or default_mu3
        self.defaults = default_mu2, default_mu3  # for this μ1, and for this μ1 and μ2
        self.bound_share = self.mu3 / (self.mu3 + others)

        def to_scale(data: Array, bright: Array, prior: Array, inside: Array) -> None:
            least = backend.xp.maximum(bright, tuning.least_curvature * typical)
            total = backend.xp.maximum(data, least) + self.mu2 * prior
            data[...] = inside / backend.xp.sqrt(total)

        inside = operator.grid.radii()[:, :, None] <= operator.radius
        inside = backend.to_device(inside * math.sqrt(others / (self.mu3 + others)))
        backend.in_pieces(to_scale, curvature, bright, differences.curvature(), inside)
        self.scale = curvature
        del bright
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

    def _data_curvature(self, stiffness: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Aᵀm for m = μ1 A 1 / g, which bounds the curvature at fine scales, and a floor for it.

        Where a few views outweigh the rest, as beside a thick body, streaks along them do not gain
        from the 1/|f| of all views, and would oscillate. Aᵀm² / Aᵀm is the m of those views.
        """
        rays, backend, operator = self.rays, self.backend, self.rays.operator
        subsets, geometry, chords = len(rays.subsets), operator.geometry, _chords(operator)
        # The ends of a helix have too few views to leave any out, and so may any other path's.
        is_uneven = geometry.is_helical or not geometry.is_orbit
        share = 1 if is_uneven else self.tuning.curvature_views / geometry.views_per_voxel
        taken = math.ceil(subsets * min(share, 1))
        blocks = [block for k in range(taken) for block in rays.subsets[k * subsets // taken]]
        unit = self.typical_mu1 * float(chords.max()) / self.gain  # keeps m² within float32
        factors = backend.to_device(chords[None] / (self.gain * unit))
        ones = None if geometry.is_orbit else backend.zeros(self.shape) + 1 / (self.gain * unit)

        def moment(power: int, blocks: list[Block]) -> Array:
            def weigh(result: Array, mu: Array, factors: Array) -> None:
                result[...] = (mu * factors * stiffness(mu)) ** power

            def weights(block: Block) -> Array:
                result = backend.empty(block.operator.geometry.shape)
                own = factors if ones is None else rays.project(block, ones).clip(0)
                backend.in_pieces(weigh, result, self.mu1(block), own)
                return result

            return rays.backproject(weights, backend.zeros(self.shape), blocks)

        def to_floor(second: Array, first: Array) -> None:
            second /= backend.xp.abs(first) + UNSEEN * operator.path_density / subsets
            second *= self.tuning.bright_share * operator.path_density * unit

        curvature, floor = moment(1, blocks), backend.zeros((1,))
        if self.tuning.bright_share:
            some = blocks if taken <= 2 else rays.subsets[0]
            floor = moment(2, some)
            backend.in_pieces(to_floor, floor, curvature if taken <= 2 else moment(1, some))
        backend.in_pieces(imul, curvature, unit * subsets / taken)
        if is_uneven:
            curvature /= self._share_of_gain()
        return curvature, floor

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
        """The largest eigenvalue of the preconditioner times n Aᵀ μ1 A on the first of the n
        subsets."""
        backend, rays, blocks = self.backend, self.rays, self.rays.subsets[0]
        random = np.random.RandomState(0)  # the start has both a level and fine detail
        plane = random.normal(0.3, 1, (*self.shape[:2], 1))
        line = random.normal(1, 0.5, self.shape[2])
        x = self._product(self.scale, backend.to_device(plane))
        x = self._product(x, backend.to_device(line[None]))
        eigenvalue, whole = 0.0, Lines(self.shape[0], self.tuning.coarse, Communicator(), backend)

        def weighted(block: Block) -> Array:
            return self._product(rays.project(block, x), self.mu1(block))

        for _ in range(self.tuning.power_iterations):
            product = rays.backproject(weighted, backend.zeros(self.shape), blocks)
            before = backend.dot(x, product)
            x = backend.zeros(self.shape)
            self._subtract(x, self._product(product, self.scale), -len(rays.subsets), whole)
            eigenvalue = backend.dot(x, product) / before if before > 0 else 0.0
        return eigenvalue


def _gain(operator: Operator, subsets: int) -> float:
    """How much longer a step fine detail can take than coarse detail.

    The 1/|f| fall of AᵀA ends at the scale of L, or sooner where a subset's views no longer
    overlap in frequency.
    """
    across = 2 * operator.radius / math.sqrt(math.prod(operator.grid.voxel_size[1:]))
    gain = max(1.0, min(across / BLUR_VOXELS, _gain_of_views(operator, subsets)))
    if operator.geometry.is_orbit:
        return gain
    # A wave is seen by the rays that run along its crests, which on a circle are 1 / gain of all.
    table, turns = operator.geometry.table, np.linspace(0, np.pi, WAVES, endpoint=False)
    ways = table.rays((table.rows - 1) / 2, (table.columns - 1) / 2)[1][:, 0, :2]
    along = np.abs(ways @ [np.cos(turns), np.sin(turns)]) <= np.sin(np.pi / 2 / gain)
    return 1 / max(float(along.mean(axis=0).max()), 1 / gain)


def _gain_of_views(operator: Operator, subsets: int) -> float:
    return operator.geometry.views_per_voxel / subsets / VIEWS_PER_GAIN


def _chords(operator: Operator) -> np.ndarray:
    """A 1 on an orbit: each ray's length within the solved cylinder, shape (rows, columns)."""
    distances = np.minimum(np.abs(operator.geometry.axis_distances()), operator.radius)
    chords = (
        2 * np.sqrt((operator.radius - distances) * (operator.radius + distances))
        + operator.grid.voxel_size[2]
    )
    return chords * operator.geometry.obliquity()
