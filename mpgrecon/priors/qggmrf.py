"""The q-generalised Gaussian Markov random field of Thibault et al. (2007)."""

from .base import Prior


class Qggmrf(Prior):
    """ψ(t) = δ a² / (q (1 + a^(2 - q))), with a = |t| / δ and q = 1.2."""

    name = "qggmrf"
    strength = 0.8
    delta_share = 0.015
