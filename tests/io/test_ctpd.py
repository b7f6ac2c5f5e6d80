import json
import re
import struct
from dataclasses import replace
from itertools import product

import numpy as np
import pydicom
import pytest

from mpgrecon import Grid, read_scan, read_volume, reconstruct
from mpgrecon.errors import InputError
from mpgrecon.io.read_options import ReadOptions
from mpgrecon.io.scans import ScanFile
from tests import ellipsoids
from tests.ctpd import DENSE, LIGHT, PATIENT, WATER, Scanner
from tests.support import call

SHORT = Scanner(columns=24, rows=4, per_turn=16, turns=1.5)
GRID = Grid((13, 52, 52), (3.5, 6.5, 6.5)).placed(-100)


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ctpd") / "1.000000-Full dose projections-2.4"
    return folder, Scanner().write(folder)


def hu_at(volume, place):
    z, y, x = volume.grid.coordinates()
    near = np.ix_(abs(z - place[2]) < 5, abs(y - place[1]) < 9, abs(x - place[0]) < 9)
    return 1000 * (volume.data[near].mean() / volume.mu_water - 1)


def flaws_of(scan):
    return {flaw["cause"]: flaw for flaw in scan.provenance["found"]["flaws"]}


def test_a_folder_with_no_options_gives_the_patient_in_hu(series, tmp_path):
    result = call(f"recon '{series[0]}' --format nifti", tmp_path)
    assert result.stdout == f"{series[0].name}_mpg.nii.gz\n"
    assert "logged by the scanner" in result.stderr and "warning" not in result.stderr
    volume = read_volume(tmp_path / result.stdout.strip())
    assert volume.mu_water == WATER
    found = [hu_at(volume, place) for place in ((0, 60, -100), LIGHT, DENSE)]
    assert found == pytest.approx([0, -500, 1000], rel=0.05, abs=5)


def assert_rays_in_place(folder, scanner, **options):
    spots = ((0.008, 2.0, -9.0), (-0.008, -5.0, 30.0), (0.0, 4.0, 0.0))
    scanner = replace(scanner, columns=24, rows=6, per_turn=16, turns=1.5, spots=spots, noisy=False)
    scanner.write(folder, transposed=scanner.table > 0)
    scan = read_scan(folder, outliers=False, lost_frames=False, **options)
    expected = ellipsoids.line_integrals(scan.geometry, PATIENT, samples=1)
    errors = np.abs(np.log(scan.I0 / scan.counts) - expected)
    assert np.nanmax(errors) < 0.01 and np.nanmean(errors) < 2e-4
    assert np.isnan(errors).mean() < 0.25  # air with no noise looks stuck


@pytest.mark.parametrize("maker", ["SIEMENS", "GE MEDICAL SYSTEMS"])
@pytest.mark.parametrize("position", ["HFS", "FFS"])
@pytest.mark.parametrize(("turning", "table"), [(1, 1), (-1, 1), (1, -1)])
def test_every_ray_is_where_the_formats_formula_puts_it(tmp_path, maker, position, turning, table):
    scanner = Scanner(position=position, turning=turning, table=table, maker=maker)
    assert_rays_in_place(tmp_path / "s", scanner)


@pytest.mark.parametrize(
    "axes",
    ["".join(each) for pairs in (("LR", "AP"), ("AP", "LR")) for each in product(*pairs, "SI")],
)
def test_any_orientation_can_be_stated(tmp_path, axes):
    ways = dict(zip("LPSRAI", [*np.eye(3), *-np.eye(3)], strict=True))
    matrix = tuple(np.transpose([ways[letter] for letter in axes]))
    scanner = Scanner(position="HFDR", to_patient=matrix)
    assert_rays_in_place(tmp_path / "s", scanner, patient_axes=axes.lower())


def test_the_orientation_is_stated_in_the_log_and_the_report(tmp_path):
    replace(SHORT, position="FFS").write(tmp_path / "s")
    log = call("convert s -o c.h5", tmp_path).stderr
    assert "orientation RAI (assumed for FFS from SIEMENS)" in log and "the feet" in log
    for scan in ("s", "c.h5"):
        call(f"recon {scan} --method fbp -o v.h5 --force", tmp_path)
        stated = json.loads((tmp_path / "v.json").read_text())["scan"]["values"]["patient_axes"]
        assert stated == {"value": "RAI", "origin": "assumed for FFS from SIEMENS"}
    replace(SHORT, maker="GE").write(tmp_path / "ge")
    assert "left and right are not confirmed" in call("info ge", tmp_path).stderr
    for wrong in ("LRS", "SAL", "RA", "LAS --patient-position HFS"):
        call(f"info s --patient-axes {wrong}", tmp_path, status=2)


def test_the_readings_check_where_ge_is_taken_to_count_its_centre(tmp_path):
    scanner = Scanner(columns=144, per_turn=192, maker="GE", position="FFS", spots=((0, 0, 0),))
    scanner.write(tmp_path / "right")
    scanner.write(
        tmp_path / "off", lambda _: {0x70311033: struct.pack("<2f", 144 - 73.625 + 1, 4.5)}
    )
    assert "centre of rotation" not in flaws_of(read_scan(tmp_path / "right"))
    assert flaws_of(read_scan(tmp_path / "off"))["centre of rotation"]["size"] == pytest.approx(
        1, abs=0.2
    )


def test_info_gives_the_pitch(series):
    for part in ("", "--rows 0:4 --bin 2"):
        values = json.loads(call(f"info '{series[0]}' --json {part}", series[0]).stdout)["values"]
        assert values["pitch"]["value"] == pytest.approx(0.8, rel=1e-3)
        assert values["feed_per_turn"]["value"] == pytest.approx(0.8 * 64 * 595 / 1085.6, rel=1e-3)


@pytest.mark.parametrize("method", ["fbp", "mpg"])
def test_modelling_the_flying_spot_beats_ignoring_it(series, method):
    scan, truth = read_scan(series[0]), ellipsoids.voxels(GRID, PATIENT)
    still = replace(scan, geometry=scan.geometry.replaced(source_offsets=None))
    ours, theirs = (
        np.std((reconstruct(each, method, GRID, device="cpu").data - truth)[:, 14:38, 10:42])
        for each in (scan, still)
    )
    assert ours < {"fbp": 0.95, "mpg": 0.85}[method] * theirs


def test_counts_and_i0_are_the_files(series):
    scan = read_scan(series[0], outliers=False)
    assert scan.counts == pytest.approx(series[1].transpose(0, 2, 1)[:, ::-1, ::-1], rel=1e-5)
    assert scan.I0[17, 3] == pytest.approx(Scanner().view(17)[2][::-1], rel=1e-5)
    assert set(flaws_of(scan)) == {"logged data"}


@pytest.mark.parametrize("stated", [4.0, 0.25])
def test_photon_statistics_are_checked_against_the_air(tmp_path, stated, caplog):
    scanner = Scanner(turns=1.5, stated_share=stated)
    scanner.write(tmp_path / "s")
    scan = read_scan(tmp_path / "s")
    assert flaws_of(scan)["I0 against the noise"]["size"] == pytest.approx(stated, rel=0.1)
    assert scan.I0[5, 0] == pytest.approx(scanner.view(5)[2][::-1] * min(stated, 1), rel=0.1)
    assert "PhotonStatistics" in caplog.text


def test_without_photon_statistics_i0_comes_from_the_noise(tmp_path):
    Scanner(turns=1.5, photons=2e3).write(tmp_path / "s", lambda number: {0x70331065: None})
    assert 0.15 * 2e3 < read_scan(tmp_path / "s").I0.mean() < 2e3


@pytest.mark.parametrize(
    "part", ["--z-range=-96,-88", "--shape 2,70,70 --origin=-94,-210,-210", "--views 60:190"]
)
def test_a_part_is_solved_without_the_rest(series, tmp_path, part):
    call(f"recon '{series[0]}' -o part.h5 {part}", tmp_path)
    report, volume = (
        json.loads((tmp_path / "part.json").read_text()),
        read_volume(tmp_path / "part.h5"),
    )
    assert report["scan"]["shape"][0] < 0.9 * 288
    assert hu_at(volume, DENSE) == pytest.approx(1000, rel=0.06)
    if "z-range" in part:
        assert np.abs(volume.grid.coordinates()[0] + 92).max() <= 4


def test_convert_keeps_the_scan(series, tmp_path):
    call(f"convert '{series[0]}' -o scan.h5", tmp_path)
    old, new = read_scan(series[0]), read_scan(tmp_path / "scan.h5")
    assert np.array_equal(old.counts, new.counts, equal_nan=True)
    assert np.array_equal(old.I0, new.I0) and (new.sigma, new.mu_water) == (old.sigma, WATER)
    assert np.array_equal(old.geometry.source_offsets, new.geometry.source_offsets)
    assert flaws_of(new) == flaws_of(old)


def test_explicit_vr_strays_and_a_single_file_read_alike(tmp_path, monkeypatch):
    SHORT.write(tmp_path / "s")
    expected = read_scan(tmp_path / "s").counts
    for path in (tmp_path / "s").iterdir():
        dataset = pydicom.dcmread(path)
        dataset.add_new(0x70311003, "FD", 595.0)
        dataset.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
        dataset.save_as(path.with_suffix(""), implicit_vr=False)
        path.unlink()
    monkeypatch.delattr(pydicom, "dcmread")  # too slow for a real series
    (tmp_path / "s/LICENSE").write_text("CC BY 4.0")
    assert np.array_equal(read_scan(tmp_path / "s/1-00003").counts, expected, equal_nan=True)


def test_a_long_header_is_read_like_a_short_one(tmp_path):
    SHORT.write(tmp_path / "short")
    SHORT.write(tmp_path / "long", lambda number: {0x00204000: b"remark " * 400 * number})
    scans = [read_scan(tmp_path / name) for name in ("short", "long")]
    assert np.array_equal(scans[0].counts, scans[1].counts, equal_nan=True)


def only(view, changes):
    return lambda number: changes if number == view else {}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (only(5, {0x00200013: b"40"}), "InstanceNumber 6 is missing"),
        (only(5, {0x00200013: b"5"}), "are both view 5"),
        (only(5, {0x0020000E: b"1.2.9\0"}), "holds 2 series"),
        (lambda _: {0x70311002: None}, r"no DetectorFocalCenterAxialPosition \(7031,1002\)"),
        (lambda view: {0x70311002: struct.pack("<f", 40 * (view > 11))}, "off a steady feed"),
        (lambda view: {0x70311001: b"abcdef"} if view > 20 else {}, "3 of 24 views .* no valid FL"),
        (lambda _: {0x7033100B: struct.pack("<f", -0.66)}, "2016"),
        (lambda _: {0x7033100C: None}, "no SourceAxialPositionShift"),
        (lambda _: {0x7029100B: b"SPHERICAL"}, "only CYLINDRICAL and FLAT"),
        (lambda _: {0x70331061: b"\2\0"}, "one source"),
        (lambda _: {0x70391009: b"NO"}, "unlogged"),
        (lambda _: {0x00185100: b"HFP"}, "--patient-position gantry"),
        (lambda _: {0x00185100: None}, "is missing"),
        (lambda _: {0x52009230: b""}, "many views"),
    ],
)
def test_what_the_facts_leave_open_is_refused(tmp_path, changes, message):
    SHORT.write(tmp_path / "s", changes)
    with pytest.raises(InputError, match=message):
        ScanFile(tmp_path / "s")


DAMAGE = {
    "no DetectorFocalCenterAxialPosition": {0x70311002: None},
    "AxialPosition .* is 900, far from": {0x70311002: struct.pack("<f", 900)},
    "AngularPosition .* far from": {0x70311001: struct.pack("<f", 1e30)},
    "RadialDistanceShift .* far from": {0x7033100D: struct.pack("<f", 1e4)},
    "ConstantRadialDistance .* is 900": {0x70311031: struct.pack("<f", 900)},
    "no valid FL": {0x70311001: b"abcdef"},
    "too few pixels": {0x7FE00010: b"1234"},
    "one number for each": {0x70331065: b"1234"},
    "no InstanceNumber": {0x00200013: None},
    "no SeriesInstanceUID": {0x0020000E: None},
    "none of DICOM-CT-PD's tags": dict.fromkeys((0x70291010, 0x70291011, 0x70311001)),
}


def assert_only_lost(folder, whole, view):
    scan = read_scan(folder, outliers=False)
    assert scan.provenance["found"]["counts"]["damaged_views"] == 1
    assert np.flatnonzero(np.isnan(scan.counts).all(axis=(1, 2))).tolist() == [view]
    for name, values in whole.geometry.per_view.items():
        apart = scan.geometry.per_view[name] - values
        assert np.abs((apart + 180) % 360 - 180).max() < 0.01, name
    passed = (np.delete(each.counts / each.I0, view, axis=0) for each in (scan, whole))
    assert next(passed) == pytest.approx(next(passed), rel=1e-5, nan_ok=True)


@pytest.mark.parametrize("view", [0, 5, 23])
@pytest.mark.parametrize("words", DAMAGE)
def test_a_damaged_view_gets_no_weight_and_is_counted(tmp_path, view, words, caplog):
    SHORT.write(tmp_path / "whole")
    SHORT.write(tmp_path / "s", only(view, DAMAGE[words]))
    assert_only_lost(tmp_path / "s", read_scan(tmp_path / "whole", outliers=False), view)
    assert re.search(f"no weight, as .*{words}", caplog.text)


def test_a_file_that_is_cut_anywhere_is_a_damaged_view(tmp_path):
    SHORT.write(tmp_path / "s")
    whole, cut = read_scan(tmp_path / "s", outliers=False), tmp_path / "s/1-00007.dcm"
    data, view = cut.read_bytes(), int(pydicom.dcmread(cut).InstanceNumber) - 1
    for length in (0, 100, *range(132, len(data), 61), len(data) - 1):
        cut.write_bytes(data[:length])
        assert_only_lost(tmp_path / "s", whole, view)


@pytest.mark.parametrize("method", ["fbp", "mpg"])
def test_a_damaged_view_leaves_the_image_right(tmp_path, method):
    Scanner().write(tmp_path / "s", only(140, DAMAGE["no valid FL"]))
    volume = reconstruct(read_scan(tmp_path / "s"), method, GRID, device="cpu")
    found = [hu_at(volume, place) for place in ((0, 60, -100), LIGHT, DENSE)]
    assert found == pytest.approx([0, -500, 1000], rel=0.05, abs=5)


def test_the_gantrys_frame_is_there_for_any_position(tmp_path):
    SHORT.write(tmp_path / "s", lambda _: {0x00185100: b"HFP"})
    with ScanFile(tmp_path / "s", ReadOptions(patient_position="gantry")) as file:
        assert file.nominal_geometry.angles[0] == pytest.approx(np.degrees(1.1))


def test_a_series_is_never_replaced_and_a_cut_file_is_named(tmp_path):
    SHORT.write(tmp_path / "s")
    SHORT.write(tmp_path / "other")
    for output in ("s", "other", "other/1-00002.dcm"):
        line = f"recon s --method fbp --format dicom -o {output} --force"
        assert "never replaced" in call(line, tmp_path, status=1).stderr
    every = " ".join(f"s/{path.name}" for path in (tmp_path / "s").iterdir())
    assert "name the folder" in call(f"recon {every}", tmp_path, status=2).stderr
    assert "for gantry" in call("info s --patient-position GANTRY", tmp_path).stdout
    cut = tmp_path / "s/1-00007.dcm"
    cut.write_bytes(cut.read_bytes()[:-9])
    assert "1-00007.dcm ends before" in call("info s", tmp_path).stderr
