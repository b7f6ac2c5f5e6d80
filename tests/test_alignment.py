"""Scans whose views are off their places, from exact line integrals."""

import json
from dataclasses import replace

import numpy as np
import pytest

from mpgrecon import Geometry, Scan, read_scan, read_volume, reconstruct, write_scan
from mpgrecon.alignment.levels import MOST_VALUES, VALUE_BYTES, levels
from mpgrecon.alignment.residuals import Steps
from mpgrecon.alignment.tracks import fit_track
from mpgrecon.reconstruction.mounting import find_mounting
from mpgrecon.report.fit import verdicts
from tests import ellipsoids, tables
from tests.jobs.test_memory import cylinder_scan
from tests.support import call, slow

VIEWS, COLUMNS, ROWS, MU = 120, 96, 12, 0.02
SHARE = np.linspace(0, 1, VIEWS)
BODY = [(MU, (2, -1, 0), (36, 30, 60))]
BODY += [
    (
        0.8 * MU * (-1) ** k,
        (1.9 * k * np.cos(2.4 * k), 1.6 * k * np.sin(2.4 * k), k % 5 * 2 - 4),
        (4, 4, 3),
    )
    for k in range(3, 15)
]
CONE = {"beam": "cone", "source_to_axis": 200, "source_to_detector": 400}
CONE |= {"column_pitch": 2, "row_pitch": 2}
GEOMETRIES = {
    "parallel": Geometry(np.arange(VIEWS) * 1.5, ROWS, COLUMNS),
    "fan": Geometry(np.arange(VIEWS) * 3.0, 1, COLUMNS, **CONE),
    "cone": Geometry(np.arange(VIEWS) * 3.0, ROWS, COLUMNS, **CONE),
    "helix": Geometry(np.arange(VIEWS) * 5.0, ROWS, COLUMNS, source_z=10 * SHARE - 5, **CONE),
}


def jitter(size, seed=0):
    return np.random.default_rng(seed).normal(0, size, VIEWS)


def scan_of(geometry, across=0.0, up=0.0, degrees=0.0):
    """It states the geometry, and was taken with the detector shifted by so many pixels."""
    shifts = np.column_stack([across + 0 * SHARE, up + 0 * SHARE]) * geometry.column_pitch
    real = geometry.replaced(detector_shifts=shifts, angles=geometry.angles + degrees)
    mean = 1e5 * np.exp(-ellipsoids.line_integrals(real, BODY))
    return Scan(np.random.default_rng(1).poisson(mean), geometry, 1e5, mu_water=MU)


def miss(found, geometry, across):
    """Of the columns that the axis projects to, RMS, beside a move of the whole object."""
    shifts = found.offsets.along_columns / found.column_pitch
    error = shifts - found.center_column + geometry.center_column - across
    waves = np.column_stack([f(np.radians(geometry.angles)) for f in (np.cos, np.sin)])
    return np.sqrt(np.mean((error - waves @ np.linalg.lstsq(waves, error)[0]) ** 2))


@pytest.mark.parametrize("kind", GEOMETRIES)
@pytest.mark.parametrize(
    "across", [jitter(1.5), slow(3 * SHARE**2 + 2 * (SHARE > 0.6) - 2)], ids=["jitter", "slip"]
)
def test_each_views_shift_is_found_even_for_fbp(kind, across):
    geometry = GEOMETRIES[kind]
    model = reconstruct(scan_of(geometry, across), "fbp").model
    assert miss(model.geometry, geometry, across) < 0.15
    assert not model.pose[1:].any()


@pytest.mark.parametrize("kind", GEOMETRIES)
def test_a_still_scan_is_left_alone_even_if_it_is_searched(kind, tmp_path):
    write_scan(scan_of(GEOMETRIES[kind]), tmp_path / "scan.h5")
    found = read_scan(tmp_path / "scan.h5", align=True).geometry
    assert not found.has_offsets and np.allclose(found.angles, GEOMETRIES[kind].angles)


def test_a_round_object_is_not_turned_to_suit_the_voxels(tmp_path):
    cylinder_scan(tmp_path / "scan.h5", 96, 8, 224)
    assert read_scan(tmp_path / "scan.h5", align=True).model.pose is None


def test_shifts_along_the_axis_and_wrong_angles_are_found():
    geometry, up, degrees = GEOMETRIES["cone"], jitter(0.7), jitter(1.0, 2)
    found = reconstruct(scan_of(geometry, up=up), "fbp").model.geometry
    assert np.std(found.offsets.along_rows / 2 - up) < 0.1
    found = reconstruct(scan_of(geometry, degrees=degrees), "fbp").model.geometry
    left = np.radians(np.std(found.angles - geometry.angles - degrees))
    assert 27 * left < 0.2  # pixels, at the outermost grain


def test_the_job_reports_plots_and_saves_what_it_found(tmp_path):
    geometry, across = GEOMETRIES["fan"], jitter(1.5)
    write_scan(scan_of(geometry, across), tmp_path / "scan.h5")
    call("recon scan.h5 -o found.h5", tmp_path)
    call("recon scan.h5 -o stated.h5 --no-align", tmp_path)
    found, stated = (
        json.loads((tmp_path / f"{n}.json").read_text())["fit"] for n in ("found", "stated")
    )
    assert (found["verdict"], stated["verdict"]) == ("good", "poor") and "motion" not in stated
    assert np.std([line["across"] for line in found["motion"]] - across) < 0.2
    volume = read_volume(tmp_path / "found.h5")
    assert "fitted motion" in verdicts([("a", volume.provenance["fit"])])
    assert "fitted motion" not in verdicts([("a", found | {"motion": [{"view": "<b>"}]})])

    (tmp_path / "fitted.toml").write_text(call("info scan.h5 --format toml", tmp_path).stdout)
    again = read_scan(tmp_path / "scan.h5", geometry=tmp_path / "fitted.toml")
    assert miss(again.geometry, geometry, across) < 0.15 and again.model.pose is None


def tall_scan(real, stated):
    """Of grains at many heights, which show a lean."""
    body = [BODY[0], *((mu, (x, y, 3 * z), radii) for mu, (x, y, z), radii in BODY[1:])]
    mean = 1e5 * np.exp(-tables.line_integrals(real.vectors, *real.shape[1:], body, real.is_cone))
    return Scan(np.random.default_rng(1).poisson(mean), stated, 1e5, mu_water=MU)


@pytest.mark.parametrize(
    ("beam", "name", "value", "within"),
    [
        ("parallel", "tilt", 2.0, 0.1),
        ("parallel", "tilt", -15.0, 0.2),
        ("cone", "center_row", 25.5, 1.0),
        ("cone", "yaw", 3.0, 0.3),
    ],
)
def test_what_all_views_share_is_found_unasked(beam, name, value, within):
    stated = Geometry(np.arange(72) * 5.0, 40, COLUMNS, **CONE if beam == "cone" else {})
    model = reconstruct(tall_scan(stated.replaced(**{name: value}), stated), "fbp").model
    for term in ("center_row", "tilt", "yaw"):
        expected = pytest.approx(value, abs=within) if term == name else getattr(stated, term)
        assert getattr(model.geometry, term) == expected
    assert model.geometry.middle_z == pytest.approx(0, abs=0.01) and model.pose is None


def moving_sample():
    """The geometry that is stated, and that which the sample sees."""
    stated = Geometry(np.arange(VIEWS) * 3.0, 16, COLUMNS, **CONE)
    moves = np.column_stack([7 * SHARE, 6.0 * (SHARE > 0.5), 0 * SHARE])
    vectors = stated.vectors
    vectors[:, :6] -= np.tile(moves - moves.mean(axis=0), 2)
    return stated, Geometry.from_vectors(vectors, 16, COLUMNS)


@pytest.mark.slow
def test_no_tilt_is_made_up_to_ease_what_a_motion_contradicts():
    stated, real = moving_sample()
    scan = tall_scan(real, stated)
    terms = dict.fromkeys(("roll", "center_row", "tilt", "yaw"), False)
    assert find_mounting(lambda views, rows: scan[views], stated, terms, [], False) is stated


@pytest.mark.slow
def test_a_sample_that_moves_in_a_cone_is_followed_and_saved(tmp_path):
    stated, real = moving_sample()
    write_scan(tall_scan(real, stated), tmp_path / "scan.h5")
    text = call("info scan.h5 --align --format toml", tmp_path).stdout
    (tmp_path / "fitted.toml").write_text(text)
    found = read_scan(tmp_path / "scan.h5", geometry=tmp_path / "fitted.toml", align=False).geometry
    grains = np.array([centre for _, centre, _ in BODY[-4:]])
    error = np.subtract(*(each.table.shadows(grains)[:2] for each in (found, real)))
    # No shift of the detector can remove how the grains move against each other.
    moves = np.subtract(*(each.table.shadows(grains)[:2] for each in (stated, real)))
    parallax = (moves - moves.mean(axis=2, keepdims=True)).std()
    assert (error - error.mean(axis=2, keepdims=True)).std() < parallax / 2
    assert error.std() < 0.15  # pixels


def test_a_stated_centre_is_kept_if_nothing_moves(tmp_path):
    scan = scan_of(GEOMETRIES["fan"])
    write_scan(replace(scan, geometry=scan.geometry.replaced(center_column=49)), tmp_path / "s.h5")
    assert read_scan(tmp_path / "s.h5", align=True).geometry.center_column == 49


def test_a_track_finds_its_slip_and_averages_the_noise():
    truth, random = np.sin(3 * SHARE) + 2 * (np.arange(VIEWS) >= 70), np.random.default_rng(0)
    track = fit_track(
        0 * truth, Steps(truth + random.normal(0, 0.2, (2, VIEWS)), np.ones((2, VIEWS)))
    )
    assert track.slips == [70] and not track.jitter.any()
    assert np.std(track.drift - truth) < 0.2 / np.sqrt(2) / 2


def test_a_track_shrinks_jitter_as_wieners_filter_does():
    random = np.random.default_rng(0)
    truth = random.normal(0, 1, 4000)
    steps = Steps(truth + random.normal(0, np.sqrt(2), (2, 4000)), np.ones((2, 4000)))
    track = fit_track(0 * truth, steps)
    assert np.polyfit(steps.step, track.drift + track.jitter, 1)[0] == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize("seed", range(20))
def test_levels_lie_on_the_detector_and_within_their_memory(seed):
    random = np.random.default_rng(seed)
    views, rows, columns = (int(2 ** random.uniform(*ends)) for ends in ((5, 12), (0, 11), (5, 12)))
    geometry, memory = (
        Geometry(np.arange(views) * 180 / views, rows, columns),
        2 ** random.uniform(24, 32),
    )
    for tall, wide in levels(geometry, memory):
        assert tall[0] >= 0 and tall[-1] + tall.step <= rows and wide[-1] + wide.step <= columns
        values = len(tall) * len(wide) * max(len(wide), views / 2)
        assert values <= min(MOST_VALUES, memory / VALUE_BYTES)
