"""The default prior: its kernels, its weights, and who gets it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, special

from mpgrecon import Geometry, Grid, Scan, Settings, evaluate, reconstruct, simulate
from mpgrecon.backend.bfloat import BFLOAT, rounded, widened
from mpgrecon.backend.cpu import CpuBackend, supported_instructions
from mpgrecon.distributed import LocalScan
from mpgrecon.priors import Derivatives, Tv2
from mpgrecon.projector import from_columns, to_columns
from mpgrecon.reconstruction import Reconstruction
from mpgrecon.simulation import preset
from mpgrecon.tuning import local_lambda
from tests.formulas import derivative_matrices
from tests.support import rms_hu

SHAPES = [(3, 4, 5), (1, 5, 7), (2, 1, 19), (17, 3, 2), (1, 1, 1)]


def random_prior(shape, instructions):
    backend, random = CpuBackend(2, instructions), np.random.default_rng(0)
    grid, x, kappa = Grid(shape, (2.0, 0.9, 1.2)), random.normal(size=shape), random.random(shape)
    derivatives = Derivatives(grid, to_columns(kappa + 0.2, backend), backend)
    prior = Tv2(derivatives, 0.8, second_order=0.4)
    return prior, x, kappa.ravel() + 0.2, derivative_matrices(grid), backend


def pull(prior, multipliers):
    """Kᵀ b, by the solver's own kernel."""
    k = prior.differences
    arrays = {n: k.backend.zeros(k.shape) for n in ("x", "ray_pull", "voxel_pull", "gradient")}
    k.lagrangian_gradient(
        **k.lines(),
        ray_lead=1,
        voxel_lead=1,
        momentum=0,
        bound_share=0.1,
        scale=k.certainty,
        multipliers=multipliers,
        bound_multipliers=None,
        misfit=None,
        **arrays,
    )
    return from_columns(arrays["voxel_pull"], k.backend).ravel()


@pytest.mark.parametrize("instructions", supported_instructions())
@pytest.mark.parametrize(("shape", "delta"), [*((each, 0) for each in SHAPES), (SHAPES[0], 3.0)])
def test_value_gradient_and_kernels_follow_the_formula(shape, delta, instructions):
    prior, x, kappa, matrices, backend = random_prior(shape, instructions)
    prior, value, slopes = replace(prior, delta=delta), 0, 0
    for weight, matrix in zip((0.8, 0.8 * 0.4), matrices, strict=True):
        t = matrix @ x.ravel()
        norms = np.linalg.norm(t, axis=0)
        value += weight * kappa @ (special.huber(delta, norms) / delta if delta else norms)
        slopes += weight * np.einsum("djk,dj->k", matrix, kappa * t / norms.clip(delta or 1e-12))
    columns = to_columns(x, backend)
    assert prior.value(columns) == pytest.approx(value, rel=1e-5)
    assert from_columns(prior.gradient(columns), backend).ravel() == pytest.approx(slopes, abs=1e-4)
    # With x held still, the multipliers settle where their pull is the gradient.
    multipliers = backend.zeros((len(prior.differences), *columns.shape))
    for _ in range(2):
        prior.update(columns, multipliers, 1e5, None)
    assert pull(prior, multipliers) == pytest.approx(slopes, abs=1e-3)
    # In half precision, each is the nearest number with 8 significant bits.
    k = prior.differences
    halved = Derivatives(
        Grid(shape, (2.0, 0.9, 1.2)), rounded(k.certainty, BFLOAT, backend), backend
    )
    exact, halves = np.zeros_like(multipliers), np.zeros(multipliers.shape, BFLOAT)
    for each in (exact, halves):
        replace(prior, differences=halved).update(columns, each, 0.3, None)
    (fractions, exponents), found = np.frexp(exact), widened(halves, backend)
    assert np.array_equal(found, np.ldexp(np.round(fractions * 256), exponents - 8))
    assert pull(prior, halves) == pytest.approx(pull(prior, found), abs=1e-6)


@pytest.mark.parametrize("I0", [1e3, 1e5])
def test_half_precision_moves_the_image_by_under_half_a_hu(I0):
    """A tolerance of zero keeps single precision."""
    scan = simulate(*preset("small-cone", 2), I0=I0)
    half = reconstruct(scan)
    single = reconstruct(scan, tol=0, iterations=half.provenance["iterations"])
    assert 0 < rms_hu(half, single) < 0.5


def test_a_state_in_half_precision_shows_its_multipliers_as_floats():
    local = LocalScan.whole(simulate(*preset("small-fan", 4)))
    problem = Reconstruction(local, None, Settings(), CpuBackend()).problem
    admm = problem.admm("mpg", 1.0)
    admm.iterate(state := admm.start(problem.on_region(problem.pilot.image)))
    assert state.stored("difference_multipliers").itemsize == 2
    norms = (
        np.linalg.norm(state.difference_multipliers[:2], axis=0) / admm.prior.differences.certainty
    )
    assert norms.max() == pytest.approx(admm.prior.lambda_, rel=2**-7)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_penalty_is_bounded_by_its_curvature(shape):
    prior, x, kappa, (first, second), backend = random_prior(shape, None)
    k, columns = prior.differences, to_columns(x, backend)
    normal = sum(
        share * np.einsum("dji,j,djk->ik", matrix, kappa, matrix)
        for share, matrix in ((1, first), (k.second_penalty, second))
    )
    expected = normal @ x.ravel()
    assert from_columns(k.normal(columns), backend).ravel() == pytest.approx(expected, abs=1e-4)
    bound = from_columns(k.curvature(), backend).ravel()
    assert bound == pytest.approx(np.abs(normal).sum(axis=1), rel=1e-4)
    # Within the balls, one step gives b = μ K x.
    multipliers, misfit = backend.zeros((len(k), *k.shape)), backend.empty(k.shape)
    replace(prior, lambda_=1e6).update(columns, multipliers, 2.0, misfit)
    assert pull(prior, multipliers) == pytest.approx(2 * expected, abs=1e-3)
    assert misfit.sum() == pytest.approx(2 * x.ravel() @ expected, rel=1e-4, abs=1e-9)


def disc_scan(radius, attenuation, I0, sigma):
    geometry = Geometry(np.arange(144) * 1.25, 8, 96)
    chords = 2 * np.sqrt((radius**2 - (np.arange(96) - 47.5) ** 2).clip(0))
    random, mean = np.random.default_rng(0), I0 * np.exp(-attenuation * chords)
    counts = random.poisson(mean, geometry.shape) + random.normal(0, sigma, geometry.shape)
    return Scan(counts, geometry, I0, sigma), mean**2 / (mean + sigma**2)


def test_lambda_follows_the_noise_of_the_gradient():
    scan, weights = disc_scan(40, 0.06, 1e4, 30)
    problem = Reconstruction(LocalScan.whole(scan), None, Settings(), CpuBackend(1)).problem
    weights = weights.clip(max=problem.likelihood("mpg").most_weight)
    kappa, radii = problem.prior(1).differences.certainty[:, :, 4], problem.region.grid.radii()

    def noise(radius):
        return (
            np.interp(radius * np.cos(np.arange(360)), np.arange(96) - 47.5, weights).mean() ** 0.5
        )

    found = kappa[abs(radii - 32) < 1].mean() / kappa[radii < 3].mean()
    assert noise(32) / noise(0) > 1.8
    assert found == pytest.approx(noise(32) / noise(0), rel=0.1)


@pytest.mark.parametrize(
    "body", [(40, 0.065, 1e4, 60), (40, 0.005, 300, 10)], ids=["thick", "thin"]
)
def test_an_even_body_has_no_speckle_at_its_skin_or_in_its_middle(body):
    """Speckle is what stands off from the median of its neighbours."""
    volume = reconstruct(disc_scan(*body)[0], device="cpu", threads=1, corrections=False)
    image, radii = volume.data[2:6] / body[1], volume.grid.radii()
    speckle = image - ndimage.median_filter(image, (1, 3, 3))
    for low, high in ((0, 15), (30, 37)):
        ring = (radii >= low) & (radii < high)
        assert speckle[:, ring].std() < 0.01
        assert image[:, ring].mean() == pytest.approx(1, abs=0.03)


def test_bright_rays_do_not_make_a_thin_shell_jagged(monkeypatch):
    scan = simulate(*preset("small-fan", 2), phantom="shepp-logan")

    def rmse():
        return evaluate(reconstruct(scan, device="cpu", threads=1), scan.truth)["rmse_hu"]

    capped = rmse()
    monkeypatch.setattr(local_lambda, "LEAST_CAP", 1e9)
    assert capped < 0.7 * rmse()


def test_a_face_in_the_plane_of_a_slice_keeps_its_lambda():
    scan = disc_scan(40, 0.02, 1e4, 10)[0]
    scan.counts[:, :3] = 1e4
    problem = Reconstruction(LocalScan.whole(scan), None, Settings(), CpuBackend(1)).problem
    kappa = problem.prior(1).differences.certainty[problem.region.grid.radii() < 10].mean(axis=0)
    assert kappa.min() > 0.9 * kappa[-1]


@pytest.mark.parametrize("phantom", ["torso", "shepp-logan"])
@pytest.mark.parametrize("dose", [(1e4, 60), (1e6, 10)])
def test_flat_shapes_do_not_lose_by_it(phantom, dose):
    scan = simulate(*preset("small-fan", 2), phantom=phantom, I0=dose[0], sigma=dose[1])
    new, old = (
        evaluate(reconstruct(scan, prior=prior, device="cpu", threads=1), scan.truth)["rmse_hu"]
        for prior in (None, "l1")
    )
    assert new < old


@pytest.mark.parametrize(
    "stated",
    [{"lambda_": 5.0}, {"directions": 3}, {"spatial_weighting": True}, {"solver": "paper"}],
)
def test_the_options_of_l1_choose_it_unless_a_prior_is_named(stated):
    assert Settings().prior == replace(Settings(), strength=2).prior == "tv2"
    assert Settings(**stated).prior == replace(Settings(), **stated).prior == "l1"
    assert Settings(prior="tv2", **stated).prior == "tv2"
    scan = simulate(*preset("small-fan", 16))
    found, expected = (
        reconstruct(scan, iterations=2, device="cpu", threads=1, **stated, **prior)
        for prior in ({}, {"prior": "l1"})
    )
    assert found.provenance["settings"]["prior"] == "l1"
    assert np.array_equal(found.data, expected.data)
