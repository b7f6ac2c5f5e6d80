"""Regularisers: one small class for each potential on the differences between voxels."""

from ..registry import PRIORS
from .base import Prior
from .differences import Differences
from .huber import Huber
from .l1 import L1
from .qggmrf import Qggmrf

__all__ = ["L1", "PRIORS", "Differences", "Huber", "Prior", "Qggmrf"]
