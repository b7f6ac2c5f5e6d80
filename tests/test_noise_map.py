"""The noise map, against the spread of many reconstructions of one object."""

import json
from dataclasses import replace
from functools import cache

import nibabel
import numpy as np
import pytest
from scipy import ndimage

from mpgrecon import read_scan, read_volume, reconstruct, write_scan
from mpgrecon.fitting import corrected
from mpgrecon.model import noise_kept
from mpgrecon.simulation import expose
from tests.jobs.test_memory import in_slabs
from tests.support import call, geometry_of, run, small_scan


@cache
def exposure(kind):
    return expose(geometry_of(kind, 60, 6, 56))


def spread_and_map(scans, **options):
    options |= {"corrections": False, "threads": 1}
    spread = np.std([reconstruct(scan, **options).data for scan in scans], axis=0, ddof=1)
    body = (scans[0].truth.data > 0.002) & (spread > 0)
    return spread[body], reconstruct(scans[0], noise_map=True, **options).noise[body]


@pytest.mark.parametrize(
    ("kind", "I0", "options"),
    [
        ("parallel", 3e4, {}),
        ("cone-flat", 3e4, {"method": "pwls", "prior": "huber"}),
        ("parallel", 1e6, {"method": "fbp"}),
        ("parallel", 2e3, {"method": "fbp", "filter": "hann"}),  # whose rays starve
    ],
)
def test_the_map_has_the_size_and_the_pattern_of_the_true_spread(kind, I0, options):
    # With few draws, chance decides which of FBP's nearly even spreads count as high or low.
    draws = 72 if options.get("method") == "fbp" else 24
    scans = [exposure(kind).scan(I0, 20, seed) for seed in range(draws)]
    spread, found = spread_and_map(scans, **options)
    assert np.median(found / spread) == pytest.approx(1, abs=0.15)
    low, high = spread < np.quantile(spread, 0.2), spread > np.quantile(spread, 0.8)
    assert found[high].mean() > 1.3 * found[low].mean()


def test_noise_that_neighbours_share_is_drawn_as_such():
    clean = exposure("parallel").scan(1e5, 0, 0)
    mean, random = 1e5 * np.exp(-exposure("parallel").integrals), np.random.default_rng(0)
    taps = np.array([0.3, 1, 0.3]) / np.sqrt(1.18)
    model = replace(corrected(clean).model, excess=np.array([1, 3, (taps.sum() ** 2) ** 2]))

    def blurred():
        noise = ndimage.convolve(
            random.normal(size=mean.shape), np.outer(taps, taps)[None], mode="wrap"
        )
        return replace(clean, counts=mean + noise * np.sqrt(mean), model=model)

    spread, found = spread_and_map([blurred() for _ in range(24)], method="fbp", filter="hann")
    assert np.median(found / spread) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("options", [{}, {"method": "fbp"}, {"solver": "paper", "iterations": 3}])
def test_the_volume_and_the_scan_are_as_without_a_map(options):
    scan = small_scan("fan-flat")
    counts, volume = scan.counts.copy(), reconstruct(scan, noise_map=True, **options)
    assert np.array_equal(volume.data, reconstruct(scan, **options).data)
    assert np.array_equal(scan.counts, counts) and volume.noise.min() >= 0 < volume.noise.max()


def test_the_map_is_a_protected_file_in_the_volumes_format_and_in_hu_where_that_is(tmp_path):
    write_scan(scan := small_scan("fan-flat"), tmp_path / "scan.h5")
    assert call("recon scan.h5 --noise-map -o v.nii", tmp_path).stdout == "v.nii\n"
    assert json.loads((tmp_path / "v.json").read_text())["noise_map"] == "v_noise.nii"
    call("recon scan.h5 --noise-map -o w.h5", tmp_path)
    noise = read_volume(tmp_path / "w_noise.h5").data
    in_hu = nibabel.load(tmp_path / "v_noise.nii").get_fdata().T
    assert in_hu == pytest.approx(noise * 1000 / scan.mu_water, abs=0.01)
    assert read_volume(tmp_path / "v_noise.nii").data == pytest.approx(noise, abs=1e-7)
    (tmp_path / "u_noise.h5").write_text("mine")
    assert (
        "u_noise.h5 exists" in call("recon scan.h5 --noise-map -o u.h5", tmp_path, status=1).stderr
    )
    assert (
        "one strength"
        in call("recon scan.h5 --noise-map --strength 1,2", tmp_path, status=2).stderr
    )


def test_slabs_give_the_map_of_a_whole_run(tmp_path):
    write_scan(small_scan("parallel", I0=1e5, rows=12), tmp_path / "scan.h5")
    call("recon scan.h5 --noise-map -o whole.h5", tmp_path)
    run("recon scan.h5 --noise-map -o cut.zarr", tmp_path, prelude=in_slabs(2))
    body = read_volume(tmp_path / "whole.h5").data > 0.01
    whole, cut = (
        read_volume(tmp_path / name).data for name in ("whole_noise.h5", "cut_noise.zarr")
    )
    assert json.loads((tmp_path / "cut.json").read_text())["slabs"] == 2
    for half in (slice(6), slice(6, None)):
        assert np.median(cut[half][body[half]] / whole[half][body[half]]) == pytest.approx(
            1, abs=0.15
        )


def test_the_noise_is_filtered_like_the_readings_of_a_phase_retrieval(tmp_path):
    def retrieved(seed):
        write_scan(faint.scan(1e4, 20, seed), tmp_path / "scan.h5")
        return read_scan(tmp_path / "scan.h5", paganin=1000, energy=20, distance=2e7, **plain)

    faint, plain = exposure("parallel").scaled(0.11), {"rings": False, "align": False}
    scans = list(map(retrieved, range(12)))
    spread, found = spread_and_map(scans, method="fbp")
    assert noise_kept(scans[0].model) < 0.2
    assert np.median(found / spread) == pytest.approx(1, abs=0.15)
