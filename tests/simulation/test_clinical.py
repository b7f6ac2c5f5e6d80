"""A clinical scanner, against formulas, against photons drawn one by one, and against XCIST."""

import json
import sys
from dataclasses import replace
from functools import cache

import h5py
import numpy as np
import pytest
import xraydb

from mpgrecon import Grid, Volume, read_scan, read_volume
from mpgrecon.errors import InputError, ResourceError
from mpgrecon.materials import attenuation
from mpgrecon.simulation import Body, Implant, Protocol, Tube, clinical_scan, expose_body
from mpgrecon.simulation.flaws import OFFSET
from tests import ellipsoids
from tests.support import call, geometry_of

TUBE = Tube([35, 60, 100], [2e4, 3e4, 1e4])
WATER, TITANIUM = (
    xraydb.material_mu(name, TUBE.energies * 1e3) / 10 for name in ("water", "titanium")
)


def slab(geometry, **lengths):
    """A body with these mm of each material on its rays."""
    lengths = {
        name: np.full(geometry.shape, mm, "f4") for name, mm in ({"bone": 0} | lengths).items()
    }
    grid = Grid((1, 1, 1), (1, 1, 1))
    return Body(geometry, grid, lengths, dict.fromkeys(lengths, np.ones(grid.shape, "f4")))


@cache
def fan(views=2000):
    return geometry_of("fan-arc", views=views, columns=32, width=64.0)


def test_the_mean_and_the_noise_are_those_of_single_photons():
    geometry = fan()
    scan = clinical_scan(slab(geometry, water=100, titanium=4), Protocol(TUBE, 2, sigma=0))
    area = geometry.column_pitch * geometry.row_pitch * (1000 / geometry.source_to_detector) ** 2
    photons = 2 / geometry.views * area * TUBE.photons * np.exp(-100 * WATER - 4 * TITANIUM)
    drawn = (
        np.random.default_rng(1).poisson(photons, (200_000, 3)) @ TUBE.energies / TUBE.mean_energy
    )
    assert (scan.readings - OFFSET).mean() == pytest.approx(drawn.mean(), rel=0.003)
    assert scan.readings.var() == pytest.approx(drawn.var(), rel=0.02)


def test_crosstalk_keeps_the_light_and_ties_the_noise_of_neighbours():
    plain, blurred = (
        clinical_scan(slab(fan(), water=50), Protocol(TUBE, crosstalk=share, sigma=0)).readings[
            :, 0
        ]
        for share in (0, 0.1)
    )
    assert blurred.mean() == pytest.approx(plain.mean(), rel=1e-5)
    assert blurred[:, 1:-1].var() / plain.var() == pytest.approx(0.66, rel=0.03)
    found = np.corrcoef(blurred[:, 1:-2].ravel(), blurred[:, 2:-1].ravel())[0, 1]
    assert found == pytest.approx(0.16 / 0.66, abs=0.015)


def test_a_flat_panel_dims_with_the_cube_of_the_cosine():
    geometry = geometry_of("cone-flat", rows=40)
    light = Protocol(TUBE).open_beam(geometry).sum(axis=0)
    squares = np.add.outer(geometry.row_offsets() ** 2, geometry.column_offsets() ** 2)
    cubes = (1 + squares / geometry.source_to_detector**2) ** -1.5
    assert light / light.max() == pytest.approx(cubes / cubes.max())


def test_the_current_follows_the_body_and_keeps_its_mean():
    geometry = fan(40)
    depths = np.linspace(100, 300, 40)
    body = slab(geometry, water=depths[:, None, None], steel=depths[::-1, None, None] / 100)
    doses = clinical_scan(body, Protocol(TUBE, modulation=0.5)).doses
    mu = np.average(WATER, weights=TUBE.photons * TUBE.energies)
    assert doses == pytest.approx(
        np.exp(mu * depths / 2) / np.exp(mu * depths / 2).mean(), rel=1e-3
    )


def test_a_body_keeps_its_attenuation_and_implants_take_their_place():
    geometry, fine = geometry_of("cone-arc", rows=12), Grid((3, 200, 200), (200, 2, 2))
    discs = [(1, (0, 0, 0), (180, 180, 1e4)), (0.8, (0, 90, 0), (40, 40, 1e4))]
    discs.append((2, (0, -90, 0), (30, 30, 1e4)))
    phantom = Volume(np.float32(0.02 * ellipsoids.voxels(fine.placed(0), discs)), fine)
    implants = Implant("titanium", 90, 0, 40), Implant("steel", -90, 0, 30, z=10)
    body, at_70 = expose_body(geometry, None, phantom, implants), np.array([70.0])
    shapes = [(1, (90, 0, 0), (40, 40, 1e4))], [(1, (-90, 0, 10), (30, 30, 30))]
    metals = [ellipsoids.line_integrals(geometry, each, 3) for each in shapes]
    for name, lengths in zip(("titanium", "steel"), metals, strict=True):
        assert np.abs(body.lengths[name] - lengths).mean() < 0.1 * lengths.mean()
    tissue = sum(attenuation(name, at_70) * body.lengths[name] for name in ("water", "bone"))
    wanted = ellipsoids.line_integrals(geometry, discs, 3) - sum(metals)
    assert np.abs(tissue / attenuation("water", at_70) - wanted).mean() < 0.01 * wanted.mean()
    assert body.lengths["bone"].max() > 60


def test_bone_is_that_of_the_tables():
    # NIST gives 0.3148 cm²/g for cortical bone at 60 keV.
    assert attenuation("bone", np.array([60.0])) == pytest.approx(0.3148 * 0.192, rel=2e-3)


def test_the_voltage_gives_a_clinical_tubes_photons():
    tube = Tube.of_voltage(120)
    assert 55 < tube.mean_energy < 65 and 110 < tube.energies.max() < 120
    assert 1e6 < tube.photons.sum() < 2e6
    assert Tube.of_voltage(80).photons.sum() < tube.photons.sum() / 2.5


def test_means_and_noise_are_those_of_xcist(real_data):
    """Its own spectrum and bowtie, on the exact chords of its cylinder of water."""
    folder = real_data / "xcist"
    table, geometry = (
        np.load(folder / "spectrum_per_column.npz"),
        read_scan(folder / "water_200mAs.h5").geometry,
    )
    energies, photons = table["keV"], table["photons_per_mAs_view"]
    thickness = np.log(photons[449, 10] / photons[:, 10]) / attenuation("Al", energies[[10]])
    unit = Protocol(Tube(energies, np.ones(20)), 1).open_beam(geometry)[0, 0, 449]
    protocol = Protocol(Tube(energies, photons[449] / unit), 200, "Al", thickness, 0, 0.04, 3.1)
    chords = ellipsoids.line_integrals(geometry, [(1, (0, 0, 0), (150, 150, 1e4))])
    ours = clinical_scan(slab(geometry, water=chords), protocol)
    with h5py.File(folder / "water_200mAs.h5") as file:
        theirs = [file[f"exchange/data{part}"][()] for part in ("", "_white", "_dark")]

    def figures(readings, flats, darks):
        passed = ((readings - darks.mean()) / (flats.mean(axis=0) - darks.mean()))[:, 0, 210:690]
        noise = np.diff(passed, axis=0) / passed.mean(axis=0)
        bands = [noise[:, first : first + 80].std() for first in range(0, 480, 80)]
        tie = np.corrcoef(noise[:, 1:].ravel(), noise[:, :-1].ravel())[0, 1]
        return -np.log(passed.mean(axis=0)), bands, tie

    found, expected = figures(ours.readings, ours.flats, ours.darks), figures(*theirs)
    assert found[0] == pytest.approx(expected[0], rel=0.005)
    assert found[1] == pytest.approx(expected[1], rel=0.03)
    assert found[2] == pytest.approx(expected[2], abs=0.02)


def test_a_clinical_scan_is_reconstructed_with_no_option(tmp_path):
    line = "--kvp 100 --mas 50 --bowtie teflon --modulation 0.5 --crosstalk 0.03"
    call(f"simulate --preset small-fan --scale 2 {line} --I0 5", tmp_path)
    call("recon scan.h5", tmp_path)
    report, volume = (
        json.loads((tmp_path / "scan_mpg.json").read_text()),
        read_volume(tmp_path / "scan_mpg.h5"),
    )
    truth = read_scan(tmp_path / "scan.h5").truth.data[:]
    soft = np.abs(truth / volume.mu_water - 1) < 0.05
    assert abs(np.median((volume.data - truth)[soft])) < 0.005 * volume.mu_water
    assert report["fit"]["verdict"] == "good"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--bowtie Al", "give --kvp"),
        ("--kvp 5", "20 to 300 kV"),
        ("--kvp 120 --crosstalk 0.4", "0 to 0.25"),
        ("--kvp 120 --bowtie C7H3", "density"),
        ("--kvp 120 --implants titanium,1,2", "MATERIAL,X,Y,RADIUS"),
        ("--kvp 120 --implants kryptonite,0,0,5", "unknown"),
        ("--kvp 120 --preset small-parallel", "a fan or a cone"),
    ],
)
def test_what_cannot_be_scanned_is_refused(tmp_path, line, words):
    assert words in call(f"simulate --scale 8 {line}", tmp_path, status=None).stderr
    assert not list(tmp_path.iterdir())


def test_the_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "spekpy", None)
    with pytest.raises(ResourceError, match=r"mpgrecon\[tube\]"):
        Tube.of_voltage(120)
    with pytest.raises(InputError, match="one for each column"):
        replace(Protocol(TUBE, bowtie="Al"), thickness=[1, 2]).open_beam(fan())
