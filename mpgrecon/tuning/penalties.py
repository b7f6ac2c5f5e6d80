"""ADMM's penalties. They set the speed of convergence, not its limit."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..backend import Array
from ..geometry import Geometry
from ..likelihoods import Likelihood
from ..likelihoods.newton import LEAST_PENALTY
from ..projector import Operator, make_operator, to_columns
from ..solvers import Rays
from ..solvers.rays import Block
from ..volume import Volume
from .pilot import Pilot
from .regularisation import typical_weight, voxel_snr

SUBSETS = 12
LEAST_VIEWS = 8  # of a subset, that see each voxel
# μ1 = ρ w̄ (w / w̄)^FOLLOW for a ray of curvature w. A multiplier settles at the rate
# μ1 / (μ1 + w), while x moves as 1 / μ1. FOLLOW < 1 keeps the few bright rays that graze the
# object from holding back the voxels that they cross.
FOLLOW = 0.65
# Over that of a typical ray, whose μ1 is about 0.7 w. The power gives bright rays a margin.
SOFTEST, STIFFEST, STEEPER = 0.6, 2.3, 1.6
GEOMETRIC = 0.01  # a power mean this low is the geometric mean
# ρ = RHO snr^RHO_POWER, within bounds. These and the paper's were fitted to the passes that small
# scans need, which benchmarks/convergence.py measures.
RHO, RHO_POWER, LEAST_RHO, MOST_RHO = 0.85, -0.2, 0.35, 0.8
LOCAL_RHO = 1.3  # times that, for a local λ: its weak pull in a thick body damps x too little
PAPER_RHO, PAPER_SHARE = 2, 0.3
SMOOTH, LEAST_RATIO = 4.0, 0.15  # of `smooth_scale`: in the pilot's voxels; of a typical curvature
THICKEST = 30  # line integral; past it the square of a mean reading would underflow


def default_subsets(geometry: Geometry) -> int:
    """SUBSETS, or fewer so that each sees a voxel in LEAST_VIEWS views."""
    return max(1, min(SUBSETS, int(geometry.views_per_voxel // LEAST_VIEWS)))


def typical_mu1(pilot: Pilot, likelihood: Likelihood, operator: Operator) -> float:
    """ρ w̄. The noisier the voxels, the more of the way is the multipliers' to go: ρ rises."""
    snr = voxel_snr(pilot, operator, likelihood.variance)
    return min(MOST_RHO, max(LEAST_RHO, RHO * snr**RHO_POWER)) * pilot.information(
        likelihood.variance, GEOMETRIC
    )


def expected_curvature(rays: Rays, block: Block, likelihood: Likelihood, image: Array) -> Array:
    """w for each ray of a block, were `image` the object; zero for readings of NaN."""
    return _of_curvature(
        rays, block, likelihood, rays.integrals(block, image), lambda curvature: curvature
    )


def _of_curvature(
    rays: Rays, block: Block, likelihood: Likelihood, values: Array, then: Callable[[Array], Array]
) -> Array:
    xp, likelihood = rays.backend.xp, rays.in_beam(likelihood, block)

    def weigh(values: Array, counts: Array, blank: Array, background: Array) -> None:
        part = likelihood.in_beam(likelihood.spectrum, background)
        mean, slope, _ = part.exponent(values, blank)
        mean = xp.exp(-mean.clip(-THICKEST, THICKEST)) * blank
        curvature = part.information(mean, counts)
        curvature *= part.shares(counts) * slope**2
        curvature *= ~xp.isnan(counts)
        values[...] = then(curvature)

    rays.backend.in_pieces(weigh, values, *rays.readings(block), likelihood.background)
    return values


def ray_penalties(
    rays: Rays, likelihood: Likelihood, pilot: Pilot, image: Array, mu1: float, floor: float = 0.0
) -> list[Array]:
    """One penalty for each ray; `mu1` is that of a typical ray, and none is below `floor` √w.

    `image` is the pilot on the solver's grid. With None, it is projected as it is.
    """
    penalty = _penalty(pilot, likelihood, mu1, floor)
    project = _pilot_projector(rays, pilot) if image is None else partial(rays.integrals, x=image)
    return [
        rays.keep_for_good(_of_curvature(rays, block, likelihood, project(block), penalty))
        for block in rays.blocks
    ]


def _penalty(
    pilot: Pilot, likelihood: Likelihood, mu1: float, floor: float
) -> Callable[[Array], Array]:
    """The function from a ray's curvature to its μ1."""
    factor = mu1 / pilot.information(likelihood.variance, GEOMETRIC) ** FOLLOW
    return lambda w: likelihood.backend.xp.maximum(w**FOLLOW * factor, floor * w**0.5)


def smooth_scale(
    pilot: Pilot,
    likelihood: Likelihood,
    operator: Operator,
    kappa: Volume,
    mu1: float,
    floor: float,
) -> tuple[Volume, tuple[float, float]]:
    """The S of `RampStep` on the pilot's grid, and the typical Aᵀμ1 and κ."""
    from scipy.ndimage import gaussian_filter

    assert pilot.weights is not None
    weights = np.nan_to_num(pilot.weights.mean, nan=typical_weight(pilot, likelihood.variance))
    data = _penalty(pilot, likelihood, mu1, floor)(weights.clip(LEAST_PENALTY))
    body = np.abs(pilot.image.data[:]) + 1e-3 * pilot.attenuation
    smooth = [gaussian_filter(each, (1, SMOOTH, SMOOTH)) for each in (data, kappa.data[:])]
    usual = [float(np.average(each, weights=body)) for each in smooth]
    ratio = np.maximum(smooth[0] / usual[0], smooth[1] / usual[1]).clip(LEAST_RATIO)
    return Volume(ratio**-0.5, kappa.grid), (usual[0] * operator.path_density, usual[1])


def ray_stiffness(
    pilot: Pilot, likelihood: Likelihood, mu1: float, floor: float
) -> Callable[[Array], Array]:
    """For the penalties of `ray_penalties`: the curvature that each adds in x, over its μ1.

    μ1 and w act as springs in series, which gives w / (μ1 + w). Bright rays pull with all of their
    μ1, and have nothing to damp them.
    """
    typical, xp = pilot.information(likelihood.variance, GEOMETRIC), likelihood.backend.xp

    def stiffness(mu: Array) -> Array:
        mu = mu.clip(LEAST_PENALTY)
        give = xp.maximum((mu1 / typical) * (mu / mu1) ** (1 - 1 / FOLLOW), floor**2 / mu)  # μ1 / w
        return (STIFFEST * (1 + give) ** -STEEPER).clip(SOFTEST)

    return stiffness


def _pilot_projector(rays: Rays, pilot: Pilot) -> Callable[[Block], Array]:
    """Projects the pilot's own voxels, which are many times fewer than the solver's."""
    fine, grid = rays.operator, pilot.image.grid
    operator = make_operator(fine.geometry, grid, rays.backend)
    x = to_columns(pilot.image.data, rays.backend)
    rays.passes += 0.5 * grid.size / fine.grid.size
    return lambda block: operator[rays.local.views[block.views]].project(x)


def paper_penalties(
    pilot: Pilot, likelihood: Likelihood, operator: Operator
) -> tuple[float, float, float]:
    """One μ1 for all rays, and μ2 and μ3 at a share of μ1 AᵀA at the finest scale."""
    mu1 = PAPER_RHO * pilot.information(likelihood.variance, GEOMETRIC)
    finest = PAPER_SHARE * mu1 * operator.path_density * operator.grid.voxel_size[2]
    return mu1, finest, finest
