"""Regularisers: the default `Tv2`, and a small class for each potential on differences."""

from ..registry import PRIORS
from .base import Prior
from .derivatives import Derivatives
from .differences import Differences
from .huber import Huber
from .l1 import L1
from .qggmrf import Qggmrf
from .tv2 import Tv2

__all__ = ["L1", "PRIORS", "Derivatives", "Differences", "Huber", "Prior", "Qggmrf", "Tv2"]
