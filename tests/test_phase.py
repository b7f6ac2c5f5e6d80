"""Paganin's filter, against Fresnel propagation, and what files state for it."""

import json
from dataclasses import replace
from functools import cache

import h5py
import numpy as np
import pytest

from mpgrecon import Geometry, Scan, read_scan, read_volume, reconstruct, write_scan
from mpgrecon.backend import CpuBackend
from mpgrecon.errors import InputError
from mpgrecon.io.read_options import ReadOptions
from mpgrecon.io.scans import ScanFile
from mpgrecon.likelihoods import LIKELIHOODS, Likelihood
from mpgrecon.likelihoods.fringes import Fringes
from mpgrecon.paganin import fringe_areas, noise_left, retrieved
from tests import ellipsoids, files, fresnel
from tests.jobs.test_memory import budget_for_slabs
from tests.support import call, run

RATIO, DISTANCE, MU = 400.0, 20.0, 0.4
PHASE = {"paganin": RATIO, "energy": fresnel.ENERGY, "distance": DISTANCE}
LINE = f"--paganin {RATIO} --energy {fresnel.ENERGY} --distance {DISTANCE}"
SHAPES = fresnel.rod_with_balls(96, 8, MU)


@cache
def lit(source=None):
    geometry = fresnel.geometry_of(120, 8, 96, source, DISTANCE)
    return geometry, fresnel.intensity(geometry, SHAPES, RATIO, DISTANCE)


def written(folder, I0=1e5, source=None):
    write_scan(fresnel.scan_of(*lit(source), I0), folder / "s.h5")
    return folder / "s.h5"


def error(volume):
    """RMS, over the rod's attenuation."""
    return np.sqrt(np.mean((volume.data - ellipsoids.voxels(volume.grid, SHAPES)) ** 2)) / MU


def causes(volume):
    return [each["cause"] for each in volume.provenance["fit"]["findings"]]


@pytest.mark.parametrize("source", [None, 30.0])
def test_the_line_integrals_come_back_from_a_propagated_wave(tmp_path, source):
    # A cone's own distances give the way to its detector.
    options = PHASE | {"distance": None} if source else PHASE
    scan = read_scan(written(tmp_path, 1e7, source), **options)
    true = ellipsoids.line_integrals(scan.geometry, SHAPES)
    found, plain = np.log(scan.I0 / scan.counts), -np.log(lit(source)[1])
    assert np.std(found - true) < 0.02 * np.std(true) < 0.05 * np.std(plain - true)


def test_a_wave_along_each_axis_is_damped_as_the_formula_says():
    geometry = Geometry([0], 40, 64, column_pitch=1e-3, row_pitch=3e-3)
    areas = fringe_areas(geometry, 500, 25, 100)
    y, x = np.ogrid[0.5:40, 0.5:64]
    wave = np.cos(3 * np.pi * y / 40) * np.cos(7 * np.pi * x / 64)
    frequency = np.hypot(3 / (80 * 3e-3), 7 / (128 * 1e-3))
    damping = 1 + np.pi * 4.9594e-8 * 100 * 500 * frequency**2
    assert retrieved(1 + wave[None], areas)[0] == pytest.approx(1 + wave / damping, abs=1e-5)


def test_it_is_the_filter_of_nabu():
    phase = pytest.importorskip("nabu.preproc.phase", reason="nabu comes with the extra benchmark")
    geometry, light = lit()
    own = {"energy": fresnel.ENERGY, "delta_beta": RATIO, "pixel_size": fresnel.PIXEL / 1e3}
    theirs = phase.PaganinPhaseRetrieval((8, 96), DISTANCE / 1e3, padding="symmetric", **own)
    ours = retrieved(light[:1], fringe_areas(geometry, RATIO, fresnel.ENERGY, DISTANCE))[0]
    assert ours == pytest.approx(theirs.apply_filter(np.float32(light[0])), abs=1e-4)


def test_the_noise_that_is_left_is_that_of_filtered_noise():
    noise, areas = np.random.default_rng(0).normal(size=(300, 16, 256)), np.array([3.0, 5.0])
    plain, filtered = (
        np.sum(np.abs(np.fft.rfft(each * np.hanning(256))) ** 2 * np.arange(129))
        for each in (noise, retrieved(noise, areas))
    )
    assert noise_left((16, 256), areas) == pytest.approx(filtered / plain, rel=0.05)


@pytest.mark.parametrize("I0", [300, 1e5])
@pytest.mark.parametrize("prior", ["tv2", "l1"])
def test_the_solver_beats_fbp_and_both_are_judged_good(tmp_path, I0, prior):
    scan = read_scan(written(tmp_path, I0), **PHASE)
    fbp, mpg = reconstruct(scan, "fbp", device="cpu"), reconstruct(scan, prior=prior, device="cpu")
    assert error(mpg) < error(fbp) < 0.15
    assert [each.provenance["fit"]["verdict"] for each in (fbp, mpg)] == ["good"] * 2


def test_the_step_on_the_rays_solves_its_least_squares():
    """By dense matrices, with the second difference's eigenvectors and the filter's formula."""
    (rows, columns), areas, random = (4, 6), np.array([2.0, 3.0]), np.random.default_rng(0)
    u, b, noise = random.normal(0, 0.1, (3, 1, rows, columns)).astype("f4")
    mu, blank = random.uniform(20, 50, u.shape).astype("f4"), np.full(u.shape, 100, "f4")
    waves, squares = [], []
    for size, area in zip((rows, columns), areas, strict=True):
        steps = np.diff(np.eye(size), axis=0)
        waves.append(np.linalg.eigh(steps.T @ steps)[1])
        squares.append(area * (np.pi * np.arange(size) / size) ** 2)
    left = (1 + np.add.outer(*squares).ravel()) ** -2 / noise_left((rows, columns), areas)
    basis = np.sqrt(mu).reshape(-1, 1) * np.kron(*waves)
    weights = basis / (0.8 + 0.2 * left) @ basis.T / 0.5
    shift = np.linalg.solve(weights + np.diag(mu.ravel()), b.ravel() - weights @ noise.ravel())
    fringes = Fringes.of(areas, (rows, columns), rows, 4.0, 0.5, backend := CpuBackend())
    counts = blank * np.exp(-u) * (1 + noise)
    LIKELIHOODS["mpg"](backend, 0).with_fringes(fringes).update(u, b, mu, counts, blank, 1)
    assert u.ravel() == pytest.approx(-mu.ravel() * shift, abs=1e-4)


def test_the_stage_removes_the_cloudy_noise_of_a_starved_scan(tmp_path, monkeypatch):
    scan = read_scan(written(tmp_path, 30), **PHASE)
    staged = reconstruct(scan, device="cpu")
    monkeypatch.setattr(Likelihood, "with_fringes", lambda self, fringes: self)
    assert error(staged) < 0.8 * error(reconstruct(scan, "sp", device="cpu"))


def test_a_starved_faint_sample_keeps_its_level(tmp_path):
    """Half a photon of 60 would be a tenth of its line integrals."""
    scan = read_scan(written(tmp_path, 60), **PHASE)
    volume = reconstruct(scan, device="cpu")
    inside = volume.grid.radii() < 34 * fresnel.PIXEL
    truth = ellipsoids.voxels(volume.grid, SHAPES)
    assert volume.data[:, inside].mean() == pytest.approx(truth[:, inside].mean(), rel=0.04)


@pytest.mark.parametrize("options", [{}, PHASE])
def test_the_fringe_of_a_centred_rod_is_no_pair_of_faulty_columns(tmp_path, options):
    geometry = fresnel.geometry_of(60, 2, 256)
    light = fresnel.intensity(geometry, fresnel.rod_with_balls(256, 2, 0.1)[:1], 1000, 30)
    gains = np.where(np.arange(256) == 90, 1.1, 1)
    write_scan(fresnel.scan_of(geometry, gains * light, 1e4), tmp_path / "s.h5")
    assert read_scan(tmp_path / "s.h5", **options).I0[0, 0] == pytest.approx(1e4 * gains, rel=0.01)


def test_the_fringe_around_a_faint_body_is_no_shape_of_the_beam(real_data, tmp_path):
    geometry = fresnel.geometry_of(300, 8, 192)
    mouse = read_volume(real_data / "volumes" / "microct_mouse_thorax.nii.gz")
    light = fresnel.of_volume(geometry, mouse, 0.2, 500, 30)[0]
    write_scan(fresnel.scan_of(geometry, light, 900), tmp_path / "s.h5")
    scan = read_scan(tmp_path / "s.h5", **PHASE | {"paganin": 500, "distance": 30})
    assert scan.I0.mean(axis=(0, 1)) == pytest.approx(900, rel=0.01)


def test_misplaced_views_are_still_seen_after_retrieval(tmp_path):
    geometry, light = lit()
    shifts = np.random.default_rng(0).integers(-1, 2, len(light))
    moved = np.array([np.roll(frame, shift, 1) for frame, shift in zip(light, shifts, strict=True)])
    write_scan(fresnel.scan_of(geometry, moved, 1e5), tmp_path / "s.h5")
    volume = reconstruct(read_scan(tmp_path / "s.h5", **PHASE, align=False), device="cpu")
    assert volume.provenance["fit"]["checks"]["alignment"]["value"] == pytest.approx(0.8, abs=0.3)
    assert np.std(read_scan(tmp_path / "s.h5", **PHASE).model.pose[0] + shifts) < 0.2


def test_fringes_are_named_until_they_are_retrieved(tmp_path):
    path = written(tmp_path)
    for options, named in (({}, True), (PHASE, False)):
        volume = reconstruct(read_scan(path, **options), "fbp", device="cpu")
        assert ("phase contrast" in causes(volume)) == named
    geometry = lit()[0]
    write_scan(fresnel.scan_of(geometry, fresnel.intensity(geometry, SHAPES, RATIO, 0), 1e5), path)
    assert not read_scan(path).provenance["found"]["flaws"]


def test_any_rows_have_the_values_of_the_whole_scan(tmp_path):
    geometry = Geometry(np.arange(40) * 4.5, 90, 24, column_pitch=4e-3, row_pitch=4e-3)
    counts = np.random.default_rng(0).poisson(500, geometry.shape).astype("f4")
    counts[3], counts[5, 40, 7] = np.nan, np.nan
    write_scan(Scan(counts, geometry, 500, background=20.0), tmp_path / "s.h5")
    whole = read_scan(tmp_path / "s.h5", **PHASE).counts
    assert np.array_equal(np.isnan(whole), np.isnan(counts))
    assert np.nanmean(whole) == pytest.approx(np.nanmean(counts), abs=0.01)
    with ScanFile(tmp_path / "s.h5", ReadOptions(**PHASE)) as file:
        for rows in (range(38, 44), range(2), range(10, 90, 30)):
            part = file.read(np.arange(2, 9), rows).counts
            assert part == pytest.approx(whole[2:9, rows], abs=0.05, nan_ok=True)


def test_slabs_give_the_whole_image_and_the_volume_keeps_the_filter(tmp_path):
    geometry = fresnel.geometry_of(32, 72, 32)
    light = fresnel.intensity(geometry, fresnel.rod_with_balls(32, 72, MU), RATIO, DISTANCE)
    write_scan(scan := fresnel.scan_of(geometry, light, 1e4), tmp_path / "s.h5")
    budget, prelude = budget_for_slabs(replace(scan, grid=geometry.default_grid()), 75)
    assert (
        "slabs" in run(f"recon s.h5 {LINE} -o parts.h5 {budget}", tmp_path, prelude=prelude).stderr
    )
    call(f"recon s.h5 {LINE} -o whole.h5 --object-radius 0", tmp_path)
    whole, parts = (read_volume(tmp_path / name) for name in ("whole.h5", "parts.h5"))
    assert np.std(parts.data - whole.data) < 0.003 * MU
    area = fresnel.WAVELENGTH * DISTANCE * RATIO / (4 * np.pi * fresnel.PIXEL**2)
    assert whole.model.fringes == pytest.approx([area, area])


@pytest.mark.parametrize("missing", ["energy", "distance"])
def test_what_is_missing_is_named(tmp_path, missing):
    with pytest.raises(InputError, match=f"give --{missing} in"):
        read_scan(written(tmp_path), **PHASE | {missing: None})


INSTRUMENT = "measurement/instrument"
ENERGY = f"{INSTRUMENT}/monochromator/energy"


@pytest.mark.parametrize(
    ("fields", "units"),
    [
        ({ENERGY: 25.0, f"{INSTRUMENT}/detector_motor_stack/setup/z": [80.0]}, ("keV", "mm")),
        ({ENERGY: 25.0 * 1.602177e-16, f"{INSTRUMENT}/sample/detector_distance": 0.08}, ()),
        (
            {
                ENERGY: [25e3] * 3,
                f"{INSTRUMENT}/camera_motor_stack/setup/camera_distance": [0, 80, 80],
            },
            (),
        ),
        ({ENERGY: "25000", f"{INSTRUMENT}/sample/detector_distance": 8}, ("eV", "cm")),
    ],
)
def test_data_exchange_states_both_and_convert_keeps_them(tmp_path, fields, units):
    files.data_exchange(tmp_path / "s.h5", fields)
    with h5py.File(tmp_path / "s.h5", "a") as file:
        for name, unit in zip(fields, units, strict=False):
            file[name].attrs["units"] = unit
    call("convert s.h5 -o c.h5", tmp_path)
    for name in ("s.h5", "c.h5"):
        values = read_scan(tmp_path / name).provenance["found"]["values"]
        assert [values[key]["value"] for key in ("energy", "distance")] == pytest.approx([25, 80])


@pytest.mark.parametrize(
    ("fields", "distance"),
    [
        ({"instrument/beam/incident_energy": 25.0, "instrument/detector/distance": 80.0}, 80),
        (
            {
                "beam/incident_energy": 25.0,
                "instrument/detector/distance": 80.0,
                "instrument/source/distance": -720.0,
            },
            72,
        ),
        ({"instrument/monochromator/energy": 25e3, "sample/propagation_distance": 60.0}, 60),
    ],
)
def test_nxtomo_states_both(tmp_path, fields, distance):
    stated = {f"entry0000/{name}": value for name, value in fields.items()}
    files.write(tmp_path / "s.nx", files.nxtomo_fields() | stated)
    found = json.loads(call("info s.nx --json", tmp_path).stdout)
    values = (found[0] if isinstance(found, list) else found)["values"]
    assert [values[key]["value"] for key in ("energy", "distance")] == pytest.approx([25, distance])


def test_the_fringes_of_a_measured_scan_are_named(real_data):
    found = read_scan(real_data / "tooth.h5").provenance["found"]["flaws"]
    (fringes,) = (each for each in found if each["cause"] == "phase contrast")
    assert fringes["severity"] == "note" and 1 < fringes["size"] < 5
