"""The solver against SciPy's optimisers, on the documented cost with a dense matrix."""

from functools import cache

import numpy as np
import pytest
from scipy import optimize

from mpgrecon import Geometry, Grid, Projector, Scan, reconstruct
from tests.formulas import DATA_TERMS, POTENTIALS, difference_matrix

BLANK, SIGMA, LAMBDA, DELTA = 150.0, 6.0, 12.0, 0.05


@cache
def problem():
    """The grid is just the solved region, whose corners lie outside the field and are zero."""
    geometry, grid = Geometry(np.arange(32) * 180 / 32, 2, 5), Grid((2, 5, 5), (1, 1, 1))
    projector = Projector(geometry, grid)
    inside = np.broadcast_to(grid.radii() <= 2.5, grid.shape).ravel()
    matrix = np.array(
        [projector.forward(unit.reshape(grid.shape)).ravel() for unit in np.eye(grid.size)[inside]],
        float,
    ).T
    random = np.random.default_rng(3)
    truth = random.choice([0, 0.9, 1.2], inside.sum())
    counts = random.poisson(BLANK * np.exp(-matrix @ truth)) + SIGMA * random.normal(
        size=len(matrix)
    )
    assert (counts <= 0).mean() > 0.05
    return Scan(counts.reshape(geometry.shape), geometry, BLANK, SIGMA, grid), matrix, inside


@cache
def minimiser(method, prior, directions):
    scan, matrix, inside = problem()
    differences, beta, _ = difference_matrix(scan.grid, directions)
    differences = differences[:, inside]
    counts = scan.counts.ravel().astype(float)
    size = inside.sum()

    def with_slope(function, t):
        return function(t), (function(t + 1e-6) - function(t - 1e-6)) / 2e-6

    def data(x):
        values, slopes = with_slope(
            lambda u: DATA_TERMS[method](u, counts, BLANK, SIGMA), matrix @ x
        )
        return (
            values - DATA_TERMS[method](np.log(BLANK / counts.clip(1)), counts, BLANK, SIGMA)
        ).sum(), matrix.T @ slopes

    def smooth_cost(x):
        values, slopes = with_slope(lambda t: POTENTIALS[prior](t, DELTA), differences @ x)
        value, gradient = data(x)
        return value + LAMBDA * beta @ values, gradient + LAMBDA * differences.T @ (beta * slopes)

    def split_cost(unknowns):
        """ℓ1 as a linear cost on bounds s ≥ |C x|."""
        value, gradient = data(unknowns[:size])
        return (value + LAMBDA * beta @ unknowns[size:]) / 100, np.concatenate(
            [gradient, LAMBDA * beta]
        ) / 100

    if prior == "l1":
        identity, start = np.eye(len(beta)), np.full(size + len(beta), 0.5)
        above = optimize.LinearConstraint(
            np.block([[differences, identity], [-differences, identity]]), 0
        )
        result = optimize.minimize(
            split_cost,
            start,
            jac=True,
            method="SLSQP",
            bounds=[(0, None)] * start.size,
            constraints=above,
            options={"ftol": 1e-11, "maxiter": 500},
        )
    else:
        result = optimize.minimize(
            smooth_cost,
            np.full(size, 0.5),
            jac=True,
            method="L-BFGS-B",
            bounds=[(0, None)] * size,
            options={"ftol": 1e-14},
        )
    return result.x[:size]


@pytest.mark.parametrize(
    ("method", "prior", "directions", "solver"),
    [
        *((method, "l1", 3, "fast") for method in DATA_TERMS),
        *((method, "l1", 3, "paper") for method in ("pwls", "sp", "mpg")),
        ("mpg", "huber", 13, "fast"),
        ("mpg", "qggmrf", 3, "fast"),
        ("sp", "qggmrf", 13, "paper"),
    ],
)
def test_reaches_the_minimiser(method, prior, directions, solver):
    scan, _, inside = problem()
    settings = {
        "prior": prior,
        "directions": directions,
        "solver": solver,
        "lambda_": LAMBDA,
        "delta": DELTA,
    }
    volume = reconstruct(
        scan,
        method,
        device="cpu",
        threads=1,
        object_radius=0,
        tol=1e-5,
        iterations=3000,
        **settings,
    )
    assert volume.provenance["converged"]
    assert volume.data.ravel()[inside] == pytest.approx(
        minimiser(method, prior, directions), abs=1e-3
    )


@pytest.mark.parametrize(
    "penalties", [{"mu1": 30.0}, {"mu2": 5.0, "mu3": 400.0}, {"subsets": 1}, {"subsets": 16}]
)
def test_penalties_and_subsets_do_not_move_the_minimiser(penalties):
    scan, _, inside = problem()
    volume = reconstruct(
        scan,
        device="cpu",
        threads=1,
        object_radius=0,
        tol=1e-5,
        iterations=3000,
        lambda_=LAMBDA,
        **penalties,
    )
    assert volume.data.ravel()[inside] == pytest.approx(minimiser("mpg", "l1", 3), abs=1e-3)
    assert volume.provenance["settings"].items() >= penalties.items()
