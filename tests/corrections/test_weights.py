"""Outliers and lost frames get no weight, and nothing else loses any."""

import numpy as np
import pytest
from scipy.stats import norm

from mpgrecon import Scan
from mpgrecon.calibration.flat_frames import dark_variance, zingers_in
from mpgrecon.calibration.outliers import Rule
from tests.rods import (
    BODY,
    CENTER,
    DENSE,
    FAINT,
    GAIN,
    OFFSET,
    Rods,
    disc,
    flaws_of,
    scanner,
    solved,
    value_of,
)
from tests.support import slow

KINDS = ("parallel", "cone", "helical")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("level", "I0"), [(DENSE, 1e3), (FAINT, 1e6)])
def test_zingers_of_any_size_are_masked_and_no_other_reading_changes(tmp_path, kind, level, I0):
    rods = Rods(level, I0, scanner(kind)).record()
    clean, hit = rods.read(tmp_path), np.zeros(rods.data.shape, bool)
    for view, row, columns, size in [
        (0, 0, 30, 1e4), (17, 1, slice(24, 26), 3), (18, 3, 3, 0.5),
        (60, 2, 36, 0.3), (-1, 2, 63, 1),
    ]:  # fmt: skip
        rods.data[view, row, columns] += GAIN * I0 * size
        hit[view, row, columns] = True
    scan = rods.read(tmp_path)
    assert np.array_equal(np.isnan(scan.counts), hit)
    assert np.array_equal(scan.counts[~hit], clean.counts[~hit])
    assert flaws_of(scan)["outliers"]["size"] == hit.sum()
    assert not np.isnan(rods.read(tmp_path, outliers=False).counts).any()


def test_zingers_in_flats_move_neither_I0_nor_the_gain(tmp_path):
    rods = Rods().record()
    rods.flats[[2, 5, 5, 11], [0, 1, 3, 2], [9, 30, 31, 50]] += [2e3, 1e5, 3e7, 4e4]
    scan = rods.read(tmp_path, rings=False)
    assert flaws_of(scan)["zingers in the flats"]["size"] == 4
    assert np.abs(rods.beam_error(scan)).max() < 5 / np.sqrt(20 * rods.I0)
    assert value_of(scan, "gain") == pytest.approx(GAIN, rel=0.07)


def test_zero_and_negative_readings_at_low_dose_keep_their_weight(tmp_path):
    scan = Rods(level=0.15, I0=300).record().read(tmp_path)
    assert (scan.counts <= 0).mean() > 0.1
    assert not np.isnan(scan.counts).any()


def test_a_thin_wire_that_moves_fast_is_no_outlier(tmp_path):
    wires = ((25, 3, 0.4, 60.0), (0, 0, 20, 1.0), (-14, 9, 0.6, -1.0))
    scan = Rods(I0=1e6, geometry=scanner(views=40), rods=wires).record().read(tmp_path)
    assert not np.isnan(scan.counts).any()


def test_a_mild_bump_is_an_outlier_only_if_it_has_a_sharp_side(tmp_path):
    rods = Rods(I0=1e6, geometry=scanner(rows=5), rods=BODY[:1]).record()
    rods.data[40, 1:4, 31:34] *= 1 + 0.06 * np.outer([0.5, 1, 0.5], [0.5, 1, 0.5])
    rods.data[80, 2, 32] *= 1.06
    assert np.argwhere(np.isnan(rods.read(tmp_path).counts)).tolist() == [[80, 2, 32]]


def test_a_scan_in_memory_is_corrected_too():
    rods = Rods(I0=1e3, geometry=scanner(rows=1), rods=BODY[:1])
    counts = np.random.default_rng(0).poisson(1e3 * np.exp(-rods.integrals)).astype(np.float32)
    counts[50, 0, 28] = 2e4
    scan = Scan(counts, rods.geometry, 1e3)
    volumes = [solved(scan, corrections=on, iterations=40, tol=0) for on in (True, False)]
    darkest = [np.sort(disc(volume, 1, -1, 19))[0, 0] for volume in volumes]
    assert darkest[0] > 0.8 * DENSE > darkest[1]
    assert scan.counts[50, 0, 28] == 2e4


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("level", [DENSE, slow(FAINT)])
def test_lost_frames_are_counted_and_do_not_move_the_centre(tmp_path, kind, level):
    rods = Rods(level, 1e5, scanner(kind))
    rods.beam[[0, 1, 40]] = 0
    rods.beam[60:63] *= 0.03
    rods.beam[75, :, :20] *= 0.05
    rods.lamp[[0, 7]] = 0
    rods.record().data[-5:] = 0
    scan, views = rods.read(tmp_path), rods.geometry.views
    lost = np.flatnonzero(np.isnan(scan.counts).all(axis=(1, 2)))
    assert lost.tolist() == [0, 1, 40, 60, 61, 62, 75, *range(views - 5, views)]
    counts = scan.provenance["found"]["counts"]
    assert (counts["lost_views"], counts["unlit_flats"]) == (12, 2)
    assert scan.geometry.center_column == pytest.approx(CENTER, abs=0.25)
    for method in ("fbp", "mpg") if level == DENSE else ():
        found = disc(solved(scan, method), -5, 8, 5)
        assert found[len(found) // 2].mean() == pytest.approx(level, rel=0.03)
    assert not np.isnan(rods.read(tmp_path, lost_frames=False, outliers=False).counts).any()


def test_open_beam_frames_among_the_views_are_the_lost_ones(tmp_path):
    rods = Rods()
    rods.integrals[50:53] = 0
    scan = rods.record().read(tmp_path)
    assert np.flatnonzero(np.isnan(scan.counts[:, 0, 30])).tolist() == [50, 51, 52]


def test_a_dense_plate_seen_edge_on_is_no_lost_frame(tmp_path):
    plate = tuple((0, y, 2.5, 20.0) for y in range(-24, 25, 2))
    rods = Rods(geometry=scanner(views=36), rods=plate).record()
    assert rods.data.min() < OFFSET
    assert "lost frames" not in flaws_of(rods.read(tmp_path, center=CENTER))


@pytest.mark.parametrize(("offset", "spread"), [(0, 3500), (0, 3), (500, 40)])
def test_only_a_real_zinger_is_found_in_gaussian_darks(offset, spread):
    darks = np.random.default_rng(0).normal(offset, spread, (100, 1, 900)).round()
    darks[3, 0, 5] += 12 * spread
    found = zingers_in(darks, least=dark_variance(darks, 1.0))
    assert np.argwhere(found).tolist() == [[3, 0, 5]]


@pytest.mark.parametrize("readings", [1e5, 5.6e7, 1e10])
def test_noise_makes_no_outlier_in_a_scan_of_any_size(readings):
    assert readings * norm.sf(Rule.of(readings).least) <= 2e-3
    assert Rule.of(readings).least < 7.5
