"""ADMM for  min Σ D(u) + R(v)  subject to  u = A x,  v = C x,  w = x ≥ 0.

The steps for u, v and w are each fused with their dual step, so only the multipliers b1, b2 and
b3 are stored. After them, the gradient of the augmented Lagrangian in x is

    Aᵀ(b1 + Δb1) + Cᵀ(b2 + Δb2) + (b3 + Δb3),

and the x-step moves against it. With n subsets, each round updates one subset's rays and counts
their Δb1 n times. Aᵀ b1 always covers every ray, so the fixed point is the exact minimiser. A
step's `Pace` changes the weights of the Δs, and leaves that point where it is.
"""

import copy
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from ..backend import Array
from ..backend.bfloat import BFLOAT, widened
from ..distributed import Communicator
from ..distributed.volumes import Lines
from ..errors import MpgreconError
from ..likelihoods import Likelihood
from ..likelihoods.newton import LEAST_PENALTY
from ..priors import Prior
from .rays import Block, Rays

# Over one iteration, x's jitter hides its drift. Over this many, the distance moved is about
# the distance left to the minimiser.
WINDOW = 8
SAMPLED_VOXELS = 1 << 18  # that distance is measured on a lattice of about this many
# The x-step is cut when the dual residual climbs this far above its least value so far.
SETBACK, CUT = 2.0, 0.6
# It is also cut if x only oscillates: one iteration moves it nearly as far as a window does, and
# that is nearly as far as in the window before.
JITTER, STANDSTILL = 0.7, 0.8
LEAST_SETBACK = 1e-4  # below this, the dual residual doubles by rounding alone
# Within these factors of the defaults, the error that is left at a given residual hardly changes:
# for a larger μ1, μ2 and μ3, for any smaller μ, and for a shorter step. Past them, ADMM slows
# down in proportion.
LARGE_PENALTIES, SMALL_PENALTY, SHORT_STEP = (1.25, 3.0, 3.0), 10.0, 3.0
LARGE_LOCAL_PENALTIES = 1.0, 1.0, 3.0  # a local λ has larger defaults, which leave no such room
UNSEEN_MOTION = 1e-6  # of x: what float32 can lose by rounding small steps over a window


class Record(NamedTuple):
    """One iteration. Both residuals are relative; see `Admm.iterate`."""

    iteration: int
    passes: float
    primal_residual: float
    dual_residual: float


class Pace(NamedTuple):
    """How far each round goes. The defaults are plain ADMM, for one subset.

    The x-step moves against  g = Aᵀ(b1 + ray_lead Δb1) + P + voxel_lead ΔP + momentum g′,  where
    P = Cᵀ b2 + b3 and g′ is the g of the round before.
    """

    ray_lead: float = 1.0
    voxel_lead: float = 1.0
    momentum: float = 0.0
    relaxation: float = 1.0  # a factor on Δb1
    window: int = WINDOW
    halves: bool = False  # whether the even subsets come first


@dataclass
class State:
    """All that changes from one iteration to the next. Volumes are (y, x, z).

    Under MPI every rank has all of x, but only its own `lines` of the other volumes.
    """

    x: Array
    difference_multipliers: Array  # b2: one volume for each direction
    bound_multipliers: Array  # b3
    # Two running sums of the gradient. Checkpoints store them under these names.
    ray_pull: Array  # Aᵀ b1
    voxel_pull: Array  # voxel_lead (Cᵀ b2 + b3) - momentum g
    ray_multipliers: list[Array]  # b1
    projections: list[Array]  # A x, when the x-step keeps it up to date; else empty
    trail: list[Array]  # a sample of x after each of the last window of iterations
    step_length: float = 1.0
    least_dual_residual: float = math.inf
    history: list[Record] = field(default_factory=list)
    lines: Lines | None = None

    def stored(self, name: str) -> Array:
        """A field's own array, in the precision that it is kept in."""
        return vars(self)[name]

    def gather(self) -> None:
        """Give every rank the whole of each volume. All must call it."""
        if self.lines:
            others = self.bound_multipliers, self.ray_pull, self.voxel_pull
            for volume in (
                (*self.stored("difference_multipliers"), *others)
                if self.lines.comm.size > 1
                else ()
            ):
                self.lines.gather(volume)


class HalfState(State):
    """One that keeps b2 as bfloats. Reading `difference_multipliers` gives a float32 copy.

    b3 and the running sums cannot be kept so: they may outgrow their changes by over 8 bits.
    """

    @property
    def difference_multipliers(self) -> Array:
        """b2, with one volume for each direction."""
        assert self.lines is not None
        return widened(self.stored("difference_multipliers"), self.lines.backend)

    @difference_multipliers.setter
    def difference_multipliers(self, values: Array) -> None:
        vars(self)["difference_multipliers"] = values


class Step(Protocol):
    """The penalties, and a way to lower the augmented Lagrangian in x.

    It may also have a `pace`, and `lines` if it updates only those of this rank.
    """

    typical_mu1: float
    mu2: float
    mu3: float  # at a typical voxel
    scale: Array  # per voxel, zero outside the solved region; μ3 = bound_share / scale²
    bound_share: float
    prox_steps: int
    keeps_projections: bool

    def mu1(self, block: Block) -> Array:
        """The penalty of each ray of a block, shape (views, rows, columns)."""

    def descend(self, state: State, scaled_gradient: Array) -> None:
        """Update x, and leave the gradient's array zero."""


class Admm:
    """Residuals are measured in the slices `watched`: those that the user gets and rays fix.

    They are relative to x, or to the uniform `least_level` if that is larger, so that a slab of
    air can converge too. `penalty_ratios` are the step's three μs over their defaults. With
    `allow_negative` there is no bound on x.
    """

    def __init__(
        self,
        rays: Rays,
        likelihood: Likelihood,
        prior: Prior,
        step: Step,
        watched: slice,
        least_level: float = 0.0,
        penalty_ratios: Sequence[float] = (1.0, 1.0, 1.0),
        allow_negative: bool = False,
    ) -> None:
        self.allow_negative = allow_negative
        self.rays, self.likelihood, self.prior, self.step = rays, likelihood, prior, step
        self.watched, self.least_level = watched, least_level
        self.penalty_ratios, self.backend = penalty_ratios, rays.backend
        self.pace: Pace = getattr(step, "pace", Pace(len(rays.subsets)))
        whole = Lines(rays.operator.column_shape[0], 1, Communicator(), rays.backend)
        self.lines: Lines = getattr(step, "lines", whole)
        self._gradient: Array = None  # which each round leaves zero, and a solve keeps
        self._inside: Array | None = None

    def start(self, x: Array) -> State:
        """u = A x, v = C x, w = x and b = 0."""
        zeros, rays, differences = self.backend.zeros, self.rays, self.prior.differences
        self.backend.in_pieces(lambda x, scale: operator.imul(x, scale > 0), x, self.step.scale)
        blocks = rays.blocks if self.step.keeps_projections else []
        kept = [rays.keep(rays.project(block, x)) for block in blocks]
        b2 = self.backend.xp.zeros((len(differences), *x.shape), differences.multiplier_type)
        parts = (
            x,
            b2,
            zeros(x.shape),
            zeros(x.shape),
            zeros(x.shape),
            rays.zeros(),
            kept,
            [self._sample(x)],
        )
        return (HalfState if b2.dtype == BFLOAT else State)(*parts, lines=self.lines)

    def restart(self, state: State) -> State:
        """A warm start: the x and multipliers of a problem with another λ."""
        state = copy.copy(state)
        state.trail, state.least_dual_residual, state.history = state.trail[-1:], math.inf, []
        return state

    def solve(
        self, state: State, iterations: int, tolerance: float, callback: Callable[[], None]
    ) -> None:
        """Iterate until both residuals are below the tolerance, or the iterations run out."""
        self._gradient = self.backend.zeros(state.x.shape)
        try:
            while not self.has_converged(state, tolerance) and len(state.history) < iterations:
                self.iterate(state)
                callback()
        finally:
            self._gradient = None

    def has_converged(self, state: State, tolerance: float) -> bool:
        """Whether the residuals are small, and not just because the iterates crawl.

        They measure how far one window moves, which is less than the way left to go by as much
        as penalties far from their defaults, or a step that was cut again and again, slow ADMM.
        """
        room = LARGE_LOCAL_PENALTIES if self.prior.is_local else LARGE_PENALTIES
        large = np.divide(self.penalty_ratios, room).max()
        slowdown = max(1.0, float(large), 1 / min(self.penalty_ratios) / SMALL_PENALTY)
        slowdown *= max(1.0, 1 / max(state.step_length, UNSEEN_MOTION) / SHORT_STEP)
        tolerance = (tolerance - UNSEEN_MOTION * (slowdown - 1)) / slowdown
        return has_converged(state, tolerance, self.pace.window)

    def iterate(self, state: State) -> None:
        """One round for each subset, in an order that depends on the iteration's number alone.

        The primal residual is ‖(Ax - u, Cx - v, x - w)‖ / ‖Ax‖ in the norm of the μs, taken in
        the last round. The dual residual is the gradient above in the metric of the x-step,
        summed over the last window of iterations: the distance that x moved, over ‖x‖.
        """
        backend, number = self.backend, len(state.history) + 1
        gradient = backend.zeros(state.x.shape) if self._gradient is None else self._gradient
        order = np.random.RandomState(number).permutation(len(self.rays.subsets))
        *others, last = sorted(order, key=lambda subset: self.pace.halves and subset % 2)
        for subset in others:
            self._round(state, subset, gradient, False)
        primal = self._round(state, last, gradient, True)
        del gradient

        now = self._sample(state.x)
        window = self.pace.window
        motion = now - state.trail[-window:][0]
        size, moved = backend.dot(now, now), backend.dot(motion, motion)
        size = max(size, now.size * self.least_level**2)
        stride = now - state.trail[-1]
        jitters = backend.dot(stride, stride) > JITTER**2 * moved
        state.trail = [*state.trail, now][-window:]
        dual = math.sqrt(moved / max(size, moved)) if moved else 0.0
        if not math.isfinite(primal + dual):
            raise MpgreconError(
                "the iteration diverged",
                "check I0, sigma and gain, and leave the μs at their defaults",
            )
        state.history.append(Record(number, self.rays.passes, primal, dual))
        if number < window:
            return
        limit = SETBACK * state.least_dual_residual
        if jitters and self.pace.momentum and number > window and number % window == 0:
            limit = min(limit, STANDSTILL * state.history[-1 - window].dual_residual)
        if dual > max(limit, LEAST_SETBACK):
            state.step_length *= CUT
            state.least_dual_residual = dual
        state.least_dual_residual = min(state.least_dual_residual, dual)

    def _sample(self, x: Array) -> Array:
        watched = x[:, :, self.watched]
        stride = math.ceil(math.sqrt(watched.size / SAMPLED_VOXELS))
        if self._inside is None:  # a step may carry x on beyond the radius
            operator = self.rays.operator
            radii, radius = operator.grid.radii(), operator.radius
            if not operator.geometry.is_level:  # tilted rays cross far more than they fix
                radius = min(radius, operator.geometry.field_radius)
            self._inside = self.backend.to_device(radii[::stride, ::stride, None] <= radius)
        return watched[::stride, ::stride] * self._inside

    def _round(self, state: State, subset: int, gradient: Array, measures: bool) -> float:
        """Returns the primal residual if it `measures` that."""
        backend, rays, step, pace, lines = self.backend, self.rays, self.step, self.pace, self.lines
        blocks, subsets = rays.subsets[subset], len(rays.subsets)
        sums = np.zeros(3)

        def change(block: Block) -> Array:
            with rays.streaming():
                return update(block)

        def update(block: Block) -> Array:
            if state.projections:
                values = backend.to_device(state.projections[block.index]).copy()
            else:
                values = rays.project(block, state.x)
            values, mu = rays.completed(block, values), step.mu1(block)
            multipliers = backend.to_device(state.ray_multipliers[block.index])
            if measures:
                sums[0] += backend.sum(lambda u, mu: mu * u * u, values, mu)
                sums[2] += backend.sum(_same, mu) * (self.least_level * rays.operator.radius) ** 2
            rays.in_beam(self.likelihood, block).relaxed_update(
                pace.relaxation, values, multipliers, mu, *rays.readings(block), step.prox_steps
            )
            if measures:
                squares = backend.sum(lambda b, mu: b * b / mu.clip(LEAST_PENALTY), values, mu)
                sums[1] += squares / pace.relaxation**2
            rays.put_back(multipliers, state.ray_multipliers[block.index])
            return values

        prior, b2 = (
            self.prior.on_lines(lines.with_neighbours),
            state.stored("difference_multipliers"),
        )
        bound = prior.differences.lines(lines.own) | {
            "bound_share": step.bound_share,
            "scale": step.scale,
            "x": state.x,
            "bound_multipliers": None if self.allow_negative else state.bound_multipliers,
        }
        # The gradient's array is free until the rays fill it, and holds the voxels' misfits.
        prior.update(state.x, b2, step.mu2, gradient if measures else None)
        if measures:
            prior.differences.add_bound_misfit(gradient, **bound)
            voxel_misfit = backend.sum(_same, gradient[lines.own.start : lines.own.stop])
            gradient[...] = 0
        if lines.comm.size > 1:
            rays.backproject_own(change, gradient, blocks)
            lines.reduce(gradient)
        else:
            rays.backproject(change, gradient, blocks)
        backend.finish_copies()
        prior.differences.lagrangian_gradient(
            **bound,
            ray_lead=pace.ray_lead,
            voxel_lead=pace.voxel_lead,
            momentum=pace.momentum,
            multipliers=b2,
            ray_pull=state.ray_pull,
            voxel_pull=state.voxel_pull,
            gradient=gradient,
        )
        step.descend(state, gradient)
        if not measures:
            return math.nan
        size, ray_misfit, least_size = subsets * rays.local.comm.allreduce_sum(sums)
        total = ray_misfit + lines.comm.sum(voxel_misfit)
        return math.sqrt(total / max(size, least_size, total)) if total else 0.0


def _same(array: Array) -> Array:
    return array


def has_converged(state: State, tolerance: float, window: int = WINDOW) -> bool:
    """Whether both residuals are below the tolerance, after a whole window."""
    if len(state.history) < window:
        return False
    return max(state.history[-1].primal_residual, state.history[-1].dual_residual) < tolerance
