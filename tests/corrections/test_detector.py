"""The detector's range, its shaded edges, and the noise that its pixels share."""

import numpy as np
import pytest
from scipy import ndimage, stats

from mpgrecon import Geometry, Scan, read_scan
from mpgrecon.calibration.clipping import clipped_noise, unclipped
from mpgrecon.corrections import corrected
from tests.rods import (
    CENTER,
    DENSE,
    GAIN,
    OFFSET,
    SIGMA,
    Rods,
    disc,
    flaws_of,
    scanner,
    solved,
    value_of,
)


@pytest.mark.parametrize("mean", [-1.0, 0.0, 0.5, 3.0])
def test_clipped_means_are_undone(mean):
    clipped = stats.norm(mean).expect(lb=0)
    assert unclipped(np.array([clipped])) == pytest.approx(mean, abs=0.01)


@pytest.mark.parametrize("offset", [-10, 0, 25])
def test_clipped_darks_give_their_true_noise(offset):
    darks = np.random.default_rng(0).normal(offset, 20, (40, 4, 200)).round()
    assert clipped_noise(darks) is None
    assert clipped_noise(darks.clip(0)) == pytest.approx((0, 20), rel=0.03)


def test_readings_that_were_clipped_at_zero_give_the_right_level(tmp_path):
    rods = Rods(0.13, 500, scanner(rows=8), ((1, -1, 21, 1.0),)).record()
    rods.data, rods.flats, rods.darks = (
        (each - OFFSET).clip(0) for each in (rods.data, rods.flats, rods.darks)
    )
    scans = [rods.read(tmp_path, center=CENTER, censored=on) for on in (None, False)]
    right, wrong = (disc(solved(each), 1, -1, 8).mean() / 0.13 for each in scans)
    assert abs(right - 1) < 0.04 and abs(wrong - 1) > 0.06
    assert scans[0].sigma * value_of(scans[0], "gain") == pytest.approx(GAIN * SIGMA, rel=0.04)
    assert flaws_of(scans[0])["clipped readings"]["size"] == pytest.approx(
        100 * (rods.data == 0).mean(), rel=0.1
    )


@pytest.mark.parametrize("method", ["fbp", "mpg"])
def test_air_that_saturates_gets_its_level_from_the_image(tmp_path, method):
    rods = Rods(DENSE, 5e3, rods=((1, -1, 26, 1.0), (9, 5, 3, 1.0)))
    rods.beam *= 2.2
    rods.data = rods.record().data.clip(0, 16383)
    scan = rods.read(tmp_path, center=CENTER)
    assert disc(solved(scan, method), -5, -3, 9).mean() == pytest.approx(DENSE, rel=0.04)


@pytest.mark.parametrize("flats", [True, False])
def test_a_slits_shadow_gets_no_weight_and_does_not_move_the_centre(tmp_path, flats):
    geometry = Geometry(np.arange(120) * 3.0, 2, 200, center_column=94.2)
    rods = Rods(0.01, 1e4, geometry, ((4, -2, 50, 1.0), (20, 8, 6, 1.0)))
    shade = ndimage.gaussian_filter1d(np.r_[[0.05] * 18, [1] * 172, [0.05] * 10], 1.5)
    rods.beam *= shade
    rods.record()
    rods.flats = rods.flats if flats else None
    scan = read_scan(rods.save(tmp_path / "scan.h5"))
    masked = np.isnan(scan.counts).all(axis=(0, 1))
    assert masked[shade < 0.97].all() and masked.sum() < 40
    assert scan.geometry.center_column == pytest.approx(94.2, abs=0.2)
    assert not np.isnan(read_scan(tmp_path / "scan.h5", dark_edges=False).counts).all(axis=0).any()


def test_a_dense_tube_at_the_edges_is_no_slit(tmp_path):
    geometry = Geometry(np.arange(90) * 2.0, 2, 200)
    rods = Rods(0.03, 1e4, geometry, ((0, 0, 106, 1.0), (0, 0, 96, -1.0))).record()
    assert "dark edges" not in flaws_of(rods.read(tmp_path, center=99.5))


def test_air_beside_negative_contrast_is_no_slit(tmp_path):
    geometry = Geometry(np.arange(90) * 2.0, 2, 200)
    rods = Rods(0.03, 1e4, geometry, ((55, 0, 30, -1.0),)).record()
    assert "dark edges" not in flaws_of(rods.read(tmp_path, center=99.5))


@pytest.mark.parametrize("blur", [0.0, 0.6, 1.2])
def test_noise_that_neighbours_share_is_measured(blur):
    geometry, random = Geometry(np.arange(300) * 0.6, 1, 256), np.random.default_rng(0)
    mean = 1e3 * np.exp(-Rods(0.01, geometry=geometry, rods=((4, -2, 100, 1.0),)).integrals)
    kernel = ndimage.gaussian_filter1d(np.eye(1, 21, 10)[0], blur + 1e-3)
    kernel /= np.linalg.norm(kernel)
    noise = ndimage.convolve1d(random.normal(size=mean.shape), kernel) * np.sqrt(mean)
    excess = corrected(Scan(mean + noise, geometry, 1e3)).model.excess
    expected = [np.sum(np.convolve(kernel, np.ones(n)) ** 2) / n for n in (1, 4, 16)]
    assert excess == pytest.approx(expected, rel=0.12) if blur else excess is None


def test_noise_that_neighbours_share_is_no_flicker():
    geometry, random = Geometry(np.arange(600) * 0.3, 1, 256), np.random.default_rng(0)
    mean = 1e3 * np.exp(-Rods(0.01, geometry=geometry, rods=((4, -2, 70, 1.0),)).integrals)
    white = random.normal(size=(2, *mean.shape))
    # As a scintillator's glare does, which reaches far past the neighbours.
    noise = white[0] + 6 * ndimage.gaussian_filter1d(white[1], 8)
    scan = Scan(mean + noise * np.sqrt(mean), geometry, 1e3)
    assert len(corrected(scan).I0) == 1


def test_detail_is_not_taken_for_noise(tmp_path):
    grains = [(x, y, 1.0, 3.0) for x, y in np.random.default_rng(0).uniform(-18, 18, (60, 2))]
    rods = Rods(DENSE, 1e6, scanner(rows=8), grains).record()
    assert "excess noise" not in flaws_of(rods.read(tmp_path, center=CENTER))


def test_small_zingers_beside_edges_are_found_in_the_residuals(tmp_path):
    rods = Rods(DENSE, 1e4, scanner(rows=2)).record()
    views = np.arange(5, 115, 6)
    rods.data[views[:4], 1, 5] += 1e5
    # A wide, mild spot on the steep flank of the shadow
    columns = np.array([(rods.integrals[view, 0] > 0.5).argmax() for view in views])[:, None] + [
        0,
        1,
        2,
    ]
    hit = views[:, None], 0, columns
    rods.data[hit] += 14 * GAIN * np.sqrt(rods.data[hit] / GAIN)
    masked = np.isnan(rods.read(tmp_path, center=CENTER).counts)
    assert masked[hit].mean() > 0.8
    assert masked.sum() == masked[hit].sum() + 4
