"""The solver against SciPy's optimisers, on the documented cost with a dense matrix."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage, optimize

from mpgrecon import (
    Geometry,
    Grid,
    Projector,
    Scan,
    Settings,
    Volume,
    evaluate,
    reconstruct,
    simulate,
)
from mpgrecon.backend import CpuBackend
from mpgrecon.distributed import LocalScan
from mpgrecon.reconstruction import Reconstruction
from mpgrecon.reconstruction.iterative import first_image
from mpgrecon.simulation import preset
from tests.formulas import (
    DATA_TERMS,
    POTENTIALS,
    capped_share,
    derivative_matrices,
    difference_matrix,
)

BLANK, SIGMA, LAMBDA, DELTA = 150.0, 6.0, 12.0, 0.05


@cache
def problem(rows=2, blank=BLANK):
    """The grid is just the solved region, whose corners lie outside the field and are zero."""
    geometry, grid = Geometry(np.arange(32) * 180 / 32, rows, 5), Grid((rows, 5, 5), (1, 1, 1))
    projector = Projector(geometry, grid)
    inside = np.broadcast_to(grid.radii() <= 2.5, grid.shape).ravel()
    matrix = np.array(
        [projector.forward(unit.reshape(grid.shape)).ravel() for unit in np.eye(grid.size)[inside]],
        float,
    ).T
    random = np.random.default_rng(3)
    truth = random.choice([0, 0.9, 1.2], inside.sum())
    counts = random.poisson(blank * np.exp(-matrix @ truth)) + SIGMA * random.normal(
        size=len(matrix)
    )
    assert (counts <= 0).mean() > 0.05 or blank > BLANK
    return Scan(counts.reshape(geometry.shape), geometry, blank, SIGMA, grid), matrix, inside


def with_slope(function, t):
    return function(t), (function(t + 1e-6) - function(t - 1e-6)) / 2e-6


def data_term(method, x, rows=2, blank=BLANK, cap=np.inf):
    scan, matrix, _ = problem(rows, blank)
    counts = scan.counts.ravel().astype(float)
    values, slopes = with_slope(lambda u: DATA_TERMS[method](u, counts, blank, SIGMA), matrix @ x)
    least = DATA_TERMS[method](np.log(blank / counts.clip(1)), counts, blank, SIGMA)
    share = capped_share(counts, SIGMA, cap)
    return share @ (values - least), matrix.T @ (share * slopes)


@cache
def minimiser(method, prior, directions):
    scan, _, inside = problem()
    differences, beta, _ = difference_matrix(scan.grid, directions)
    differences = differences[:, inside]
    size = inside.sum()

    def smooth_cost(x):
        values, slopes = with_slope(lambda t: POTENTIALS[prior](t, DELTA), differences @ x)
        value, gradient = data_term(method, x)
        return value + LAMBDA * beta @ values, gradient + LAMBDA * differences.T @ (beta * slopes)

    def split_cost(unknowns):
        """ℓ1 as a linear cost on bounds s ≥ |C x|."""
        value, gradient = data_term(method, unknowns[:size])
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


@pytest.mark.parametrize(
    ("method", "solver", "blank"),
    [
        *((method, "fast", BLANK) for method in DATA_TERMS),
        ("mpg", "paper", BLANK),
        ("mpg", "fast", 2000.0),
        ("pwls", "paper", 2000.0),
    ],
)
def test_reaches_the_minimiser_of_tv2(method, solver, blank):
    scan, _, inside = problem(3, blank)
    lambda_ = LAMBDA / 2 * np.sqrt(blank / BLANK)
    settings = Settings(
        method, lambda_, prior="tv2", solver=solver, object_radius=0, tol=1e-5, iterations=3000
    )
    run = Reconstruction(LocalScan.whole(scan), None, settings, CpuBackend(1))
    volume, prior = next(run.volumes()), run.problem.prior(1)
    kappa = lambda_ * prior.differences.certainty.transpose(2, 0, 1).ravel()
    assert np.ptp(kappa) > 0.3 * kappa.mean()
    cap = volume.provenance["settings"]["most_weight"]
    assert (capped_share(scan.counts, SIGMA, cap).min() < 0.7) == (blank > BLANK)
    matrices = [matrix[:, :, inside] for matrix in derivative_matrices(scan.grid)]

    def cost(x, rounding):
        value, gradient = data_term(method, x, 3, blank, cap)
        for weight, matrix in zip((kappa, kappa * prior.second_order), matrices, strict=True):
            t = matrix @ x
            norms = np.sqrt((t * t).sum(axis=0) + rounding**2)
            value += weight @ norms
            gradient = gradient + np.tensordot(weight * t / norms, matrix)
        return value, gradient

    x, image = np.full(inside.sum(), 0.5), np.zeros(scan.grid.shape)
    for rounding in (1e-2, 1e-4):
        bounds, options = [(0, None)] * x.size, {"ftol": 1e-13, "maxcor": 40}
        x = optimize.minimize(cost, x, rounding, "L-BFGS-B", True, bounds=bounds, options=options).x
    image.flat[inside] = x
    for axis in (1, 2):
        image = ndimage.convolve1d(image, np.array([1, 22, 1]) / 24, axis, mode="nearest")
    assert volume.provenance["converged"]
    assert volume.data.ravel()[inside] == pytest.approx(image.ravel()[inside], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["l1", "tv2"])
def test_a_thick_body_may_end_within_the_last_turn_of_a_helix(prior):
    """There the first image is dark along rays that read as the open beam."""
    geometry, grid = preset("small-helical", 2)
    body = Grid((1, 80, 80), (168, 5, 5))
    y, x = np.ogrid[-39.5:40, -39.5:40]
    phantom = Volume(0.023 * ((y / 25) ** 2 + (x / 39) ** 2 < 1)[None], body)
    phantom = phantom.resampled(Grid((56, 80, 80), (3, 5, 5)))
    scan = simulate(geometry, grid, phantom=phantom)
    volume = reconstruct(scan, prior=prior, iterations=8, tol=0, device="cpu", threads=1)
    assert volume.provenance["history"][-1]["primal_residual"] < 0.1
    assert evaluate(volume, scan.truth)["rmse_hu"] < 100


def elliptic_scan(I0, sigma, padding=0.0):
    """A body of 0.02 / mm, 380 x 260 mm, in padding that fills the field."""
    geometry = Geometry(np.arange(240) * 0.75, 1, 128, column_pitch=3.9)
    angles, offsets = np.radians(geometry.angles)[:, None], geometry.column_offsets()
    reach = (190 * np.cos(angles)) ** 2 + (130 * np.sin(angles)) ** 2
    body = 2 * 190 * 130 * np.sqrt((reach - offsets**2).clip(0)) / reach
    integrals = (0.02 - padding) * body + padding * 2 * np.sqrt((245**2 - offsets**2).clip(0))
    random = np.random.default_rng(0)
    counts = random.poisson(I0 * np.exp(-integrals)) + random.normal(0, sigma, integrals.shape)
    return Scan(counts[:, None], geometry, I0, sigma)


@pytest.mark.parametrize("prior", ["l1", "tv2"])
def test_starved_rays_do_not_throw_the_middle_of_a_body_off(prior):
    """Its darkest rays have one photon under noise of 60, so their curvature is often negative."""
    volume = reconstruct(
        elliptic_scan(2e3, 60), prior=prior, iterations=60, device="cpu", threads=1
    )
    assert volume.provenance["converged"]
    assert volume.data[0][volume.grid.radii() < 100] == pytest.approx(0.02, rel=0.25)


@pytest.mark.parametrize("prior", ["l1", "tv2"])
def test_bright_rays_through_padding_need_no_cut_of_the_step(prior):
    local, settings = LocalScan.whole(elliptic_scan(1e4, 60, 0.002)), Settings(prior=prior)
    problem = Reconstruction(local, None, settings, CpuBackend(1)).problem
    admm = problem.admm("mpg", 1)
    admm.solve(state := admm.start(first_image(problem)), 40, settings.tol, lambda: None)
    assert admm.has_converged(state, settings.tol)
    assert state.step_length == 1


def test_a_step_that_only_oscillates_is_cut():
    local, settings = LocalScan.whole(elliptic_scan(1e4, 60, 0.002)), Settings(prior="l1")
    problem = Reconstruction(local, None, settings, CpuBackend(1)).problem
    admm = problem.admm("mpg", 1)
    admm.step.length *= 1.8
    admm.solve(state := admm.start(first_image(problem)), 80, settings.tol, lambda: None)
    assert admm.has_converged(state, settings.tol)
    assert state.step_length < 1
