"""Faulty pixels go into I0. Matter that is centred on the axis does not."""

import numpy as np
import pytest

from mpgrecon import read_scan
from tests.rods import BODY, CENTER, DENSE, FAINT, Rods, scanner


@pytest.mark.parametrize("kind", ["parallel", "cone", "helical"])
def test_steady_and_passing_rings(tmp_path, kind):
    rods = Rods(FAINT, 1e6, scanner(kind))
    rods.beam[:, :, 4] *= 1.03
    rods.beam[:, 2, 18] *= 0.96
    rods.beam[:, :, 38:40] *= 1.05
    rods.beam[30:75, :, 25] *= 0.97
    rods.beam[80:, 1, 46] *= 1.04
    rods.beam[:20, 3, 60] *= 1.04
    rods.beam[90:, 3, 60] *= 1.04
    scan, plain = (rods.record().read(tmp_path, rings=on) for on in (None, False))
    assert np.abs(rods.beam_error(scan)).max() < 0.004 < 0.04 < np.abs(rods.beam_error(plain)).max()
    assert np.array_equal(scan.counts, plain.counts)


def test_a_column_too_faint_for_any_one_row(tmp_path):
    rods = Rods(FAINT, 1e3, scanner(rows=16))
    rods.beam[..., 20] *= 1.02
    assert abs(rods.beam_error(rods.record().read(tmp_path))[..., 20].mean()) < 0.007


MATTER = {
    "dense wire": (BODY[0], (0, 0, 1.5, 10.0)),
    "thin wire": (BODY[0], (0, 0, 0.4, 10.0)),
    "wire beside the axis": (BODY[0], (0.7, 0.4, 0.6, 10.0)),
    "wire alone": ((0, 0, 0.7, 10.0),),
    "pore": (BODY[0], (0, 0, 1, -1.0)),
    "grain": (BODY[0], (4, 2, 0.5, 10.0)),
    "capillary": ((0, 0, 20, 2.0), (0, 0, 19, -2.0)),
    "thin capillary": ((0, 0, 14.4, 4.0), (0, 0, 14, -4.0)),
    "capillary off centre": ((0.4, 0.2, 12.6, 2.0), (0.4, 0.2, 11.6, -2.0)),
}


@pytest.mark.parametrize("name", MATTER)
@pytest.mark.parametrize(
    ("kind", "rows", "level", "I0"),
    [("parallel", 2, DENSE, 1e4), ("parallel", 16, FAINT, 1e6), ("cone", 8, FAINT, 1e4)],
)
def test_matter_is_never_taken_for_a_ring(tmp_path, name, kind, rows, level, I0):
    rods = Rods(level, I0, scanner(kind, rows=rows), MATTER[name]).record()
    error = rods.beam_error(rods.read(tmp_path, center=CENTER)).mean(axis=(0, 1))
    assert np.abs(error).max() < 5 / np.sqrt(20 * I0 * rows)  # the flats' own noise


def test_the_axis_is_followed_along_a_rolled_detector(tmp_path):
    rods = Rods(FAINT, 1e6, scanner(rows=40, roll=5), (*BODY, (0, 0, 0.5, 10.0))).record()
    assert np.abs(rods.beam_error(rods.read(tmp_path))).max() < 0.002


def test_no_flats_means_no_ring_correction_and_a_gain_from_the_air(real_data):
    found = read_scan(real_data / "walnut_cone.h5", rows=(96, 160)).provenance["found"]
    assert found["counts"]["ring_corrected_pixels"] == 0
    assert "rings" not in [flaw["cause"] for flaw in found["flaws"]]
    # Air of 23,750 units scatters by 0.28% from view to view.
    assert found["values"]["gain"]["value"] == pytest.approx(23750 * 0.0028**2, rel=0.15)
