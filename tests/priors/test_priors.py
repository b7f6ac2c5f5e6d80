import numpy as np
import pytest

from mpgrecon import Grid
from mpgrecon.backend.cpu import CpuBackend, supported_instructions
from mpgrecon.priors import PRIORS, Differences
from mpgrecon.projector import from_columns, to_columns
from tests.formulas import POTENTIALS, difference_matrix

DELTA = 0.3


@pytest.mark.parametrize("mu", [0.2, 5.0])
@pytest.mark.parametrize("name", POTENTIALS)
def test_prox_matches_brute_force(name, mu):
    prior = PRIORS[name](Differences(Grid((1, 2, 2), (1, 1, 1)), 3, CpuBackend(1)), 0.8, DELTA)
    targets, trials = np.linspace(-9, 9, 37, dtype=np.float32), np.linspace(-10, 10, 40001)[:, None]
    costs = 0.8 * POTENTIALS[name](trials, DELTA) + mu / 2 * (trials - targets) ** 2
    assert prior.prox(targets, mu) == pytest.approx(trials[costs.argmin(axis=0), 0], abs=1e-3)


@pytest.mark.parametrize("instructions", supported_instructions())
@pytest.mark.parametrize("shape", [(3, 4, 5), (1, 5, 7), (2, 1, 19)])
@pytest.mark.parametrize("directions", [3, 13])
@pytest.mark.parametrize("name", POTENTIALS)
def test_value_gradient_and_multipliers_follow_the_formula(name, directions, shape, instructions):
    backend = CpuBackend(2, instructions)
    grid = Grid(shape, (2.0, 0.9, 1.2))
    random = np.random.default_rng(0)
    x, kappa = random.normal(size=shape), random.uniform(0.5, 2, shape)
    matrix, beta, (first, second) = difference_matrix(grid, directions)
    weights, t = 0.8 * beta * kappa.flat[first] * kappa.flat[second], matrix @ x.ravel()
    slopes = (
        weights * (POTENTIALS[name](t + 1e-6, DELTA) - POTENTIALS[name](t - 1e-6, DELTA)) / 2e-6
    )

    differences, columns = Differences(grid, directions, backend), to_columns(x, backend)
    prior = PRIORS[name](differences, 0.8, DELTA, to_columns(kappa, backend))
    assert prior.value(columns) == pytest.approx(weights @ POTENTIALS[name](t, DELTA), rel=1e-5)
    assert from_columns(prior.gradient(columns), backend).ravel() == pytest.approx(
        matrix.T @ slopes, abs=1e-4
    )
    # With x held still, the multipliers settle on the slopes, and stay zero where there is no pair.
    multipliers = backend.zeros((len(differences), *columns.shape))
    for _ in range(3):
        prior.update(columns, multipliers, 1e5, None)
    assert np.sort(np.abs(multipliers[multipliers != 0])) == pytest.approx(
        np.sort(np.abs(slopes)), abs=1e-3
    )
