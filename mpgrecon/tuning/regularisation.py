"""λ from the noise and the geometry, and the spatial weighting of the prior."""

import math

from ..backend import Array
from ..priors import Differences
from ..projector import Projector
from .pilot import Pilot

POWER = 0.25


def gradient_noise(pilot: Pilot, operator: Projector, variance: float, power: float = POWER) -> float:
    _, dy, dx = operator.grid.voxel_size
    information = pilot.information(variance, power) * pilot.usable
    return math.sqrt(information * operator.path_density * math.sqrt(dx * dy))


def automatic_lambda(pilot: Pilot, operator: Projector, differences: Differences, variance: float) -> float:
    noise = gradient_noise(pilot, operator, variance)
    return 0.4 * noise * 3 / max(len(differences), 1)


def certainty(information: Array, coverage: Array, body: Array, operator: Projector) -> Array:
    """κ = √(Aᵀw / Aᵀ1) of Fessler and Rogers (1996), scaled to a mean κ of 1 in the object.

    Weighting each pair by κ_j κ_k makes the prior follow the data's weight, which evens out
    the resolution. `information` is Aᵀw and `coverage` is Aᵀ1.
    """
    backend = operator.backend
    # Voxels that hardly any ray meets take a typical value instead of 0 / 0.
    slack = 1e-3 * operator.path_density
    typical = backend.dot(information, body) / (backend.dot(coverage, body) or 1.0) or 1.0
    kappa = backend.xp.sqrt((information.clip(0) + slack * typical) / (coverage + slack))
    weight = float(body.sum())
    return kappa * (weight / backend.dot(kappa, body) if weight > 0 else typical**-0.5)
