"""The paper's prior: anisotropic total variation."""

from .base import Prior


class L1(Prior):
    """ψ(t) = |t|. Its prox is soft thresholding."""

    name = "l1"
