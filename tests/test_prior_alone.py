"""The prior, the cap on bright rays and the voxel means are three choices."""

import json

import numpy as np
import pytest
from scipy import ndimage

from mpgrecon import Settings, read_volume, write_scan
from mpgrecon.errors import InputError
from tests.rods import solved
from tests.support import call, rms_hu, small_scan

SCAN = small_scan("fan-flat", I0=1e5, sigma=10.0)


@pytest.mark.parametrize(("prior", "on"), [("tv2", True), ("l1", False), ("huber", False)])
def test_each_prior_keeps_its_defaults_and_takes_the_other_choice(prior, on):
    usual = solved(SCAN, prior=prior)
    assert np.array_equal(usual.data, solved(SCAN, prior=prior, cap=on, voxel_means=on).data)
    for name in ("cap", "voxel_means"):
        other = solved(SCAN, prior=prior, **{name: not on})
        used = other.provenance["settings"]
        assert (usual.provenance["settings"][name], used[name]) == (on, not on)
        assert (used["most_weight"] is not None) == used["cap"] and rms_hu(usual, other) > 1


@pytest.mark.parametrize(
    "settings", [{"prior": "tv2"}, {"prior": "l1"}, {"solver": "paper", "iterations": 3}]
)
def test_voxel_means_add_a_24th_of_the_second_difference(settings):
    plain, means = (
        solved(SCAN, voxel_means=on, allow_negative=True, object_radius=0, **settings)
        for on in (False, True)
    )
    taps = np.array([1, 22, 1]) / 24
    expected = ndimage.convolve(plain.data[0], np.outer(taps, taps))
    inside = plain.grid.radii() < 220
    assert means.data[0, inside] == pytest.approx(expected[inside], abs=1e-7)


def test_a_cap_that_no_ray_reaches_changes_nothing():
    dim = small_scan("fan-flat", I0=100, sigma=2.0)
    assert rms_hu(*(solved(dim, prior="l1", cap=on) for on in (False, True))) < 1e-3


def test_the_refinement_needs_both():
    for name in ("cap", "voxel_means"):
        with pytest.raises(InputError, match="--no-cap, --no-voxel-means"):
            Settings(refine=True, **{name: False})


def test_lambda_alone_says_that_it_means_l1_and_its_remedy_repeats_the_run(tmp_path, caplog):
    write_scan(SCAN, tmp_path / "scan.h5")
    assert "prior tv2, lambda" in call("recon scan.h5 -o default.h5", tmp_path).stderr
    weight = json.loads((tmp_path / "default.json").read_text())["settings"]["lambda"]
    log = call(f"recon scan.h5 --lambda {weight} -o alone.h5", tmp_path).stderr
    assert "warning: --lambda without --prior chooses the paper's prior l1" in log
    assert (
        "warning"
        not in call(f"recon scan.h5 --lambda {weight} --prior tv2 -o again.h5", tmp_path).stderr
    )
    assert rms_hu(*(read_volume(tmp_path / name) for name in ("default.h5", "again.h5"))) == 0
    solved(SCAN, lambda_=weight)
    assert "prior l1" in caplog.text
