"""Tables of vectors: to and from a geometry, in files, and through a whole run."""

import json
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import tifffile

from mpgrecon import Geometry, Grid, Scan, read_scan, read_volume, reconstruct, write_scan
from mpgrecon.errors import InputError
from mpgrecon.io.vector_files import read_vectors
from tests import ellipsoids, tables
from tests.support import KINDS, ROOT, call, geometry_of, with_offsets

MU, ROWS, COLUMNS = 0.02, 40, 48
BODY = [
    (MU, (1, -1, 0), (17, 14, 10)),
    (MU, (-6, 4, 3), (4, 4, 3)),
    (-MU / 2, (8, -3, -2), (3,) * 3),
]
GRID = Grid((28, 40, 40), (1, 1, 1), (-13.5, -19.5, -19.5))
CIRCLE = tables.astra_circle(np.arange(60) * 6.0, 150, 75, 1.5)
PATHS = {
    "circle": CIRCLE,
    "c-arm": tables.jolted(tables.astra_circle(np.arange(60) * 3.6, 150, 75, 1.5), 0, 1.5, 1),
    "all sides": tables.from_all_sides(0, 60, 150, 1.7),
}


def counts_of(vectors, body=BODY, is_cone=True, shape=(ROWS, COLUMNS)):
    integrals = tables.line_integrals(vectors, *shape, body, is_cone)
    return np.random.default_rng(0).poisson(1e5 * np.exp(-integrals)).astype(np.float32)


def error(volume, body=BODY):
    """RMS, as a share of the body's attenuation. A shift by one voxel gives 0.15."""
    return np.sqrt(np.mean((volume.data - ellipsoids.voxels(volume.grid, body)) ** 2)) / MU


def bare_scan(path, counts):
    with h5py.File(path, "w") as file:
        file["exchange/data"] = counts
        file.create_group("noise").attrs.update(I0=1e5, sigma=0, gain=1)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if "arc" not in kind])
def test_the_vectors_of_an_orbit_are_its_rays(kind):
    geometry = with_offsets(geometry_of(kind, views=7, width=48.0))
    found = tables.line_integrals(geometry.vectors, *geometry.shape[1:], BODY, geometry.is_cone, 1)
    assert found == pytest.approx(ellipsoids.line_integrals(geometry, BODY, 1), abs=1e-5)


@pytest.mark.parametrize("moves", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_the_table_of_an_orbit_is_that_orbit_again(kind, moves):
    geometry = geometry_of(kind, roll=2.0 * (moves and "fan" not in kind))
    geometry = with_offsets(geometry, pixels=1) if moves else geometry
    vectors = geometry.vectors.round(6)
    again = Geometry.from_vectors(vectors, *geometry.shape[1:], geometry.beam, geometry.detector)
    assert (again.kind, again.has_offsets) == (geometry.kind, moves)
    assert again.angles == pytest.approx(geometry.angles, abs=1e-4)
    assert again.vectors == pytest.approx(vectors, abs=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_any_table_is_kept_as_it_is_in_any_part(seed):
    vectors = tables.from_all_sides(seed, 9, 200, 0.7)
    geometry = Geometry.from_vectors(vectors, 20, 30)
    assert geometry.vectors == pytest.approx(vectors, abs=1e-9)
    source, centre, across, up = vectors[2::3].reshape(-1, 4, 3).swapaxes(0, 1)
    part = geometry[2::3].window(range(4, 16, 2), range(0, 30, 3))
    assert part.vectors == pytest.approx(np.hstack([source, centre, 3 * across, 2 * up]), abs=1e-9)


def test_a_tilt_and_a_yaw_have_the_signs_that_the_manual_gives():
    cone = {"source_to_axis": 100, "source_to_detector": 150}
    source, _, across, up = Geometry([0], 4, 4, "cone", tilt=30, **cone).vectors.reshape(4, 3)
    assert np.array([source, up]) == pytest.approx(
        np.array([[0, 86.6, -50], [0, 0.5, 0.866]]), 1e-3
    )
    across = Geometry([0], 4, 4, "cone", yaw=10, **cone).vectors[0, 6:9]
    assert across == pytest.approx([0.9848, 0.1736, 0], 1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda v: v[:, :11], r"shape \(60, 11\)"),
        (lambda v: v * ([1] * 6 + [0] * 3 + [1] * 3), "view 0, a step is zero"),
        (lambda v: v[:, [*range(9), 6, 7, 8]], "steps are parallel"),
        (lambda v: v[:, [0, 1, 2, 0, 1, 2, *range(6, 12)]], "rays run along"),
        (lambda v: np.where(np.arange(60)[:, None] == 7, np.nan, v), "view 7, a number is NaN"),
        (lambda v: v * ([1] * 3 + [-4] * 3 + [1] * 6), "behind the source"),
    ],
)
def test_a_table_that_is_no_scanner_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        Geometry.from_vectors(change(CIRCLE), ROWS, COLUMNS)


@pytest.mark.parametrize("name", ["cone", "parallel", "arc"])
def test_rtks_files_put_points_where_their_own_matrices_do(name):
    path = ROOT / "sample_data" / "rtk" / f"{name}.xml"
    geometry, turn = read_vectors(path, 30, 40, (0.5, 0.8))
    assert (geometry.is_cone, geometry.detector == "arc") == (name != "parallel", name == "arc")
    points = np.random.default_rng(0).uniform(-50, 50, (3, 5))
    table = geometry.table.turned(turn.inverse)
    rows, columns, _ = table.shadows(np.column_stack([points[0], -points[2], points[1]]))
    for view, entry in enumerate(ElementTree.parse(path).iter("Matrix")):
        u, v, w = np.array(entry.text.split(), float).reshape(3, 4) @ [*points, np.ones(5)]
        assert (columns[view] - 19.5) * 0.5 == pytest.approx(u / w, abs=1e-6)
        assert (rows[view] - 14.5) * 0.8 == pytest.approx(v / w, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "text", "options", "message"),
    [
        ("a.geom", "1 2 3\n4 5 6", "", "12 or more numbers"),
        ("a.geom", "0 -9 0 0 9 0 1 0 0 0 0 1\n" * 4, "", "has 4 views and the scan has 3"),
        ("a.geom", "0 -9 0 0 9 0 1 0 0 0 0 1\n" * 3, "--angles 0,90", "drop --angles"),
        ("a.xml", "cone", "", "give --pixel-size"),
        ("a.xml", "<RTKThreeDCircularGeometry>", "", "cannot be read as XML"),
        ("a.xml", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "", "defines entities"),
        ("a.xml", "<scan/>", "", "<scan> in place of"),
    ],
)
def test_a_wrong_file_is_refused(tmp_path, name, text, options, message):
    bare_scan(tmp_path / "scan.h5", np.ones((3, 4, 4)))
    text = (ROOT / "sample_data/rtk/cone.xml").read_text() if text == "cone" else text
    (tmp_path / name).write_text(text)
    assert message in call(f"info scan.h5 --geometry {name} {options}", tmp_path, status=1).stderr


@pytest.mark.parametrize("path", PATHS)
def test_a_run_on_any_path_has_the_objects_coordinates(tmp_path, path):
    bare_scan(tmp_path / "scan.h5", counts_of(PATHS[path]))
    np.savetxt(tmp_path / "path.geom", PATHS[path], "%.6f")
    call("recon scan.h5 --geometry path.geom -o out.h5", tmp_path)
    report = json.loads((tmp_path / "out.json").read_text())
    assert error(read_volume(tmp_path / "out.h5")) < 0.02
    assert report["fit"]["verdict"] == "good"
    assert report["settings"]["projector"] == ("footprints" if path == "circle" else "shear-warp")


def test_the_vectors_place_the_rows_of_tiffs_as_they_are_stored(tmp_path):
    tifffile.imwrite(tmp_path / "scan.tif", counts_of(CIRCLE), photometric="minisblack")
    np.savetxt(tmp_path / "path.geom", CIRCLE)
    scan = read_scan(
        tmp_path / "scan.tif", geometry=tmp_path / "path.geom", I0=1e5, gain=1, sigma=0
    )
    assert scan.geometry.kind == "axial cone"
    assert error(reconstruct(scan, "fbp", GRID)) < 0.05


@pytest.mark.parametrize("path", ["circle", "c-arm"])
def test_fbp_has_the_right_level_near_a_circle(path):
    scan = Scan(counts_of(PATHS[path]), Geometry.from_vectors(PATHS[path], ROWS, COLUMNS), 1e5)
    volume = reconstruct(scan, "fbp", GRID)
    assert volume.data[13:15, 8:14, 16:24].mean() == pytest.approx(MU, rel=0.02)
    assert error(volume) < 0.07


@pytest.mark.parametrize("beam", ["parallel", "cone"])
def test_fbp_of_a_tilted_ball_keeps_the_measured_share_of_its_frequencies(beam):
    """At a ball's centre all directions count alike, and cos t of them are measured."""
    cone = {"source_to_axis": 300, "source_to_detector": 300} if beam == "cone" else {}
    geometry = Geometry(np.arange(90) * 4, ROWS, COLUMNS, beam, tilt=40, **cone)
    counts = counts_of(geometry.vectors, [(MU, (0, 0, 0), (12, 12, 12))], beam == "cone")
    volume = reconstruct(Scan(counts, geometry, 1e5), "fbp", GRID)
    assert volume.data[12:16, 18:22, 18:22].mean() == pytest.approx(MU * 0.766, rel=0.02)


def test_fbp_is_refused_where_it_has_no_weights(tmp_path):
    vectors = PATHS["all sides"]
    scan = Scan(counts_of(vectors), Geometry.from_vectors(vectors, ROWS, COLUMNS), 1e5)
    write_scan(scan, tmp_path / "scan.h5")
    assert read_scan(tmp_path / "scan.h5").geometry.vectors == pytest.approx(vectors, abs=1e-6)
    assert "FBP needs a source" in call("recon scan.h5 --method fbp", tmp_path, status=1).stderr


def plate_scan(more=(), **changes):
    """A layer 8 mm thick and far wider than the field, with beads at two depths."""
    places = np.random.default_rng(0).uniform(-40, 40, (60, 2))
    body = [(MU / 2, (0, 0, 0), (1e4, 1e4, 4)), *more]
    body += [(2 * MU, (x, y, 2 * (-1) ** k), (2, 2, 1.5)) for k, (x, y) in enumerate(places)]
    geometry = Geometry(np.arange(72) * 5.0, 32, COLUMNS, **{"tilt": 30} | changes)
    return Scan(counts_of(geometry.vectors, body, False, (32, COLUMNS)), geometry, 1e5), body


def test_laminography_finds_the_plate_and_says_what_it_lacks():
    scan, body = plate_scan()
    volume = reconstruct(scan, grid=Grid((24, 32, 32), (1, 1, 1)))
    fit = volume.provenance["fit"]
    assert error(volume, body) < 0.2  # without the plate's faces it is 0.27
    assert not volume.data[:2].any() and not volume.data[-2:].any()
    assert fit["checks"]["missing cone"]["value"] == pytest.approx(13.4, abs=4)  # 1 - cos 30°
    assert fit["verdict"] == "doubtful"
    assert "plate" in [each["cause"] for each in fit["findings"]]


def test_a_bead_above_a_plate_is_not_cut_off():
    scan, _ = plate_scan([(MU, (3, -2, 11), (2, 2, 2))])
    volume = reconstruct(scan, grid=Grid((2, 2, 2), (1, 1, 1), (10.5, -2.5, 2.5)), iterations=12)
    assert volume.data.mean() > MU / 2


@pytest.mark.slow
def test_the_tilt_and_the_centre_of_a_plate_are_found(tmp_path):
    scan, _ = plate_scan(tilt=-33.0, center_column=25.7)
    bare_scan(tmp_path / "scan.h5", scan.counts)
    with pytest.raises(InputError, match="only on a full circle"):
        read_scan(tmp_path / "scan.h5", angles=(0, 177.5), tilt="auto")
    geometry = read_scan(tmp_path / "scan.h5", angles=(0, 355), tilt="auto").geometry
    assert geometry.tilt == pytest.approx(-33, abs=0.3)
    assert geometry.center_column == pytest.approx(25.7, abs=0.1)
