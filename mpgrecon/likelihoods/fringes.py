"""The data term of a scan with fringes, whose mean reading is ȳ = I0 H exp(-u), H = 1 - α ∇².

The scan holds the retrieved readings H⁻¹ z, which have the mean I0 exp(-u). Their residuals e are
those of the raw readings after H⁻¹, so least squares on the raw readings are ½ ‖H √w e‖². That
trusts fine detail far more than broad shading, whose noise the retrieval has left whole. The
voxels cannot match fine detail so well, so a frame's frequency k gets the weight

    W(k) = 1 / (m + (1 - m) N(k)),

where N is the variance that H⁻¹ leaves there over its mean, and m the share of the model's error.
"""

from typing import NamedTuple

import numpy as np

from ..backend import Array, Backend
from ..paganin import noise_spectrum
from .newton import LEAST_PENALTY

LEAST_MODEL_ERROR = 0.7  # m. With less, the prior flattens the texture of a starved scan


class Fringes(NamedTuple):
    """`damping` is 1 / (1 + W w / μ1) on the device, for each cosine of a frame."""

    damping: Array

    @classmethod
    def of(
        cls, areas: np.ndarray, whole: tuple[int, ...], rows: int, snr: float, penalty: float,
        backend: Backend,
    ) -> "Fringes":  # fmt: skip
        """The weights of the frequencies, for `rows` of frames that were retrieved in the shape
        `whole`.

        m = q / (1 + q) grows with a voxel's `snr` q. `penalty` is a typical ray's μ1 / w.
        """
        share = max(snr / (1 + snr), LEAST_MODEL_ERROR)
        weights = 1 / (share + (1 - share) * noise_spectrum(whole, areas, rows))
        return cls(backend.to_device(1 / (1 + weights / penalty)))

    def change(self, residuals: Array, multipliers: Array, mu: Array, backend: Backend) -> Array:
        """μ (Ax - u) after ADMM's u-step, from the residuals of Ax; all (views, rows, columns).

        Each ray's w is taken as a fixed share of its μ, which makes that step one filter.
        """
        root = backend.xp.sqrt(mu)
        scaled = root * residuals
        target = multipliers / root.clip(LEAST_PENALTY) + scaled
        return root * (scaled - backend.convolve_mirrored(target, self.damping))
