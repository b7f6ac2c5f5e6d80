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


def certainty(information: Array, coverage: Array, typical: float, operator: Projector) -> Array:
    """κ = √(Aᵀw / Aᵀ1) of Fessler and Rogers (1996), over the root of a typical w.

    Weighting each pair by κ_j κ_k makes the prior follow the data's weight, which evens out
    the resolution. `information` is Aᵀw and `coverage` is Aᵀ1.
    """
    slack = 1e-3 * operator.path_density  # gives voxels that hardly any ray meets κ = 1
    return operator.backend.xp.sqrt((information.clip(0) / typical + slack) / (coverage + slack))
