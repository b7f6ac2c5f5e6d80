"""λ from the noise and the geometry, and the spatial weighting of the prior."""

import math

from ..backend import Array
from ..priors import Differences
from ..projector import Operator
from .pilot import LEAST_COVERAGE, Pilot

# Fitted to sweeps on the torso and the chest; benchmarks/regularisation.py checks them.
THICK, THIN, MODEL = 0.27, 1.25, 0.009
RESOLVED = 1.35  # pixels; smaller voxels are barely told apart, and magnify the model's error
# The rays' weights span orders of magnitude. This power mean of them predicted the best λ.
POWER = 0.25


def typical_weight(pilot: Pilot, variance: float) -> float:
    """w̄, in photons, with the rays that have no reading counted as zero."""
    return pilot.information(variance, POWER) * pilot.usable


def gradient_noise(pilot: Pilot, operator: Operator, variance: float) -> float:
    """s = √(Σ_i a_ij² w_i): the noise in the data term's gradient at a voxel of the object."""
    _, dy, dx = operator.grid.voxel_size
    return math.sqrt(typical_weight(pilot, variance) * operator.path_density * math.sqrt(dx * dy))


def voxel_snr(pilot: Pilot, operator: Operator, variance: float) -> float:
    """q = μ s: the signal-to-noise ratio of a voxel, with μ the object's attenuation."""
    return pilot.attenuation * gradient_noise(pilot, operator, variance)


def slices_and_fineness(pilot: Pilot, operator: Operator) -> tuple[float, float]:
    """The number of slices that the scan spans, and max(1, RESOLVED pixel / voxel)."""
    dz, dy, dx = operator.grid.voxel_size
    slices = max(1.0, pilot.height / dz) if operator.grid.shape[0] > 1 else 1.0
    pixel = operator.geometry.column_pitch / operator.geometry.magnification
    return slices, max(1.0, RESOLVED * pixel / math.sqrt(dx * dy))


def automatic_lambda(
    pilot: Pilot, operator: Operator, differences: Differences, variance: float
) -> float:
    """λ = s (√(THICK² + THIN² / (q n)) + MODEL f q / axes) · axes / directions, a length.

    The prior's gradient must match the data term's noise s. With μ the attenuation, q = μ s
    is a voxel's signal-to-noise ratio. A stack of few slices n has fewer neighbours to average
    over, and needs more as q falls. At large q the error of the voxel model outweighs the noise,
    the more so for voxels that the detector does not resolve: f = max(1, RESOLVED pixel / voxel)².
    """
    noise = gradient_noise(pilot, operator, variance)
    snr, axes = pilot.attenuation * noise, sum(side > 1 for side in differences.shape) or 1
    slices, fineness = slices_and_fineness(pilot, operator)
    ratio = math.sqrt(THICK**2 + THIN**2 / (snr * slices)) + MODEL * fineness**2 * snr / axes
    return noise * ratio * axes / max(len(differences), 1)


def certainty(information: Array, coverage: Array, typical: float, operator: Operator) -> Array:
    """κ = √(Aᵀw / Aᵀ1) of Fessler and Rogers (1996), over the root of a typical w.

    Weighting each pair by κ_j κ_k makes the prior follow the data's weight, which evens out
    the resolution. `information` is Aᵀw and `coverage` is Aᵀ1.
    """
    slack = LEAST_COVERAGE * operator.path_density
    return operator.backend.xp.sqrt((information.clip(0) / typical + slack) / (coverage + slack))
