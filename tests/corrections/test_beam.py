"""I0 follows the beam, and never takes matter for air."""

import numpy as np
import pytest

from mpgrecon import Scan
from tests.rods import BODY, CENTER, COLUMNS, DENSE, FAINT, Rods, disc, flaws_of, scanner, solved
from tests.support import slow

U = np.linspace(-1, 1, COLUMNS)
BEAMS = {
    "decay": lambda t: 1 - 0.3 * t,
    "top-up": lambda t: 1 - 0.08 * (3.3 * t % 1),
    "flicker": lambda t: 1 + 0.02 * np.random.default_rng(5).normal(size=t.shape),
    "level": lambda t: 0.7,
    "tilt": lambda t: 1 + 0.03 * U,
    "bulge": lambda t: 1 + 0.04 * (1 - U**2),
    "dip": lambda t: 1 - 0.04 * (1 - U**2),
    "motion": lambda t: 1 + 0.03 * U * (2 * t - 1),
}


def with_beam(name, level, I0, kind="parallel"):
    rods = Rods(level, I0, scanner(kind, rows=8))
    rods.beam *= BEAMS[name](np.linspace(0, 1, rods.geometry.views)[:, None, None])
    return rods.record()


@pytest.mark.parametrize("name", BEAMS)
@pytest.mark.parametrize(("level", "kind"), [slow(DENSE, "helical"), (FAINT, "parallel")])
def test_I0_follows_the_beam(tmp_path, name, level, kind):
    rods = with_beam(name, level, 1e5, kind)
    scan = rods.read(tmp_path)
    assert np.abs(rods.beam_error(scan).mean(axis=1)).max() < 0.005
    assert {flaw["severity"] for flaw in flaws_of(scan).values()} == {"note"}
    kept = rods.read(tmp_path, rescale_flat=False)
    assert np.abs(rods.beam_error(kept).mean(axis=1)).max() > 0.025
    assert scan.model.pose is None and kept.model.pose is None


def test_the_image_finds_a_shape_that_the_object_hides(tmp_path):
    rods = Rods(FAINT, 1e6, scanner(rows=8))
    rods.beam *= 1 + 0.03 * np.exp(-(U**2) / 0.32)
    assert np.abs(rods.beam_error(rods.record().read(tmp_path)).mean(axis=(0, 1))).max() < 0.005


def test_the_report_gives_the_size_of_the_drift(tmp_path):
    scan = with_beam("decay", DENSE, 1e5).read(tmp_path)
    assert flaws_of(scan)["beam drift"]["size"] == pytest.approx(30, abs=1.5)
    steady = with_beam("decay", DENSE, 1e5).read(tmp_path, drift=False)
    assert (len(steady.I0), flaws_of(steady)["beam drift"]["severity"]) == (1, "doubtful")


def test_a_stated_I0_is_kept_and_doubted(tmp_path):
    rods = with_beam("level", DENSE, 1e4)
    scan = rods.read(tmp_path, I0=1e4)
    assert scan.I0.mean() == pytest.approx(1e4, rel=1e-3)
    assert "--rescale-flat" in flaws_of(scan)["flat level"]["remedy"]
    assert rods.read(tmp_path, I0=1e4, rescale_flat=True).I0.mean() == pytest.approx(7e3, rel=0.01)


@pytest.mark.parametrize("seed", range(12))
def test_clean_scans_are_left_alone(tmp_path, caplog, seed):
    kind, level = ("parallel", "cone", "helical")[seed % 3], (DENSE, FAINT)[seed % 2]
    rods = Rods(level, (1e2, 1e3, 1e4, 1e7)[seed // 3], scanner(kind, rows=8), seed=seed).record()
    scan = rods.read(tmp_path, center=CENTER)
    assert flaws_of(scan).keys() <= {"rings"}
    assert scan.provenance["found"]["counts"]["ring_corrected_pixels"] == 0
    assert caplog.text == ""


def test_an_object_with_soft_edges_is_not_the_beams_shape(tmp_path):
    rods = Rods(I0=1e6)
    rods.integrals[:] = 0.5 * np.exp(-((np.arange(COLUMNS) - CENTER) ** 2) / 2 / 10**2)
    assert np.abs(rods.beam_error(rods.record().read(tmp_path, center=CENTER))).max() < 0.01


WIDE = {
    "arms": ((0, 0, 20, 1.0), (27, 0, 9, 1.0), (-27, 0, 9, 1.0)),
    "hips": ((0, 0, 22, 1.0), (14, 0, 21, 1.0), (-14, 0, 21, 1.0)),
    "couch": ((0, 0, 24, 2.0), (16, 0, 24, 0.3), (-16, 0, 24, 0.3)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WIDE)
@pytest.mark.parametrize("kind", ["parallel", "cone", "helical"])
@pytest.mark.parametrize("I0", [3e2, 3e3])
def test_a_body_that_covers_the_edges_in_some_views_is_no_drift(tmp_path, name, kind, I0):
    rods = Rods(DENSE, I0, scanner(kind, rows=8), WIDE[name]).record()
    assert np.abs(rods.beam_error(rods.read(tmp_path, center=CENTER)).mean((1, 2))).max() < 0.02


def test_air_on_one_side_gives_no_tilt(tmp_path):
    rods = Rods(I0=1e5, rods=((0, 0, 1, 0.0),))
    rods.integrals[:] = 0.002 * np.arange(COLUMNS) + 3 * (np.arange(COLUMNS) > 14)
    assert np.abs(rods.beam_error(rods.record().read(tmp_path, center=CENTER))).max() < 0.02


@pytest.mark.parametrize(("times", "level"), [(2.3, 0.01), (4, 0.001)])
def test_interior_scans_keep_their_contrast_and_say_what_they_lack(tmp_path, times, level):
    rods = Rods(level, 1e5, scanner(rows=1), ((1, -1, 32 * times, 1.0), (-8, -9, 7, -1.0)))
    volume = solved(rods.record().read(tmp_path, center=CENTER))
    contrast = disc(volume, -8, -9, 13, inner=9).mean() - disc(volume, -8, -9, 5).mean()
    assert contrast == pytest.approx(level, rel=0.15)
    (finding,) = (f for f in volume.provenance["fit"]["findings"] if f["severity"] != "note")
    assert (finding["cause"], finding["severity"]) == ("interior scan", "doubtful")


def test_a_top_up_is_found_without_air(tmp_path):
    rods = Rods(0.01, 1e5, rods=((1, -1, 90, 1.0), *BODY[1:]))
    rods.beam[:70] *= 0.95
    assert np.abs(rods.beam_error(rods.record().read(tmp_path)).mean(axis=(1, 2))).max() < 0.003


@pytest.mark.parametrize("settings", [{}, {"solver": "paper", "iterations": 30, "tol": 0}])
def test_negative_contrast_is_named_and_can_be_solved(settings):
    rods = Rods(0.02, geometry=scanner(rows=1), rods=((10, 4, 5, 1.0), (-8, -9, 7, -1.0)))
    scan = Scan(np.random.default_rng(0).poisson(1e4 * np.exp(-rods.integrals)), rods.geometry, 1e4)
    bound, free = (
        solved(scan, allow_negative=on, keep_bound=True, **settings) for on in (False, True)
    )
    fit = bound.provenance["fit"]
    assert fit["verdict"] == "poor"
    assert "--allow-negative" in fit["findings"][-1]["remedy"]
    assert (disc(free, 10, 4, 3).mean(), disc(free, -8, -9, 5).mean()) == pytest.approx(
        (0.02, -0.02), rel=0.04
    )
    assert free.provenance["fit"]["verdict"] == "good"


@pytest.mark.parametrize("name", WIDE)
def test_a_modulated_tube_is_followed_behind_what_covers_the_edges(tmp_path, name):
    rods = Rods(DENSE, 3e4, scanner("cone", rows=8), WIDE[name])
    rods.beam *= 1 - 0.4 * np.cos(2 * np.radians(rods.geometry.angles) + 1)[:, None, None]
    errors = rods.beam_error(rods.record().read(tmp_path, center=CENTER)).mean(axis=(1, 2))
    assert np.abs(errors).max() < 0.03


def test_cupping_is_not_taken_for_the_beams_shape(tmp_path):
    rods = Rods(0.05, 5e4, scanner(rows=1), ((0.3, -0.3, 27, 1.0), (9, 4, 3, -1.0)))
    rods.integrals -= 0.11 * rods.integrals**2
    rods.beam *= 1 + 0.02 * (1 - U**2)
    assert np.abs(rods.beam_error(rods.record().read(tmp_path, center=CENTER))).max() < 0.025


def test_a_porous_container_that_overhangs_the_field_is_matter(tmp_path):
    places = np.random.default_rng(0).uniform(-45, 45, (150, 2))
    pores = [(x, y, 1.5, -1.0) for x, y in places if 24 < np.hypot(x, y) < 46]
    rods = Rods(0.01, 1e5, scanner(rows=1), ((0, 0, 48, 1.0), (0, 0, 22, 3.0), *pores)).record()
    scan = rods.read(tmp_path, center=CENTER)
    assert "interior scan" in flaws_of(scan)
    assert abs(rods.beam_error(scan).mean()) < 0.005


def test_grains_outside_the_field_do_not_make_an_interior_scan_poor(tmp_path):
    places = np.random.default_rng(0).uniform(-90, 90, (300, 2))
    grains = [(x, y, 3.0, 3.0) for x, y in places if 50 < np.hypot(x, y) < 90]
    rods = Rods(0.005, 1e5, scanner(views=360, rows=1), ((0, 0, 95, 1.0), *BODY[1:], *grains))
    fit = solved(rods.record().read(tmp_path, center=CENTER)).provenance["fit"]
    assert fit["checks"]["consistency"]["status"] == "does not apply"
    assert fit["verdict"] == "doubtful"
