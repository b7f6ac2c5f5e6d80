"""Bone and metal in a tube's beam, against sums over all energies."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import xraydb
from scipy.ndimage import gaussian_filter, minimum_filter

from mpgrecon import Grid, Scan, Spectrum, Volume, read_scan, read_volume, reconstruct, write_scan
from mpgrecon.corrections import corrected
from mpgrecon.simulation import preset, simulate
from tests import ellipsoids
from tests.jobs.test_checkpoints import at_iteration
from tests.jobs.test_estimate import estimated_mib
from tests.jobs.test_memory import measured_mib
from tests.support import call, geometry_of, run, slow
from tests.test_bowtie import TUBE
from tests.test_spectrum import ENERGIES, MEAN, WATER, WEIGHTS

FORMULAS = {"bone": ("CaC2H6O6P0.5", 1.9), "titanium": ("Ti", 4.5), "steel": ("Fe", 7.9)}
APART = 60  # mm from the axis to each rod


@cache
def rods(material, radius, kind="fan-arc", I0=1e6, hardens=True):
    """Two rods in a body of water. Unless they harden in their own way, they are dense water."""
    geometry = geometry_of(kind, views=240, rows=4, columns=192, width=320.0)
    body = ellipsoids.line_integrals(geometry, [(1, (0, 0, 0), (130, 95, 1e4))])
    shapes = [(1, (side * APART, 0, 0), (radius, radius, 1e4)) for side in (-1, 1)]
    dense = ellipsoids.line_integrals(geometry, shapes)
    formula, density = FORMULAS[material]
    own = xraydb.material_mu(formula, ENERGIES * 1e3, density=density) / 10
    own = own if hardens else 2.5 * WATER
    lines = zip(WEIGHTS / WEIGHTS.sum(), WATER, own, strict=True)
    mean = I0 * sum(w * np.exp(-a * (body - dense) - b * dense) for w, a, b in lines)
    random = np.random.default_rng(0)
    counts = random.poisson(mean) + 3 * random.normal(size=mean.shape)
    return Scan(counts, geometry, I0, 3, mu_water=MEAN, spectrum=TUBE)


def without(scan):
    return replace(scan, model=replace(scan.model, bone=False, metal=False))


def band(volume, radius):
    """The RMS error in HU of the water between the rods, with its finest noise smoothed away."""
    _, y, x = volume.grid.coordinates()
    between = (np.abs(y[:, None]) < 0.6 * radius) & (np.abs(x) < APART - radius - 10)
    image = gaussian_filter(volume.data[len(volume.data) // 2], 1.5)
    return 1000 * np.sqrt(np.mean((image[between] / MEAN - 1) ** 2))


def causes(volume):
    return {each["cause"] for each in volume.provenance["fit"]["findings"]}


@pytest.mark.parametrize(
    ("kind", "method"),
    [("fan-arc", "mpg"), ("parallel", "fbp"), ("cone-flat", "fbp"), ("helical-arc", "fbp")],
)
def test_the_band_between_bones_goes(kind, method):
    scan = corrected(rods("bone", 18, kind))
    assert scan.model.bone == (kind != "parallel")
    scan = replace(scan, model=replace(scan.model, bone=True))
    before, after = (reconstruct(each, method, device="cpu") for each in (without(scan), scan))
    assert band(before, 18) > 10 and band(after, 18) < 5
    assert "bone" in causes(after) - causes(before)


@pytest.mark.parametrize("I0", [3e3, 1e6])
def test_dense_water_is_left_alone(I0):
    scan = corrected(rods("bone", 18, I0=I0, hardens=False))
    before, after = (reconstruct(each, "fbp", device="cpu") for each in (without(scan), scan))
    assert scan.model.bone and np.array_equal(before.data, after.data)


@pytest.mark.parametrize(
    ("material", "radius", "kind", "I0"),
    [
        ("titanium", 14, "fan-arc", 1e6),
        ("titanium", 14, "parallel", 1e4),
        slow("steel", 7, "cone-flat", 1e6),
    ],
)
def test_metal_is_found_and_keeps_its_shape(material, radius, kind, I0):
    scan = corrected(rods(material, radius, kind, I0))
    counts = scan.counts.copy()
    before, after = (reconstruct(each, device="cpu") for each in (without(scan), scan))
    assert band(after, radius) < min(40, band(before, radius) / 2)
    assert np.array_equal(scan.counts, counts, equal_nan=True)
    _, y, x = after.grid.coordinates()
    apart, image = np.hypot(y[:, None], np.abs(x) - APART), after.data[len(after.data) // 2]
    found = image > np.median(image[apart < radius]) / 2
    assert found[apart < radius - 2].all() and not found[apart > radius + 2].any()
    pieces = after.provenance["fit"]["metal"]
    middles = np.sort(np.add(pieces["from"], pieces["to"])[:, 2] / 2)
    assert middles == pytest.approx([-APART, APART], abs=3) and "metal" in causes(after)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fan-arc", "parallel", "helical-arc"])
@pytest.mark.parametrize("method", ["mpg", "fbp"])
def test_metal_reads_as_in_the_beam_that_it_has_hardened(kind, method):
    """A rod's mean is its line integrals' mean over its shadow, by the formula for water."""
    scan, radius = corrected(rods("titanium", 14, kind)), 14
    volume = reconstruct(scan, method, device="cpu")
    own = xraydb.material_mu("Ti", ENERGIES * 1e3, density=4.5) / 10
    chords = 2 * radius * np.sqrt(1 - np.linspace(-1, 1, 41) ** 2)
    passed = np.exp(-np.outer(200 - chords, WATER) - np.outer(chords, own)) @ WEIGHTS
    lengths = np.arange(900)
    water = np.interp(-passed, -np.exp(-np.outer(lengths, WATER)) @ WEIGHTS, lengths)
    expected = MEAN * np.sum(water - (200 - chords)) / np.sum(chords)
    _, y, x = volume.grid.coordinates()
    apart, image = np.hypot(y[:, None], np.abs(x) - APART), volume.data[len(volume.data) // 2]
    assert image[apart < radius - 2].mean() == pytest.approx(expected, rel=0.08)
    assert image[apart < 5].mean() < 1.02 * image[(apart > 8) & (apart < 11)].mean()  # no dome


def test_a_scan_with_no_metal_does_not_look_for_it_again():
    assert corrected(rods("steel", 7)).model.metal and not corrected(rods("bone", 18)).model.metal


@pytest.mark.slow
def test_the_hearts_own_shading_is_no_band(real_data):
    """Evenness alone takes it for one, and the readings do not confirm that."""
    geometry, grid = preset("lightspeed-axial", 2)
    geometry, grid = (
        geometry.replaced(rows=12, center_row=5.5),
        Grid((12, *grid.shape[1:]), grid.voxel_size),
    )
    chest = read_volume(real_data / "chest.nii.gz")
    heart = Volume(chest.data[56:76], Grid((20, 512, 512), chest.grid.voxel_size))
    tube = Spectrum.of_hardening(0.022)
    scan = corrected(simulate(geometry, grid, phantom=heart, I0=1e5, sigma=10, spectrum=tube))
    scan = replace(scan, model=replace(scan.model, bone=True))
    assert "bone" not in causes(reconstruct(scan, "fbp", device="cpu"))


def test_one_round_bone_gets_no_dome(tmp_path):
    """It reads between what a water correction gives and its attenuation in the open beam."""
    line = "--phantom inserts --preset small-fan --kvp 120 --mas 100 --bowtie Al --crosstalk 0.04"
    call(f"simulate {line} --seed 2", tmp_path)
    scan = read_scan(tmp_path / "scan.h5")
    rod = minimum_filter(scan.truth.data[0], 5) > 0.99 * scan.truth.data.max()
    least, found = (reconstruct(each, "fbp").data[0] for each in (without(scan), scan))
    assert least[rod].mean() <= found[rod].mean() < scan.truth.data.max()
    assert (found - least)[rod].std() < 0.02 * scan.mu_water


def test_a_fitted_hardening_brings_the_term_for_bone(tmp_path):
    write_scan(replace(rods("bone", 18), spectrum=None), tmp_path / "s.h5")
    assert read_scan(tmp_path / "s.h5", hardening="auto").model.bone
    assert not read_scan(tmp_path / "s.h5").model.bone


@pytest.mark.slow
def test_a_measured_pin_stays_even_and_a_dense_wall_whole(real_data):
    pin = reconstruct(read_scan(real_data / "diamond_i13.nxs"), device="cpu")
    core = pin.data[65][minimum_filter(pin.data[65] > 0.05, 5)]
    assert "metal" in causes(pin) and core.std() < 0.05 * core.mean()
    options = {"angles": (0, 749), "columns": (230, 930)}
    wall = reconstruct(read_scan(real_data / "real" / "slits.tif", **options), device="cpu")
    line = wall.data[0, 500, 530:570]
    rising = line[: line.argmax() + 1]
    assert (
        "metal" in causes(wall)
        and (np.maximum.accumulate(rising) - rising).max() < 0.05 * line.max()
    )


def test_a_dense_pin_in_a_beam_of_one_energy_is_not_harmed():
    geometry = geometry_of("parallel", views=240, rows=2, columns=192, width=320.0)
    shapes = [(0.004, (0, 0, 0), (130, 110, 1e4)), (0.1, (40, 10, 0), (10, 10, 1e4))]
    mean = 1e5 * np.exp(-ellipsoids.line_integrals(geometry, shapes))
    scan = corrected(Scan(np.random.default_rng(0).poisson(mean), geometry, 1e5))
    before, after = (reconstruct(each, device="cpu") for each in (without(scan), scan))
    _, y, x = after.grid.coordinates()
    apart = np.hypot(y[:, None] - 10, x - 40)
    assert "metal" in causes(after)
    assert after.data[:, apart < 7].mean() == pytest.approx(0.104, rel=0.01)
    around = [each.data[:, (apart > 14) & (apart < 60)] - 0.004 for each in (before, after)]
    assert np.mean(around[1] ** 2) < 1.1 * np.mean(around[0] ** 2)


@pytest.mark.parametrize(("mu", "I0"), [(0.06, 2e4), (0.3, 1e6)])
def test_dense_beads_in_a_beam_of_one_energy_get_no_hardening_and_keep_their_caps(mu, I0):
    geometry = geometry_of("cone-flat", views=110, rows=8, columns=96, width=100.0)
    shapes = [(0.006, (0, 0, 0), (40, 33, 1e4)), (mu, (7.2, -6.6, 0), (5, 6, 3))]
    mean = I0 * np.exp(-ellipsoids.line_integrals(geometry, shapes))
    scan = corrected(Scan(np.random.default_rng(0).poisson(mean), geometry, I0))
    before, after = (reconstruct(each, device="cpu") for each in (without(scan), scan))
    (found, *_) = (f for f in after.provenance["fit"]["findings"] if f["unit"] == "volume")
    truth = ellipsoids.voxels(after.grid, shapes)
    assert "hardens" not in found["message"]
    assert np.std(after.data - truth) < 1.05 * np.std(before.data - truth)


def test_the_command_reports_the_metal_and_agrees_with_python(tmp_path):
    write_scan(rods("steel", 7), tmp_path / "s.h5")
    call("recon s.h5 -o on.h5", tmp_path)
    assert len(json.loads((tmp_path / "on.json").read_text())["fit"]["metal"]["volumes"]) == 2
    in_memory = reconstruct(read_scan(tmp_path / "s.h5"), device="cpu")
    assert in_memory.data == pytest.approx(read_volume(tmp_path / "on.h5").data[:], abs=1e-5)


def test_a_stopped_run_with_metal_resumes_exactly(tmp_path):
    write_scan(rods("titanium", 14), tmp_path / "s.h5")
    line, stop = "recon s.h5 --iterations 5 --tol 0", "os.kill(os.getpid(), signal.SIGTERM)"
    call(f"{line} -o whole.h5", tmp_path)
    run(line, tmp_path, status=75, prelude=at_iteration(2, stop))
    call(f"{line} --resume", tmp_path)
    whole, resumed = (read_volume(tmp_path / name).data[:] for name in ("whole.h5", "s_mpg.h5"))
    assert np.array_equal(whole, resumed)


@pytest.mark.slow
@pytest.mark.parametrize("options", ["--method fbp", "--iterations 1"])
def test_metal_stays_within_the_memory_that_is_planned(tmp_path, options):
    scan = rods("titanium", 14, "parallel")
    tall = scan.geometry.replaced(rows=64, center_row=31.5)
    write_scan(Scan(np.repeat(scan.counts, 16, axis=1), tall, 1e6, 3), tmp_path / "scan.h5")
    line = f"recon scan.h5 --metal {options} --threads 1"
    estimate, peak = estimated_mib(line, tmp_path), measured_mib(line, tmp_path)
    assert peak <= estimate <= 1.5 * peak
    assert "metal" in causes(read_volume(next(tmp_path.glob("scan_*.h5"))))


def test_a_sharp_edge_that_lingers_on_a_pixel_is_no_passing_fault():
    I0 = corrected(rods("titanium", 14, "parallel")).I0
    assert np.ptp(I0, axis=0).max() < 0.01 * I0.mean()
