"""A smooth surface through scattered values, with as much freedom as they call for.

It is a Gaussian process on Legendre polynomials. The term of degrees i and j has the prior
deviation a ρ^i τ^j, and the evidence picks a, ρ and τ. So a parabola is carried under the object
as a parabola, and higher terms come in only where the air demands them.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .significance import SURE

DEGREES = (4, 8)  # along rows and columns
AMPLITUDES, DECAYS = (0.003, 0.03, 0.1), (0.03, 0.1, 0.25, 0.5, 0.7)


class Surface(NamedTuple):
    """Legendre `coefficients` (row degree, column degree), and their `covariance`.

    `gain` is its log evidence less that of a constant.
    """

    coefficients: np.ndarray
    covariance: np.ndarray
    gain: float

    def at(self, v: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The values at rows `v` and columns `u`, which run from -1 to 1."""
        return legendre.leggrid2d(v, u, self.coefficients)

    def error(self, v: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Their standard errors."""
        basis = _basis(v, u, self.coefficients.shape)
        variance = np.einsum("ij,ij->i", np.einsum("ij,jk->ik", basis, self.covariance), basis)
        return np.sqrt(variance.clip(0)).reshape(len(v), len(u))


class Evenness(NamedTuple):
    """Normal equations for the Legendre coefficients along u of a surface's mean over v."""

    normal: np.ndarray
    rhs: np.ndarray


def fit_surface(
    values: np.ndarray,
    weights: np.ndarray,
    v: np.ndarray,
    u: np.ndarray,
    evenness: Evenness | None = None,
) -> Surface:
    """`values` and their inverse variances are (len(v), len(u)). A weight may be zero."""
    shape = min(DEGREES[0] + 1, len(v)), min(DEGREES[1] + 1, len(u))
    up, across = legendre.legvander(v, shape[0] - 1), legendre.legvander(u, shape[1] - 1)
    lines = np.einsum("rc,cj,cl->rjl", weights, across, across)
    normal = np.einsum("ri,rk,rjl->ijkl", up, up, lines).reshape(2 * (shape[0] * shape[1],))
    rhs = np.einsum("rc,ri,cj->ij", weights * values, up, across).ravel()
    i, j = np.indices(shape).reshape(2, -1)
    trials = product(AMPLITUDES, DECAYS[::2] if shape[0] > 1 else [0], DECAYS)
    priors = np.array([0 * i, *(a * tau**i * rho**j for a, tau, rho in trials)], float)
    priors[:, 0] = 1  # the level is free, and the first trial has nothing else
    if evenness:
        mean = up.mean(axis=0)
        normal += np.kron(np.outer(mean, mean), evenness.normal)
        rhs += np.kron(mean, evenness.rhs)
    systems = normal * priors[:, None] * priors[:, :, None] + np.eye(len(rhs))
    solutions = np.linalg.solve(systems, (rhs * priors)[..., None])[..., 0] * priors
    evidence = ((solutions * rhs).sum(axis=1) - np.linalg.slogdet(systems)[1]) / 2
    # The smoothest prior that is not surely worse, since a rough one swings behind the object.
    is_near = evidence >= evidence.max() - SURE**2 / 4
    best = int(np.where(is_near, priors @ (i + j) ** 4, np.inf).argmin())
    covariance = np.linalg.inv(systems[best]) * np.outer(priors[best], priors[best])
    return Surface(solutions[best].reshape(shape), covariance, float(evidence[best] - evidence[0]))


def _basis(v: np.ndarray, u: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.kron(legendre.legvander(v, shape[0] - 1), legendre.legvander(u, shape[1] - 1))
