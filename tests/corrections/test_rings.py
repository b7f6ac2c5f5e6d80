"""Faulty pixels go into I0. Matter that is centred on the axis does not."""

import numpy as np
import pytest

from mpgrecon import Geometry, Grid, Scan, read_scan
from mpgrecon.corrections import corrected
from mpgrecon.corrections.polar import HARMONICS, PolarImage, sectors_of
from mpgrecon.simulation import flawed_exposure
from tests.rods import (
    BODY,
    CENTER,
    DENSE,
    FAINT,
    GAIN,
    OFFSET,
    Rods,
    flaws_of,
    line_integrals,
    scanner,
    value_of,
)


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


def test_a_helix_tells_a_pixel_on_the_axis_from_a_wire(tmp_path):
    rods = Rods(FAINT, 1e6, scanner("helical"))
    rods.beam[:, 1, round(CENTER)] *= 0.96
    assert np.abs(rods.beam_error(rods.record().read(tmp_path, center=CENTER))).max() < 0.004


@pytest.mark.parametrize("column", [41, 47, 53])
def test_two_faults_that_face_each_other_are_no_tube(column):
    geometry = Geometry(
        np.arange(192) * 180 / 192, 8, 128, "parallel", 4.2, 4.2, center_column=63.8
    )
    torso = flawed_exposure(geometry, Grid((8, 128, 128), (4.2,) * 3), "torso", {}).scaled(0.02)
    beam = np.where(np.isin(np.arange(128), [column, 128 - column]), 1.03e6, 1e6)
    counts = np.random.default_rng(0).poisson(beam * np.exp(-torso.integrals))
    assert np.abs(corrected(Scan(counts, geometry, 1e6, 5)).I0 / beam - 1).max() < 0.004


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
    [
        ("parallel", 2, DENSE, 1e4),
        ("parallel", 16, FAINT, 1e6),
        ("cone", 8, FAINT, 1e4),
        ("helical", 8, FAINT, 1e6),
    ],
)
def test_matter_is_never_taken_for_a_ring(tmp_path, name, kind, rows, level, I0):
    rods = Rods(level, I0, scanner(kind, rows=rows), MATTER[name]).record()
    error = rods.beam_error(rods.read(tmp_path, center=CENTER)).mean(axis=(0, 1))
    assert np.abs(error).max() < 5 / np.sqrt(20 * I0 * rows)  # the flats' own noise


def test_the_axis_is_followed_along_a_rolled_detector(tmp_path):
    rods = Rods(FAINT, 1e6, scanner(rows=40, roll=5), (*BODY, (0, 0, 0.5, 10.0))).record()
    assert np.abs(rods.beam_error(rods.read(tmp_path))).max() < 0.002


def test_no_flats_means_a_gain_from_the_air(real_data):
    found = read_scan(real_data / "walnut_cone.h5", rows=(120, 136), align=False).provenance[
        "found"
    ]
    # Air of 23,750 units scatters by 0.28% from view to view.
    assert found["values"]["gain"]["value"] == pytest.approx(23750 * 0.0028**2, rel=0.15)


@pytest.mark.parametrize("seed", range(6))
def test_the_polar_image_of_a_smooth_object_has_its_line_integrals(seed):
    random, kind = np.random.default_rng(seed), ("parallel", "cone")[seed % 2]
    geometry = scanner(kind, views=200, rows=1, center_column=random.uniform(12, 52))
    geometry = geometry.replaced(angles=np.arange(200) * 1.8 + random.uniform(0, 360))
    plane = geometry.replaced(angles=sectors_of(geometry, np.ones(200))[0], source_z=None)
    polar, place = PolarImage(plane), complex(*random.uniform(-6, 6, 2))
    points = polar.radii * np.exp(1j * np.pi * np.arange(2 * HARMONICS) / HARMONICS)[:, None, None]
    image = np.exp(-(np.abs(points - place) ** 2) / 50)
    turn = np.exp(-1j * (np.radians(plane.angles)[:, None, None] + plane.fan_angles()))
    exact = np.sqrt(50 * np.pi) * np.exp(
        -((plane.axis_distances() - (place * turn).real) ** 2) / 50
    )
    assert np.abs(polar.project(image) - exact).max() < 0.02 * exact.max()
    solved = polar.improved(np.zeros(1), exact.astype(np.float32))
    assert np.sqrt(np.mean((solved - image) ** 2)) < 0.05


def fine_error(rods, scan):
    """The RMS of what I0 and the dark leave in the mean line integrals, from column to column."""
    passed = np.nanmean(scan.counts / (scan.I0 * np.exp(-rods.integrals)), axis=0)
    return np.diff(np.log(passed)).std() / np.sqrt(2)


def wide(level, I0, columns=200, center=99.5, arc=180):
    geometry = Geometry(np.arange(180) * arc / 180, 4, columns, center_column=center)
    return Rods(level, I0, geometry, ((5, -3, 80, 1.0), (30, 20, 9, 1.0), (-20, -35, 14, -0.5)))


@pytest.mark.parametrize("detector", [(200, 99.5, 180), (120, 19.5, 360), (120, 99.2, 360)])
def test_every_pixels_gain_is_found_with_no_flats(detector):
    rods = wide(0.01, 1e5, *detector)
    rods.beam *= np.random.default_rng(0).normal(1, 0.01, rods.geometry.shape[1:])
    scan = Scan((rods.record().data - OFFSET) / GAIN, rods.geometry, 1e5, 5)
    assert fine_error(rods, corrected(scan)) < 0.002 < 0.009 < fine_error(rods, scan)


def test_rings_that_grow_with_the_thickness(tmp_path):
    rods = wide(0.015, 1e5)
    true, scales = rods.integrals.copy(), np.random.default_rng(0).normal(1, 0.015, 200)
    rods.integrals *= scales
    scan = rods.record().read(tmp_path, center=99.5)
    plain, rods.integrals = rods.read(tmp_path, center=99.5, rings=False), true
    assert fine_error(rods, scan) < fine_error(rods, plain) / 4
    assert flaws_of(scan)["pixel scales"]["size"] == pytest.approx(1.3, abs=0.3)
    assert "pixel scales" not in flaws_of(rods.read(tmp_path, center=99.5, pixel_scales=False))


@pytest.mark.parametrize("pattern", [0.0, 10.0])
def test_the_noise_of_a_few_darks_leaves_no_rings(tmp_path, pattern):
    rods = wide(0.028, 1e3).record()
    offsets = GAIN * np.random.default_rng(0).normal(0, pattern, (4, 200))
    rods.data, rods.flats, rods.darks = (
        rods.data + offsets,
        rods.flats + offsets,
        rods.darks[:3] + offsets,
    )
    errors = []
    for on in (None, False):
        scan = rods.read(tmp_path, center=99.5, pixel_offsets=on)
        left = scan.counts * value_of(scan, "gain") / GAIN - rods.beam * np.exp(-rods.integrals)
        errors.append(left.mean(axis=0)[:, 70:130].std())
    assert errors[1] == pytest.approx(5 / np.sqrt(3), rel=0.2)
    assert errors[0] < 0.45 * errors[1]


def test_concentric_layers_are_kept():
    geometry = Geometry(np.arange(180.0), 2, 200, center_column=99.3)
    shells = [(0, 0, radius, (-1) ** k) for k, radius in enumerate(np.arange(90, 10, -3.3))]
    mean = 1e5 * np.exp(-line_integrals(geometry, shells, 0.01))
    scan = corrected(Scan(np.random.default_rng(0).poisson(mean), geometry, 1e5))
    assert np.abs(scan.I0 / 1e5 - 1).max() < 0.003  # each layer shades its rays by 0.2
