"""Image quality, convergence and the automatic settings, on small noisy scans."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest

from mpgrecon import Grid, Scan, Volume, evaluate, reconstruct, simulate
from mpgrecon.simulation import preset
from tests import ellipsoids
from tests.support import geometry_of, rms_hu, small_scan


def solve(scan, method="mpg", **settings):
    return reconstruct(scan, method, device="cpu", threads=1, **settings)


def rmse(scan, method="mpg", **settings):
    return evaluate(solve(scan, method, **settings), scan.truth)["rmse_hu"]


def automatic_lambda(scan, **settings):
    return solve(scan, iterations=0, **settings).provenance["settings"]["lambda"]


@pytest.fixture(scope="module")
def starved():
    return simulate(*preset("small-cone", 2), I0=1e4, sigma=60)


def test_default_run_converges_to_within_10_hu_in_30_passes(starved):
    reference, default = solve(starved, iterations=200, tol=0), solve(starved)
    thirty = solve(starved, iterations=27, tol=0)
    assert thirty.provenance["passes"] <= 30
    assert evaluate(thirty, reference)["rmse_hu"] < 10
    assert default.provenance["converged"]
    assert evaluate(default, reference)["rmse_hu"] < 10
    assert (reference.provenance["iterations"], reference.provenance["converged"]) == (200, False)


@pytest.mark.parametrize("true_sigma", [60, 120])
def test_residuals_tell_whether_the_noise_model_fits(true_sigma):
    geometry = geometry_of("fan-flat", 240, 1, 96)
    mean = 1e3 * np.exp(-ellipsoids.line_integrals(geometry, [(0.004, (9, 5, 0), (150, 120, 999))]))
    random = np.random.default_rng(0)
    counts = random.poisson(mean) + true_sigma * random.normal(size=mean.shape)
    spread = np.sqrt(np.mean((mean + true_sigma**2) / (mean + 60**2)))
    found = solve(Scan(counts, geometry, 1e3, 60), strength=4).provenance["residuals"]
    assert found == pytest.approx({"mean": 0, "spread": spread}, abs=0.1)


@pytest.mark.parametrize(("kind", "I0", "sigma"), [("fan-arc", 2e3, 30), ("parallel", 1e5, 10)])
def test_automatic_lambda_is_within_five_percent_of_a_sweep(kind, I0, sigma):
    scan = simulate(geometry_of(kind, 120, 4, 96), I0=I0, sigma=sigma)
    assert rmse(scan) < 1.05 * min(rmse(scan, strength=strength) for strength in (0.25, 0.5, 2, 4))


def test_lambda_does_not_depend_on_units_gain_air_or_truth():
    geometry = geometry_of("fan-flat", 120, 1, 96)
    scan = simulate(geometry, I0=1e4, sigma=60)
    image, expected = solve(scan, iterations=5), automatic_lambda(scan)

    lengths = {
        name: getattr(geometry, name) / 1000
        for name in ("column_pitch", "row_pitch", "source_to_axis", "source_to_detector")
    }
    in_metres = solve(Scan(scan.counts, replace(geometry, **lengths), 1e4, 60), iterations=5)
    assert in_metres.provenance["settings"]["lambda"] * 1000 == pytest.approx(expected, rel=1e-3)
    assert in_metres.data / 1000 == pytest.approx(image.data, abs=2e-5)

    air = np.random.default_rng(0).normal(1e4, np.sqrt(1e4 + 60**2), (120, 1, 48))
    wider = replace(geometry, columns=192, center_column=geometry.center_column + 48)
    assert automatic_lambda(
        Scan(np.concatenate([air, scan.counts, air[::-1]], axis=2), wider, 1e4, 60)
    ) == pytest.approx(expected, rel=0.03)
    assert automatic_lambda(scan, grid=Grid((1, 200, 200), scan.grid.voxel_size)) == expected
    assert automatic_lambda(replace(scan, truth=None)) == expected
    assert automatic_lambda(scan, strength=3) == pytest.approx(3 * expected)
    assert automatic_lambda(scan, strength=3, lambda_=7.0) == 7


@pytest.mark.parametrize("method", ["pwls", "sp", "mpg", "exact"])
def test_few_counts_without_electronic_noise(method):
    scan = small_scan("parallel", I0=100, sigma=0, rows=2)
    assert np.mean(scan.counts == 0) > 0.05
    assert rmse(scan, method) < rmse(scan, "fbp")


def test_papers_chain_starts_from_pwls_which_starts_from_fbp():
    scan = small_scan("fan-arc")
    fbp = solve(scan, "fbp").data.clip(0)
    first = solve(scan, "pwls", solver="paper", iterations=0, object_radius=0)
    assert first.data == pytest.approx(fbp, abs=1e-6)
    pwls = solve(scan, "pwls", solver="paper", iterations=40, tol=0, object_radius=0)
    chained, by_hand = (
        solve(scan, solver="paper", iterations=40, tol=0, object_radius=0, init=init)
        for init in (None, pwls)
    )
    assert chained.provenance["settings"]["init"] == "pwls"
    assert rms_hu(chained, by_hand) < 1
    assert chained.provenance["passes"] == pytest.approx(2 * 2 * 40, abs=3)


def test_a_given_start_is_used_where_it_reaches():
    scan = small_scan("parallel")
    patch = Volume(np.full((8, 4, 4), 0.5, np.float32), Grid((8, 4, 4), scan.grid.voxel_size))
    start = solve(scan, iterations=0, init=patch).data
    assert start[:, 22:26, 22:26] == pytest.approx(0.5)
    assert np.array_equal(start[:, :21], solve(scan, iterations=0).data[:, :21])


def test_a_scan_of_air_gives_air():
    geometry = geometry_of("parallel", rows=2)
    for counts in (
        np.full(geometry.shape, 1e4),
        np.random.default_rng(0).poisson(1e4, geometry.shape),
    ):
        assert solve(Scan(counts, geometry, 1e4), iterations=20).data.max() < 2e-4


def test_readings_that_a_perfect_bowtie_makes_all_alike():
    geometry = geometry_of("parallel", rows=1)
    disc = [(0.02, (0, 0, 0), (150, 150, 1e4))]
    scan = Scan(
        np.full(geometry.shape, 1e5),
        geometry,
        1e5 * np.exp(ellipsoids.line_integrals(geometry, disc)),
    )
    assert solve(scan).data[0, 20:28, 20:28].mean() == pytest.approx(0.02, rel=0.01)


@cache
def settled(prior):
    scan = small_scan("fan-arc", views=60, columns=32)
    defaults = solve(scan, prior=prior).provenance["settings"]
    return scan, solve(scan, prior=prior, iterations=600, tol=0), defaults


@pytest.mark.parametrize(
    ("name", "factor"),
    [
        ("mu1", 1e2),
        ("mu1", 1e6),
        ("mu2", 1e3),
        ("mu2", 1e8),
        ("mu2", 1e-6),
        ("mu3", 1e6),
        ("mu3", 1e-6),
    ],
)
@pytest.mark.parametrize("prior", ["l1", "tv2"])
def test_a_stalled_run_does_not_claim_to_have_converged(prior, name, factor, caplog):
    scan, minimiser, defaults = settled(prior)
    volume = solve(scan, prior=prior, iterations=100, **{name: factor * defaults[name]})
    assert evaluate(volume, minimiser)["rmse_hu"] > 10
    assert (volume.provenance["converged"], volume.provenance["stalled"]) == (False, True)
    assert "stalled" in caplog.text


@pytest.mark.parametrize(
    ("prior", "name", "factor"),
    [
        *product(("l1", "tv2"), ["mu1"], [1]),
        *product(("l1", "tv2"), ["mu3"], [0.03]),
        ("l1", "mu2", 30),
        ("l1", "mu1", 8),
        ("tv2", "mu1", 3),  # the same penalties, since its defaults are larger
        ("tv2", "mu2", 5),
    ],
)
def test_other_penalties_still_converge_when_they_get_there(prior, name, factor, caplog):
    scan, minimiser, defaults = settled(prior)
    volume = solve(scan, prior=prior, **{name: factor * defaults[name]})
    assert (volume.provenance["converged"], caplog.text) == (True, "")
    assert evaluate(volume, minimiser)["rmse_hu"] < 10
