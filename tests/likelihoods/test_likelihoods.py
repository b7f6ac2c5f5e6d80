import numpy as np
import pytest
from scipy import special, stats

from mpgrecon.backend.cpu import CpuBackend, supported_instructions
from mpgrecon.likelihoods import LIKELIHOODS, MixedPoissonGaussian
from tests.formulas import DATA_TERMS, capped_share

BLANK = 2000.0


def rays(*values):
    return [
        np.ascontiguousarray(value, np.float32).reshape(1, 1, -1)
        for value in np.broadcast_arrays(*values)
    ]


def readings(sigma, count=60):
    """Line integrals near the truth, and noisy readings from starved to bright."""
    random = np.random.default_rng(0)
    truth = np.linspace(0, 8, count)
    z = random.poisson(BLANK * np.exp(-truth)) + sigma * random.normal(size=count)
    return truth + random.uniform(-0.3, 0.3, count), z


@pytest.mark.parametrize("instructions", supported_instructions())
@pytest.mark.parametrize("sigma", [0.5, 2.0, 20.0])
@pytest.mark.parametrize("method", LIKELIHOODS)
def test_value_and_derivatives_follow_the_formula(method, sigma, instructions):
    likelihood = LIKELIHOODS[method](CpuBackend(1, instructions), sigma)
    u, z = readings(sigma)
    h = 1e-3
    below, at, above = (DATA_TERMS[method](u + shift, z, BLANK, sigma) for shift in (-h, 0, h))
    arrays = rays(u, z, BLANK)
    assert likelihood.value(*arrays).ravel() == pytest.approx(at, rel=1e-4, abs=2e-3)
    assert likelihood.gradient(*arrays).ravel() == pytest.approx(
        (above - below) / (2 * h), rel=1e-4, abs=2e-3
    )
    assert likelihood.curvature(*arrays).ravel() == pytest.approx(
        (above - 2 * at + below) / h**2, rel=2e-3, abs=5e-3
    )


@pytest.mark.parametrize("sigma", [0.5, 20.0])
@pytest.mark.parametrize("mu", [0.3, 10.0, 3000.0])
@pytest.mark.parametrize("method", LIKELIHOODS)
def test_prox_matches_brute_force(method, mu, sigma):
    u, z = readings(sigma, 12)
    targets = u + np.random.default_rng(1).uniform(-1.5, 1.5, u.size)
    found = LIKELIHOODS[method](CpuBackend(1), sigma).prox(*rays(targets, mu, z, BLANK)).ravel()
    for target, reading, answer in zip(targets, z, found, strict=True):
        trials = np.linspace(-3, 15, 181)
        for reach in (0.1, 0.002, 0):
            best = trials[
                np.argmin(
                    DATA_TERMS[method](trials, reading, BLANK, sigma)
                    + mu / 2 * (trials - target) ** 2
                )
            ]
            trials = best + np.linspace(-reach, reach, 101)
        assert answer == pytest.approx(best, abs=2e-3)


class Uncompiled(MixedPoissonGaussian):
    def __init__(self, backend, sigma):
        super().__init__(backend, sigma)

    def terms(self, u, counts, blank):
        return super().terms(u, counts, blank)


@pytest.mark.parametrize("instructions", supported_instructions())
@pytest.mark.parametrize("kind", [*LIKELIHOODS.values(), Uncompiled])
def test_a_cap_scales_the_terms_of_bright_readings_alone(kind, instructions):
    (u, z), sigma, mu = readings(20.0), 20.0, 150.0
    share = capped_share(z, sigma, 200)
    assert (share.min() < 0.2, (share == 1).mean() > 0.5) == (True, True)
    likelihood = kind(CpuBackend(1, instructions), sigma).capped(200)

    def cost(t):
        return share * DATA_TERMS[kind.name](t, z, BLANK, sigma)

    assert likelihood.value(*rays(u, z, BLANK)).ravel() == pytest.approx(cost(u), 1e-4, 2e-3)
    found = likelihood.prox(*rays(u, mu, z, BLANK)).ravel().astype(float)
    slope = (cost(found + 1e-4) - cost(found - 1e-4)) / 2e-4
    assert slope == pytest.approx(mu * (u - found), abs=0.02)


@pytest.mark.parametrize("sigma", [0.02, 0.1, 0.3, 1.0, 2.99, 3.0, 10.0, 60.0])
def test_exact_likelihood_matches_direct_summation(sigma):
    random = np.random.default_rng(2)
    mean = np.geomspace(0.01, 3000, 200)
    z = (
        random.poisson(mean * random.uniform(0.5, 2, 200)) + 1.5 * sigma * random.normal(size=200)
    ).astype(np.float32)
    k = np.arange(8000)[:, None]
    logs = stats.poisson.logpmf(k, mean) + stats.norm.logpdf(z - k, scale=sigma)
    likelihood, arrays = LIKELIHOODS["exact"](CpuBackend(1), sigma), rays(0, z, mean)
    assert likelihood.value(*arrays).ravel() == pytest.approx(
        -special.logsumexp(logs, axis=0), rel=1e-3, abs=3e-3
    )
    assert likelihood.gradient(*arrays).ravel() == pytest.approx(
        (special.softmax(logs, axis=0) * k).sum(0) - mean, rel=1e-3, abs=3e-3
    )


def test_exact_likelihood_is_poisson_without_electronic_noise():
    z, mean = np.array([0, 1, 7, 130]), np.array([0.4, 3, 5, 100])
    value = LIKELIHOODS["exact"](CpuBackend(1), 0.0).value(*rays(0, z, mean)).ravel()
    assert value == pytest.approx(
        stats.poisson.logpmf(z, z) - stats.poisson.logpmf(z, mean), rel=1e-4
    )


@pytest.mark.parametrize("sigma", [0.0, 0.05, 60.0])
@pytest.mark.parametrize("method", LIKELIHOODS)
def test_extreme_rays_stay_finite_and_nan_has_no_weight(method, sigma):
    u, z, blank = (
        a.ravel() for a in np.meshgrid([-5.0, 0, 20, 200], [-500.0, 0, 1e7, np.nan], [1.0, 1e7])
    )
    likelihood = LIKELIHOODS[method](CpuBackend(1), sigma)
    found = likelihood.prox(*rays(u, 1.0, z, blank)).ravel()
    assert np.isfinite(found).all()
    assert np.isfinite(likelihood.gradient(*rays(u, z, blank))).all()
    assert np.array_equal(found[np.isnan(z)], u[np.isnan(z)])


def test_mpg_tells_negative_readings_apart():
    slopes = LIKELIHOODS["mpg"](CpuBackend(1), 3.0).gradient(*rays(0, [-20, -15, 0], 2.0)).ravel()
    assert len(set(slopes)) == 3
