"""A spectrum for each column, against sums over all energies."""

import json
from dataclasses import replace
from functools import cache

import h5py
import numpy as np
import pytest
import xraydb

from mpgrecon import Scan, Spectrum, read_scan, reconstruct, write_scan
from mpgrecon.backend import CpuBackend
from mpgrecon.errors import InputError
from mpgrecon.likelihoods import LIKELIHOODS
from tests import ellipsoids
from tests.support import call, geometry_of
from tests.test_spectrum import ENERGIES, MEAN, OVAL, ROUND, WATER, WEIGHTS, levels

TUBE = Spectrum.of_energies(ENERGIES, WEIGHTS)
PER_MM = {
    "Al": xraydb.material_mu("Al", ENERGIES * 1e3, density=2.7) / 10,
    "teflon": xraydb.material_mu("C2F4", ENERGIES * 1e3, density=2.2) / 10,
}


def signals(thickness, lengths, material="Al"):
    """Over the central ray's, behind mm of a filter in each column and mm of water."""
    lines = zip(WEIGHTS / WEIGHTS.sum(), PER_MM[material], WATER, strict=True)
    return sum(w * np.exp(-b * thickness - a * lengths) for w, b, a in lines)


@cache
def scan_of(kind="fan-arc", radii=OVAL, center=(0, 0, 0), material="Al", columns=96):
    geometry = geometry_of(kind, views=120, rows=4, columns=columns, width=360.0)
    thickness = (35 if material == "Al" else 55) * (geometry.axis_distances() / 180) ** 2
    lengths = ellipsoids.line_integrals(geometry, [(1, center, radii)])
    I0 = 1e6 * np.cos(geometry.fan_angles()) ** (3 if geometry.detector == "flat" else 0)
    mean, random = I0 * signals(thickness, lengths, material), np.random.default_rng(0)
    counts = random.poisson(mean) + 10 * random.normal(size=mean.shape)
    return Scan(counts, geometry, I0 * signals(thickness, 0, material), 10)


def written(scan, path):
    write_scan(scan, path)
    return path


@pytest.mark.parametrize("material", PER_MM)
def test_a_few_lines_stand_for_each_columns_spectrum(material):
    thickness, lengths = np.linspace(0, 50, 11), np.linspace(0, 450, 46)[:, None]
    flat = signals(thickness, 0, material)
    spectrum = TUBE.behind(material, -np.log(flat))
    measured = -np.log(signals(thickness, lengths, material) / flat)
    u = np.broadcast_to(MEAN * lengths, measured.shape)
    assert spectrum.hardened(u) == pytest.approx(measured, rel=1e-3, abs=1e-9)
    assert spectrum.linearised(measured) == pytest.approx(u, rel=1e-3, abs=1e-9)
    slopes = np.gradient(measured, MEAN * lengths[:, 0], axis=0)
    assert spectrum.slope(measured)[1:-1] == pytest.approx(slopes[1:-1], rel=2e-3)
    thin = -np.log(signals(thickness, 1e-3, material) / flat) / (1e-3 * MEAN)
    assert spectrum.hardened(-np.ones(11)) == pytest.approx(-thin, rel=1e-3)
    assert spectrum.linearised(-thin) == pytest.approx(-1, rel=1e-3)
    assert np.isnan(spectrum.linearised(np.full(11, np.nan, "f4"))).all()


@pytest.mark.parametrize("columns", [3, 16, 37])
@pytest.mark.parametrize("method", LIKELIHOODS)
def test_the_kernel_gives_each_ray_its_own_columns_spectrum(method, columns):
    random, shape = np.random.default_rng(columns), (2, 5, columns)
    thickness, u = random.uniform(0, 50, columns), random.uniform(-0.2, 5, shape).astype("f4")
    flat, blank, mu = signals(thickness, 0), np.full(shape, 900, "f4"), np.full(shape, 40, "f4")
    effective = np.float32(-np.log(signals(thickness, u.clip(0) / MEAN) / flat))
    counts = np.float32(random.poisson(blank * np.exp(-effective)))
    plain = LIKELIHOODS[method](CpuBackend(1), 4.0)
    ours = plain.in_beam(TUBE.behind("Al", -np.log(flat)), None)
    expected = plain.value(effective, counts, blank)[u > 0]
    assert ours.value(u, counts, blank)[u > 0] == pytest.approx(expected, rel=2e-3, abs=0.05)
    best = ours.prox(u, mu, counts, blank)
    assert ours.gradient(best, counts, blank) == pytest.approx(mu * (u - best), abs=0.02)


@pytest.mark.parametrize(
    ("kind", "method", "part"),
    [
        ("fan-arc", "mpg", {}),
        ("fan-flat", "fbp", {}),
        ("cone-flat", "pwls", {"bin": 2}),
        ("cone-arc", "sp", {"columns": (3, 94)}),
        ("helical-arc", "fbp", {}),
    ],
)
def test_water_is_level_behind_a_bowtie(tmp_path, kind, method, part):
    path = written(scan_of(kind), tmp_path / "s.h5")
    known = read_scan(path, spectrum=TUBE, bowtie="aluminium", **part)
    volume = reconstruct(known, method, device="cpu")
    assert levels(volume, OVAL) == pytest.approx([MEAN, MEAN], rel=0.005)
    central = reconstruct(read_scan(path, spectrum=TUBE, **part), "fbp", device="cpu")
    assert levels(central, OVAL)[1] < 0.97 * MEAN


@pytest.mark.parametrize(
    ("kind", "center", "material"),
    [
        ("fan-arc", (0, 0, 0), "Al"),
        ("fan-flat", (12, -20, 0), "teflon"),
        ("cone-arc", (-5, 3, 0), "Al"),
    ],
)
def test_a_water_scan_calibrates_a_larger_body(tmp_path, kind, center, material):
    water = written(scan_of(kind, ROUND, center, material, 256), tmp_path / "water.h5")
    body = written(scan_of(kind, OVAL, (0, 0, 0), material, 256), tmp_path / "s.h5")
    volume = reconstruct(read_scan(body, water_scan=water), "fbp", device="cpu")
    assert levels(volume, OVAL) == pytest.approx([volume.mu_water] * 2, rel=0.005)
    assert volume.mu_water == pytest.approx(MEAN, rel=0.05)


def test_what_is_no_cylinder_of_water_is_refused(tmp_path):
    scan = scan_of()
    body, round_one = written(scan, tmp_path / "s.h5"), scan_of(radii=ROUND)
    rod = ellipsoids.line_integrals(scan.geometry, [(0.02, (40, 0, 0), (30, 30, 1e4))])
    for wrong, message in (
        (scan, "not round"),
        (scan_of(radii=(300, 300, 1e4)), "no object with air"),
        (replace(scan, counts=np.broadcast_to(scan.I0, scan.counts.shape)), "no object with air"),
        (scan_of(radii=ROUND, columns=64), "64 columns"),
        (replace(round_one, counts=round_one.counts * np.exp(-rod)), "from a cylinder of water"),
    ):
        with pytest.raises(InputError, match=message):
            read_scan(body, water_scan=written(wrong, tmp_path / "w.h5"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bowtie": "Al"}, "energies of the central ray"),
        ({"bowtie": "Al", "hardening": 0.02}, "energies of the central ray"),
        *(({"bowtie": name, "spectrum": TUBE}, "is unknown") for name in ("alu", " ", "Al0", "(")),
        ({"bowtie": "Al", "water_scan": "w.h5"}, "the whole beam"),
        ({"spectrum": TUBE.behind("Al", [0, 1])}, "2 columns and the scan 96"),
    ],
)
def test_a_beam_that_cannot_be_is_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read_scan(written(scan_of(), tmp_path / "s.h5"), **options)


def test_a_bowtie_that_is_not_modelled_is_a_doubt(tmp_path):
    def doubts(scan, **options):
        found = read_scan(written(scan, tmp_path / "s.h5"), **options).model.found.diagnoses
        return [each for each in found if each.cause == "bowtie" and each.severity != "note"]

    scan = scan_of()
    for options in ({}, {"spectrum": TUBE}):
        (doubt,) = doubts(scan, **options)
        assert "--bowtie" in doubt.remedy and "--water-scan" in doubt.remedy
    assert not doubts(scan, hardening=0) and not doubts(scan, spectrum=TUBE, bowtie="Al")
    heel = np.linspace(0.3, 1, 96) / scan.I0 * 1e6
    assert not doubts(replace(scan, counts=scan.counts * heel, I0=scan.I0 * heel))


def test_the_commands_keep_the_spectra_in_scans_and_volumes(tmp_path):
    written(scan_of(), tmp_path / "s.h5")
    written(scan_of(radii=ROUND), tmp_path / "water.h5")
    np.savetxt(tmp_path / "tube.txt", np.c_[ENERGIES, WEIGHTS])
    direct = read_scan(tmp_path / "s.h5", spectrum=TUBE, bowtie="Al")
    call("convert s.h5 --spectrum tube.txt --bowtie Al -o c.h5", tmp_path)
    with h5py.File(tmp_path / "c.h5") as file:
        assert file.attrs["format_version"] == 3
    shares = direct.spectrum.shares
    assert read_scan(tmp_path / "c.h5").spectrum.shares == pytest.approx(shares)
    part = read_scan(tmp_path / "c.h5", columns=(4, 93), bin=2).spectrum.shares
    assert part == pytest.approx((shares[:, 4:92:2] + shares[:, 5:92:2]) / 2)
    assert read_scan(written(direct, tmp_path / "w.h5")).spectrum == direct.spectrum
    call("recon s.h5 --water-scan water.h5 -o out.h5", tmp_path)
    assert json.loads((tmp_path / "out.json").read_text())["fit"]["verdict"] == "good"
    with h5py.File(tmp_path / "out.h5") as file:
        assert len(file["model/spectrum/column_weights"]) == 96
    before = (tmp_path / "water.h5").read_bytes()
    call("recon s.h5 --water-scan water.h5 -o water.h5 --force", tmp_path, status=1)
    assert (tmp_path / "water.h5").read_bytes() == before
