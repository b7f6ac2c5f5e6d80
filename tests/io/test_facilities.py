"""Fields of the APS's and of NXtomo's files that change the image."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

from mpgrecon import Geometry, read_scan, reconstruct
from mpgrecon.errors import InputError
from mpgrecon.io.read_options import ReadOptions
from mpgrecon.io.scans import ScanFile
from tests import ellipsoids
from tests.files import DARK, GAIN, I0, data_exchange, measurement, nxtomo_fields, write
from tests.support import call

M, PLAN, ENTRY = measurement(), "process/acquisition", "entry0000"
DETECTOR = f"{ENTRY}/instrument/detector"
BEADS = [(0.01, (1, -2, 0), (20, 17, 1e4))]
BEADS += [(0.06, (9 - z, 5, z), (4, 4, 3)) for z in (-9, -2, 8)]


def converted(path, **options):
    """The scan, once it is known that convert keeps it."""
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in options.items())
    call(f"convert {path.name} -o ours.h5 {flags}", path.parent)
    scan, ours = read_scan(path, **options), read_scan(path.with_name("ours.h5"))
    assert np.array_equal(scan.counts, ours.counts, equal_nan=True) and scan.sigma == ours.sigma
    assert np.array_equal(scan.I0, ours.I0)
    for name, value in vars(scan.geometry.replaced()).items():
        assert np.array_equal(value, getattr(ours.geometry, name)), name
    return scan


def counts_of(geometry):
    return np.random.default_rng(0).poisson(
        2e4 * np.exp(-ellipsoids.line_integrals(geometry, BEADS))
    )


def aps(path, geometry, fields):
    flats = np.random.default_rng(1).poisson(2e4, (8, *geometry.shape[1:]))
    frames = {"data": counts_of(geometry), "data_white": flats, "theta": geometry.angles}
    return write(path, {f"exchange/{name}": value for name, value in frames.items()} | fields)


def nexus(path, geometry, fields, attributes=None):
    flats = np.random.default_rng(1).poisson(2e4, (8, *geometry.shape[1:]))
    usual = {
        f"{DETECTOR}/data": np.concatenate([flats, counts_of(geometry)]),
        f"{DETECTOR}/image_key": [1] * 8 + [0] * geometry.views,
        f"{DETECTOR}/x_pixel_size": geometry.column_pitch,
        f"{ENTRY}/sample/rotation_angle": np.r_[np.zeros(8), geometry.angles],
    }
    return write(
        path, usual | fields, {f"{DETECTOR}/x_pixel_size": {"units": "mm"}} | (attributes or {})
    )


def test_a_frame_of_zeros_gives_way_to_the_constant_dark(tmp_path):
    changes = {
        "exchange/data_dark": 0 * M.darks[:1],
        f"{PLAN}/dark_fields/dark_field_value": [DARK],
    }
    found = converted(data_exchange(tmp_path / "s.h5", changes)).provenance["found"]["values"]
    assert found["dark"]["value"] == DARK


def test_the_plans_short_names(tmp_path):
    changes = {
        f"{PLAN}/rotation/start": [0.0],
        f"{PLAN}/rotation/step": [3.0],
        "exchange/theta": None,
    }
    assert np.array_equal(
        read_scan(data_exchange(tmp_path / "s.h5", changes)).geometry.angles, M.theta
    )


@pytest.mark.parametrize(("mode", "factor"), [("Different", 2), ("Same", 1)])
def test_tomoscans_exposure_for_flats(tmp_path, mode, factor):
    changes = {
        "measurement/instrument/detector/exposure_time": [0.1],
        f"{PLAN}/flat_fields/flat_exposure_time": [0.05],
        f"{PLAN}/flat_fields/different_flat_exposure": np.array([mode.encode()]),
    }
    path = data_exchange(tmp_path / "s.h5", changes)
    scan = read_scan(path, rescale_flat=False, rings=False, gain=GAIN)
    assert np.median(scan.I0) == pytest.approx(factor * I0, rel=0.02)
    converted(path)


@pytest.mark.parametrize("monitor", ["current", "counts", None])
def test_i0_follows_count_time_and_the_ring_current(tmp_path, monitor):
    fields = nxtomo_fields()
    keys = fields[f"{DETECTOR}/image_key"]
    times, current = np.where(keys == 1, 0.05, 0.1), np.linspace(200, 170, keys.size)
    fields[f"{DETECTOR}/count_time"] = times
    if monitor:
        fields[f"{ENTRY}/control/data"] = current * (times if monitor == "counts" else 1)
    doses = times * (current if monitor else 1)
    path = write(tmp_path / "s.nx", fields)
    scan = read_scan(path, rescale_flat=False, rings=False, gain=GAIN)
    expected = I0 * doses[keys == 0] / doses[keys == 1].mean()
    assert np.median(scan.I0, axis=(1, 2)) == pytest.approx(expected[: len(scan.I0)], rel=0.01)
    converted(path)


@pytest.mark.parametrize("way", [1, -1])
def test_tomoscans_helix_rises_as_the_readings_show(tmp_path, way):
    angles = np.arange(180) * 4.0
    true = Geometry(angles, 16, 48, source_z=way * 12 * (angles - angles.mean()) / 360)
    fields = {f"{PLAN}/scan_type": np.array([b"Helical"]), f"{PLAN}/pixels_y_per_360_deg": [12.0]}
    found = converted(aps(tmp_path / "s.h5", true, fields)).geometry
    assert found.source_z == pytest.approx(true.source_z)


@pytest.mark.slow
@pytest.mark.parametrize("signs", [(1, 1), (-1, 1), (1, -1), (0, 0)])
@pytest.mark.parametrize("motion", ["jitter", "drift"])
def test_data_shifts_are_applied_with_the_signs_that_fit(tmp_path, signs, motion):
    jitter = np.random.default_rng(2).uniform(-2.5, 2.5, (90, 2))
    shifts = jitter if motion == "jitter" else np.linspace(-1, 1, 90)[:, None] ** 3 * (3, 2)
    true = Geometry(
        np.arange(90) * 2.0, 26, 56, center_column=28.6, detector_shifts=-shifts * signs
    )
    fields = {"exchange/data_shift_x": shifts[:, 0], "exchange/data_shift_y": shifts[:, 1]}
    scan = converted(aps(tmp_path / "s.h5", true, fields))
    assert np.array_equal(scan.geometry.detector_shifts, true.detector_shifts)
    assert scan.geometry.center_column == pytest.approx(28.6, abs=0.25)
    if signs == (-1, 1):
        scans = scan, replace(scan, geometry=scan.geometry.replaced(detector_shifts=None))
        volumes = [reconstruct(each, device="cpu") for each in scans]
        assert volumes[0].provenance["fit"]["verdict"] == "good"
        ours, unmoved = (np.std(v.data - ellipsoids.voxels(v.grid, BEADS)) for v in volumes)
        assert ours < 0.4 * unmoved


@pytest.mark.parametrize("cone", [False, True])
def test_nxtomos_translations_move_the_rays(tmp_path, cone):
    moves = np.random.default_rng(3).uniform(-2, 2, (90, 2))
    moves -= np.median(moves, axis=0)
    true = Geometry(np.arange(90) * 4.0, 26, 56, detector_shifts=moves * (1, -1))
    fields = {
        f"{ENTRY}/sample/{axis}_translation": np.r_[np.full(8, 50), 7 + values]
        for axis, values in zip("xy", moves.T, strict=True)
    }
    if cone:
        offsets = np.column_stack([np.zeros(90), true.detector_shifts])
        distances = {"source_to_axis": 100, "source_to_detector": 150, "source_offsets": offsets}
        true = true.replaced(beam="cone", column_pitch=1.5, row_pitch=1.5, **distances)
        fields |= {f"{ENTRY}/instrument/source/distance": -100, f"{DETECTOR}/distance": 50}
    found = converted(nexus(tmp_path / "s.nx", true, fields)).geometry
    assert np.array(found.offsets) == pytest.approx(np.array(true.offsets))


@pytest.mark.parametrize(
    ("version", "turns", "stored"),
    [
        (2.1, {"ry": 180}, lambda a: a[:, :, ::-1]),
        (2.1, {"rx": 180, "ry": 0}, lambda a: a[:, ::-1]),
        (2.1, {"rz": -180}, lambda a: a[:, ::-1, ::-1]),
        (2.1, {"rx": 180, "ry": 180}, lambda a: a[:, ::-1, ::-1]),
        (1.4, {"rz": 180}, lambda a: a[:, :, ::-1]),
        (1.4, {"ry": 180}, lambda a: a[:, ::-1]),
        # The stored columns run along +y, and the stored rows along -x.
        (2.1, {"rz": 90}, lambda a: a.transpose(0, 2, 1)[:, ::-1]),
        (2.1, {"rz": 270}, lambda a: a.transpose(0, 2, 1)[:, :, ::-1]),
    ],
)
def test_flips_and_turns_of_the_detector_are_undone(tmp_path, version, turns, stored):
    fields, attributes = nxtomo_fields(), {ENTRY: {"version": version}}
    expected = read_scan(write(tmp_path / "plain.nx", fields))
    fields[f"{DETECTOR}/data"] = stored(fields[f"{DETECTOR}/data"])
    for name, angle in turns.items():
        vector = [float(name[1] == axis) for axis in "xyz"]
        fields[f"{DETECTOR}/transformations/{name}"] = angle
        attributes[f"{DETECTOR}/transformations/{name}"] = {
            "transformation_type": "rotation",
            "vector": vector,
            "units": "deg",
        }
    found = converted(write(tmp_path / "s.nx", fields, attributes))
    assert np.array_equal(found.counts, expected.counts) and np.array_equal(found.I0, expected.I0)


def test_a_small_turn_is_the_roll(tmp_path):
    fields = nxtomo_fields() | {f"{DETECTOR}/transformations/rz": 182.0}
    with ScanFile(write(tmp_path / "s.nx", fields)) as file:
        assert file.nominal_geometry.roll == pytest.approx(2)


def test_a_cones_pixel_is_the_samples_magnified(tmp_path):
    sizes = {f"{ENTRY}/sample/x_pixel_size": 10.0, f"{DETECTOR}/x_pixel_size": 100.0}
    distances = {f"{ENTRY}/instrument/source/distance": -20.0, f"{DETECTOR}/distance": 80.0}
    path = write(
        tmp_path / "s.nx",
        nxtomo_fields() | sizes | distances,
        {name: {"units": "um"} for name in sizes},
    )
    with ScanFile(path) as file:
        assert file.nominal_geometry.default_grid().voxel_size == pytest.approx((0.01,) * 3)


def test_any_detector_with_a_key_is_read_and_refusals_list_what_might_serve(tmp_path):
    fields = nxtomo_fields()
    angles, frames = fields[f"{ENTRY}/sample/rotation_angle"], fields[f"{DETECTOR}/data"]
    write(tmp_path / "frames.h5", {"entry/detector/detector": frames})
    layout = {
        "entry/instrument/imaging/data": h5py.ExternalLink("frames.h5", "/entry/detector/detector"),
        "entry/instrument/imaging/image_key": fields[f"{DETECTOR}/image_key"],
        "entry/instrument/gts_theta/value": angles,
    }
    scan = read_scan(write(tmp_path / "k.nxs", layout))
    assert np.array_equal(scan.geometry.angles, M.theta)
    assert scan.provenance["found"]["dataset"].endswith("frames.h5::/entry/detector/detector")
    with pytest.raises(InputError, match=r"might serve: /entry/instrument/gts_theta/value \[84\]"):
        ScanFile(write(tmp_path / "two.nxs", layout | {"entry/instrument/omega/value": -angles}))
    with pytest.raises(InputError, match=r"might serve: /entry/detector/detector \[84, 6, 64\]"):
        ScanFile(tmp_path / "frames.h5", ReadOptions())
