"""Held-out views choose λ and the bound."""

import numpy as np
import pytest

from mpgrecon import Geometry, Scan, read_volume
from mpgrecon.reconstruction import trial
from tests.rods import Rods, disc, scanner, solved
from tests.support import call


@pytest.fixture(autouse=True)
def small_scans_too(monkeypatch):
    monkeypatch.setattr(trial, "LEAST_RAYS", 0)


def noisy(times, kind="parallel", rows=1):
    """A scan whose noise is so many times what its I0 says."""
    rods = Rods(0.02, 300, scanner(kind, views=400, rows=rows))
    mean = 300 * np.exp(-rods.integrals)
    noise = times * np.sqrt(mean) * np.random.default_rng(0).normal(size=mean.shape)
    return Scan(mean + noise, rods.geometry, 300)


def settings_of(scan, **settings):
    return solved(scan, corrections=False, iterations=0, **settings).provenance["settings"]


@pytest.mark.parametrize(("kind", "rows"), [("parallel", 1), ("cone", 3), ("helical", 4)])
def test_lambda_follows_noise_that_the_model_does_not_know(kind, rows):
    assert 0.7 < settings_of(noisy(1, kind, rows))["held_out_factor"] < 2.1
    assert settings_of(noisy(3, kind, rows))["held_out_factor"] >= 2.8


def test_a_raised_lambda_lowers_the_error_and_is_reported():
    tried, plain = (solved(noisy(3), corrections=False, check_lambda=on) for on in (True, False))
    errors = [np.sqrt(np.mean((disc(each, -5, 8, 6) / 0.02 - 1) ** 2)) for each in (tried, plain)]
    assert errors[0] < errors[1] / 2
    (finding,) = (f for f in tried.provenance["fit"]["findings"] if f["cause"] == "lambda")
    lambdas = [each.provenance["settings"]["lambda"] for each in (tried, plain)]
    assert finding["size"] == pytest.approx(lambdas[0] / lambdas[1])


def test_strength_multiplies_the_result_and_l1_keeps_its_lambda():
    once, twice = (settings_of(noisy(3), strength=each) for each in (1, 2))
    assert (twice["lambda"], twice["delta"]) == pytest.approx((2 * once["lambda"], once["delta"]))
    assert settings_of(noisy(3), prior="l1")["held_out_factor"] == 1
    assert settings_of(noisy(3), prior="tv2", lambda_=5.0)["lambda"] == 5


def bubble():
    """In the top rows only."""
    geometry = Geometry(np.arange(120) * 1.5, 12, 64)
    rods = Rods(0.02, geometry=geometry, rods=((10, 4, 5, 1.0), (-8, -9, 7, -1.0)))
    rods.integrals[:, :8] = Rods(0.02, geometry=geometry, rods=rods.rods[:1]).integrals[:, :8]
    return rods.record()


def test_the_bound_is_dropped_where_it_erases_what_the_readings_show(tmp_path):
    scan = bubble().read(tmp_path, center=31.5)
    volume = solved(scan)
    found = disc(volume, 10, 4, 3)[10].mean(), disc(volume, -8, -9, 5)[10].mean()
    assert found == pytest.approx((0.02, -0.02), rel=0.04)
    fit = volume.provenance["fit"]
    (finding,) = (each for each in fit["findings"] if each["severity"] != "note")
    assert (finding["cause"], fit["verdict"]) == ("negative contrast", "doubtful")
    assert solved(scan, prior="l1", iterations=3).data.min() == 0
    call("recon scan.h5 --center 31.5 --keep-bound --iterations 3", tmp_path)
    assert read_volume(tmp_path / "scan_mpg.h5").data.min() == 0


def test_a_wrong_centre_does_not_drop_the_bound(tmp_path):
    assert solved(Rods().record().read(tmp_path, center=37), iterations=3).data.min() == 0
