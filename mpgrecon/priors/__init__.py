"""Regularisers: one small class for each potential on the differences between voxels."""

from .base import Prior
from .differences import Differences
from .huber import Huber
from .l1 import L1
from .qggmrf import Qggmrf

PRIORS: dict[str, type[Prior]] = {kind.name: kind for kind in (L1, Huber, Qggmrf)}

__all__ = ["PRIORS", "Differences", "Prior"]
