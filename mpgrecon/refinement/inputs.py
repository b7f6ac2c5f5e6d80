"""What the network is shown. None of it has a unit, so it serves objects of any size."""

from dataclasses import dataclass

import numpy as np

REACH = 2  # slices on each side of the one that is refined


@dataclass(frozen=True)
class Inputs:
    """A solve, as float32 volumes (z, y, x). μ is the object's typical attenuation.

    Args:
        image: x / μ.
        gradient: That of the data term at x, over its noise s_j. It holds what the readings
            say and the prior has left out of x.
        residual: The backprojected error of x's line integrals, with nearly equal weights, over
            its noise. It shows what the darker directions say, which the gradient drowns.
        snr: q_j = μ s_j, the map of the noise.
        aspect: The slices' thickness over the voxels' width.
        fineness: A detector pixel's width at the axis over the voxels' width.
    """

    image: np.ndarray
    gradient: np.ndarray
    residual: np.ndarray
    snr: np.ndarray
    aspect: float
    fineness: float

    def patch(self, z: int, y: slice, x: slice) -> dict[str, np.ndarray]:
        """The network's inputs (channels, y, x) for part of a slice. End slices are repeated."""
        slices = len(self.image)
        near = np.arange(z - REACH, z + REACH + 1).clip(0, slices - 1)
        sampling = [np.log(self.aspect) * (slices > 1), np.log(self.fineness), slices == 1]
        return {
            "image": self.image[near, y, x],
            "gradient": self.gradient[near, y, x],
            "residual": self.residual[near, y, x],
            "snr": self.snr[z : z + 1, y, x],
            "sampling": np.array(sampling, np.float32)[:, None, None],
        }
