"""Total variation with a rounded corner, which spares gentle slopes from becoming steps."""

from .base import Prior


class Huber(Prior):
    """ψ(t) = t² / 2δ up to |t| = δ, and |t| - δ/2 beyond."""

    name = "huber"
    strength = 0.85
    delta_share = 0.03
