"""The documented cost, in float64 NumPy and SciPy."""

import numpy as np
from scipy import special, stats


def _pwls(u, z, blank, sigma):
    m = np.maximum(z, 1.0)
    return 0.5 * m**2 / (m + sigma**2) * (u - np.log(blank / m)) ** 2


def _shifted_poisson(u, z, blank, sigma):
    shifted = blank * np.exp(-u) + sigma**2
    return shifted - np.maximum(z + sigma**2, 0) * np.log(shifted)


def _mpg(u, z, blank, sigma):
    mean = blank * np.exp(-u)
    return (z - mean) ** 2 / (2 * (mean + sigma**2)) + 0.5 * np.log(mean + sigma**2)


def _exact(u, z, blank, sigma):
    reach = int(12 * sigma + 8)
    k = np.maximum(np.round(z), reach) + np.arange(-reach, reach + 1)[:, None]
    return -special.logsumexp(
        stats.poisson.logpmf(k, blank * np.exp(-u)) + stats.norm.logpdf(z - k, scale=sigma), axis=0
    )


DATA_TERMS = {"pwls": _pwls, "sp": _shifted_poisson, "mpg": _mpg, "exact": _exact}
POTENTIALS = {
    "l1": lambda t, delta: np.abs(t),
    "huber": lambda t, delta: special.huber(delta, t) / delta,
    "qggmrf": lambda t, delta: t**2 / (1.2 * delta * (1 + np.abs(t / delta) ** 0.8)),
}


def capped_share(z, sigma, cap):
    """ω, which cuts the weight z² / (z + σ²) of a bright reading to the cap."""
    return np.where(z > 1, np.minimum(1, cap * (z + sigma**2) / z**2), 1)


def difference_matrix(grid, directions):
    """C for a flattened (z, y, x) volume, each row's weight β, and each row's two voxels."""
    places = np.indices(grid.shape).reshape(3, -1).T
    pairs, weights = [], []
    for j, here in enumerate(places):
        for k in range(j + 1, len(places)):
            step = np.abs(places[k] - here)
            if step.max() == 1 and (directions == 13 or step.sum() == 1):
                pairs.append((j, k))
                weights.append(
                    np.sqrt(grid.voxel_size[1] * grid.voxel_size[2])
                    / np.linalg.norm(step * grid.voxel_size)
                )
    first, second = np.array(pairs).T
    identity = np.eye(len(places))
    return identity[second] - identity[first], np.array(weights), (first, second)


def derivative_matrices(grid):
    """The gradient (3, n, n) and the Hessian (9, n, n) at each voxel of a flattened volume."""

    def along(axis, matrix):
        factors = [matrix if k == axis else np.eye(side) for k, side in enumerate(grid.shape)]
        return np.kron(np.kron(factors[0], factors[1]), factors[2])

    first, second = [], []
    for axis, (side, size) in enumerate(zip(grid.shape, grid.voxel_size, strict=True)):
        beta = np.sqrt(grid.voxel_size[1] * grid.voxel_size[2]) / size
        forward = np.eye(side, k=1) - np.eye(side)
        centred = forward + forward.T
        forward[-1] = centred[0] = centred[-1] = 0
        first.append(along(axis, beta * forward))
        second.append(along(axis, beta**2 * centred))
    hessian = [second[a] if a == b else first[a] @ first[b] for a in range(3) for b in range(3)]
    return np.array(first), np.array(hessian)
