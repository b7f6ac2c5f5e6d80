"""The weights of the prior tv2: λ, its share for the Hessian, κ, and the cap on the rays."""

import math

import numpy as np

from ..projector import Operator
from ..volume import Volume
from .pilot import Pilot
from .regularisation import POWER, gradient_noise, slices_and_fineness, typical_weight

# Fitted on the chest, the skull phantom, the torso and Shepp-Logan: by RMSE, and then raised in
# even regions until those showed no speckle. The walnut and the tooth set f and e_j.
# benchmarks/quality.py also tries other volumes.
NOISE, THIN, PLANE, MODEL = 0.19, 2.5, 0.7, 0.004
MOST_FINENESS, FINENESS_POWER = 1.4, 4
SECOND_ORDER, SECOND_ORDER_SNR, SECOND_ORDER_POWER = 0.58, 10.0, -0.25
MOST_SECOND_ORDER = 0.8
EDGE, LEAST_AT_EDGES, EDGE_BLUR = 0.07, 0.2, 0.5
SMOOTHED_WEIGHT = 50  # what the pilot's smoothing of dark rays adds to a merged ray's w
EDGE_SNR = 0.7  # times the noise in the pilot's gradient: what that adds to EDGE
NOISE_RATIOS = 0.05, 100.0  # the least and the most s_j / s
NOISE_LEFT = 0.55  # of s: the noise in the gradient at a good image, which has fitted some of it
ROUNDING = 0.015  # of one voxel's noise, for each doubling of λ
LEAST_CAP, CAP = 300.0, 2.0  # photons, and times the typical weight


def voxel_snr(pilot: Pilot, operator: Operator, variance: float) -> float:
    """q = μ s / √E: the signal-to-noise ratio of a typical voxel.

    With the measured excess E of the variance, a ray's true weight is w / E. The likelihood keeps
    w, which has a single pixel's variance, and λ and the cap are E times as large instead.
    """
    return pilot.attenuation * gradient_noise(pilot, operator, variance) / math.sqrt(pilot.excess)


def most_weight(pilot: Pilot, variance: float) -> float:
    """C = LEAST_CAP E + CAP w̄: the most that a ray may weigh, with w̄ a typical ray's weight.

    Uniform voxels cannot match the bright rays that graze an edge to within their small noise.
    At their full weight, those rays would make the edge jagged.
    """
    return LEAST_CAP * pilot.excess + CAP * pilot.information(variance, POWER)


def automatic_lambda(pilot: Pilot, operator: Operator, variance: float) -> float:
    """λ = NOISE s f (1 + min(1 / n, PLANE)) √(1 + THIN / (q n)) (1 + MODEL f⁴ q), a length.

    s is the noise in the data term's gradient at a typical voxel, q = μ s that voxel's
    signal-to-noise ratio, and n the number of slices: a thin stack has fewer neighbours to average
    over. f ≥ 1 raises λ for voxels that the detector barely resolves. The last factor covers the
    error of the voxel model, which outweighs the noise at a high dose.
    """
    noise = gradient_noise(pilot, operator, variance) * math.sqrt(pilot.excess)
    slices, fineness = slices_and_fineness(pilot, operator)
    snr, fineness = voxel_snr(pilot, operator, variance), min(fineness, MOST_FINENESS)
    model = 1 + MODEL * fineness**FINENESS_POWER * snr
    thinness = (1 + min(1 / slices, PLANE)) * math.sqrt(1 + THIN / (snr * slices))
    return NOISE * noise * fineness * thinness * model


def second_order(pilot: Pilot, operator: Operator, variance: float) -> float:
    """α, which falls as q rises: clean data show edges sharply, and the Hessian would blur them."""
    snr = voxel_snr(pilot, operator, variance)
    return min(MOST_SECOND_ORDER, SECOND_ORDER * (snr / SECOND_ORDER_SNR) ** SECOND_ORDER_POWER)


def voxel_snrs(pilot: Pilot, operator: Operator, variance: float) -> Volume:
    """q_j = μ s_j, on the pilot's grid: each voxel's own signal-to-noise ratio."""
    ratio = np.sqrt(_relative_weights(pilot, variance))
    return Volume(voxel_snr(pilot, operator, variance) * ratio, pilot.image.grid)


def certainty(pilot: Pilot, operator: Operator, variance: float) -> Volume:
    """κ_j = (s_j / s) (e_j + (1 - e_j) / √(1 + g_j² / τ_j²)), on the pilot's grid, with no unit.

    The first factor follows each voxel's own noise s_j. The second spares the edges that the pilot
    shows. g² is the square of its gradient in the plane, per voxel and over μ, less the square n²
    of its noise, and τ² = EDGE² + (EDGE_SNR n)². Noise that passed for an edge would lower λ,
    and survive as speckle. Even an edge keeps e_j = 1 / (1 + q_j), or else noise would fray it.

    In a single slice, κ also trades the q in λ's square root for each voxel's own q_j = μ s_j.
    With no slices to average over, the middle of a thick body would otherwise be blotchy.
    """
    from scipy.ndimage import gaussian_filter

    assert pilot.weights is not None
    weight = _relative_weights(pilot, variance)
    merged = weight * (typical_weight(pilot, variance) / pilot.work) + SMOOTHED_WEIGHT
    noise = pilot.excess / (pilot.attenuation**2 * pilot.weights.squared_lengths * merged)
    edges = gaussian_filter(_squared_gradient(pilot.image, pilot.attenuation), EDGE_BLUR)
    edges = (edges - noise).clip(0) / (EDGE**2 + EDGE_SNR**2 * noise)
    ratio, snr = np.sqrt(weight), voxel_snr(pilot, operator, variance)
    kept = (1 / (1 + snr * ratio)).clip(LEAST_AT_EDGES)
    kappa = ratio * (kept + (1 - kept) / np.sqrt(1 + edges))
    if operator.grid.shape[0] == 1:
        kappa *= np.sqrt((1 + THIN / (snr * ratio)) / (1 + THIN / snr))
    return Volume(kappa, pilot.image.grid)


def _relative_weights(pilot: Pilot, variance: float) -> np.ndarray:
    """(s_j / s)², which is 1 where no ray passes."""
    assert pilot.weights is not None
    least, most = NOISE_RATIOS
    weight = pilot.weights.mean / typical_weight(pilot, variance)
    return np.nan_to_num(weight, nan=1).clip(least**2, most**2)


def _squared_gradient(image: Volume, unit: float) -> np.ndarray:
    """y and x each add the mean square of a voxel's two differences.

    z is left out: a face that lies in the slice's plane would be grainy all over.
    """
    total = np.zeros(image.grid.shape, np.float32)
    for axis in (1, 2):
        squares = (np.diff(image.data.swapaxes(0, axis), axis=0) / unit) ** 2 / 2
        total.swapaxes(0, axis)[1:] += squares
        total.swapaxes(0, axis)[:-1] += squares
    return total


def rounding(pilot: Pilot, operator: Operator, variance: float, factor: float) -> float:
    """δ = ROUNDING log₂(factor) μ / q in 1/mm, below which the norms are quadratic.

    Held-out views may raise λ by a `factor`, against specks. That alone would also flatten faint
    detail, and the rounding spares it.
    """
    snr = voxel_snr(pilot, operator, variance)
    return ROUNDING * max(math.log2(factor), 0) * pilot.attenuation / snr
