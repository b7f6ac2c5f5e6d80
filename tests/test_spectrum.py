"""A tube's spectrum and a background in the mean: ȳ = I0 exp(-f(u)) + r."""

import json
from dataclasses import replace
from functools import cache

import h5py
import numpy as np
import pytest
import xraydb

from mpgrecon import Scan, Spectrum, read_scan, read_volume, reconstruct, write_scan
from mpgrecon.backend import CpuBackend
from mpgrecon.corrections import corrected
from mpgrecon.errors import InputError
from mpgrecon.io.spectrum_file import read_spectrum
from mpgrecon.likelihoods import LIKELIHOODS
from tests import ellipsoids
from tests.support import call, geometry_of, small_scan

ENERGIES = np.arange(
    15.5, 120
)  # keV: Kramers's law behind 6 mm of aluminium, as a detector sums it
WEIGHTS = (120 - ENERGIES) * np.exp(-0.6 * 2.7 * xraydb.mu_elam("Al", ENERGIES * 1e3))
WATER = xraydb.material_mu("H2O", ENERGIES * 1e3, density=1.0) / 10
MEAN = np.average(WATER, weights=WEIGHTS)
ROUND, OVAL = (120, 120, 1e4), (150, 100, 1e4)


def passed(lengths):
    """Through so many mm of water, energy by energy."""
    return (
        sum(w * np.exp(-mu * lengths) for w, mu in zip(WEIGHTS, WATER, strict=True)) / WEIGHTS.sum()
    )


@cache
def water_scan(kind="fan-flat", radii=ROUND, hard=True, background=0.0):
    geometry = geometry_of(kind, views=120, rows=4, columns=96, width=360.0)
    lengths = ellipsoids.line_integrals(geometry, [(1, (0, 0, 0), radii)])
    mean = 1e6 * (passed(lengths) if hard else np.exp(-MEAN * lengths)) + background
    random = np.random.default_rng(0)
    return Scan(random.poisson(mean) + 10 * random.normal(size=mean.shape), geometry, 1e6, 10)


def levels(volume, radii=ROUND):
    """The middle, and a ring near the rim."""
    _, y, x = volume.grid.coordinates()
    r, image = np.hypot(y[:, None] / radii[1], x / radii[0]), volume.data[len(volume.data) // 2]
    return np.array([image[r < 0.25].mean(), image[(r > 0.8) & (r < 0.9)].mean()])


def cupping(volume, radii=ROUND):
    middle, rim = levels(volume, radii)
    return 1 - middle / rim


def test_a_few_lines_stand_for_the_whole_spectrum():
    spectrum, lengths = Spectrum.of_energies(ENERGIES, WEIGHTS), np.linspace(0, 600, 61)
    assert spectrum.mu_water == pytest.approx(MEAN, rel=1e-4) and len(spectrum.weights) <= 8
    measured = -np.log(passed(lengths))
    assert spectrum.hardened(MEAN * lengths) == pytest.approx(measured, rel=3e-4, abs=1e-9)
    assert spectrum.linearised(measured) == pytest.approx(MEAN * lengths, rel=3e-4, abs=1e-9)
    # NIST's table has 0.2059 cm²/g for water at 60 keV.
    assert Spectrum.of_energies([60], [7]).mu_water == pytest.approx(0.02059, rel=1e-3)


@pytest.mark.parametrize("hardening", [1e-4, 0.015, 0.1, 0.25])
def test_hardening_follows_its_formula(hardening):
    u = np.linspace(0.1, 14, 50)
    expected = np.log1p(2 * hardening * u) / (2 * hardening)
    assert Spectrum.of_hardening(hardening).hardened(u) == pytest.approx(expected, rel=3e-4)


@pytest.mark.parametrize("method", LIKELIHOODS)
def test_each_likelihood_has_that_mean(method):
    random, shape = np.random.default_rng(0), (3, 2, 37)
    u, blank, background = (
        random.uniform(*ends, shape).astype("f4") for ends in ((0.1, 6), (500, 900), (0, 30))
    )

    def effective(u):
        return -np.log(passed(u.astype(float) / MEAN) + background / blank).astype("f4")

    counts = np.float32(
        random.poisson(blank * np.exp(-effective(u))) + 4 * random.normal(size=shape)
    )
    plain = LIKELIHOODS[method](CpuBackend(1), 4.0)
    ours = plain.in_beam(Spectrum.of_energies(ENERGIES, WEIGHTS), background)
    below, here, above = (
        plain.value(effective(u + step), counts, blank) for step in (-0.02, 0, 0.02)
    )
    assert ours.value(u, counts, blank) == pytest.approx(here, rel=1e-3, abs=0.01)
    assert ours.gradient(u, counts, blank) == pytest.approx(
        (above - below) / 0.04, rel=0.02, abs=0.2
    )
    slopes = [ours.gradient(u + np.float32(step), counts, blank) for step in (-0.01, 0.01)]
    assert ours.curvature(u, counts, blank) == pytest.approx(
        (slopes[1] - slopes[0]) / 0.02, rel=0.01, abs=0.1
    )
    # The kernel finds the root of the array code's derivative.
    ours, mu = ours.capped(200), np.full(shape, 40, "f4")
    best = ours.prox(u, mu, counts, blank)
    assert ours.gradient(best, counts, blank) == pytest.approx(mu * (u - best), abs=0.02)


@pytest.mark.parametrize("method", ["fbp", *LIKELIHOODS])
def test_water_comes_out_flat_at_its_own_attenuation(method):
    scan = water_scan(background=3e3)
    known = replace(scan, spectrum=Spectrum.of_energies(ENERGIES, WEIGHTS), background=3e3)
    volume = reconstruct(known, method, device="cpu")
    assert levels(volume) == pytest.approx([MEAN, MEAN], rel=0.005)
    assert volume.provenance["fit"]["verdict"] == "good"


@pytest.mark.parametrize("kind", ["fan-flat", "parallel", "cone-arc", "helical-flat"])
@pytest.mark.parametrize("radii", [ROUND, OVAL])
def test_auto_flattens_a_cupped_body_and_leaves_a_monochromatic_one_alone(tmp_path, kind, radii):
    write_scan(water_scan(kind, radii), tmp_path / "hard.h5")
    before = reconstruct(read_scan(tmp_path / "hard.h5"), "fbp", device="cpu")
    assert cupping(before, radii) > 0.025
    assert "beam hardening" in [each["cause"] for each in before.provenance["fit"]["findings"]]
    after = reconstruct(read_scan(tmp_path / "hard.h5", hardening="auto"), "fbp", device="cpu")
    assert abs(cupping(after, radii)) < 0.01
    write_scan(water_scan(kind, radii, hard=False), tmp_path / "mono.h5")
    plain = read_scan(tmp_path / "mono.h5", hardening="auto")
    assert plain.spectrum is None and not plain.provenance["found"]["flaws"]


@pytest.mark.parametrize("I0", [2e3, 2e4, 1e6])
def test_a_tube_with_a_denser_wall_is_not_hardening(I0):
    geometry = geometry_of("fan-flat", views=120, columns=64)
    tube = [(0.012, (0, 0, 0), (150, 150, 1e4)), (-0.004, (0, 0, 0), (115, 115, 1e4))]
    mean = I0 * np.exp(-ellipsoids.line_integrals(geometry, tube))
    scan = corrected(Scan(np.random.default_rng(0).poisson(mean), geometry, I0))
    assert not scan.provenance["found"]["flaws"]


def test_simulate_and_recon_with_a_spectrum_and_a_background(tmp_path):
    np.savetxt(tmp_path / "tube.csv", np.c_[ENERGIES, WEIGHTS], delimiter=",", header="keV,N")
    beam = "--spectrum tube.csv --background 400"
    call(f"simulate --preset small-fan --scale 3 --I0 1e6 --sigma 10 {beam}", tmp_path)
    call("simulate --preset small-fan --scale 3 --I0 1e6 --sigma 10 -o mono.h5", tmp_path)
    reports = {}
    for name, line in (("mono", "mono.h5"), ("known", f"scan.h5 {beam}"), ("unknown", "scan.h5")):
        call(f"recon {line} -o {name}_out.h5", tmp_path)
        reports[name] = json.loads((tmp_path / f"{name}_out.json").read_text())
    assert reports["known"]["rmse_hu"] < 1.3 * reports["mono"]["rmse_hu"]
    assert reports["unknown"]["rmse_hu"] > 2 * reports["mono"]["rmse_hu"]
    assert reports["known"]["fit"]["verdict"] == "good" != reports["unknown"]["fit"]["verdict"]
    assert read_volume(tmp_path / "known_out.h5").mu_water == pytest.approx(MEAN, rel=1e-4)
    assert "keep one" in call(f"recon scan.h5 {beam} --hardening 0.01", tmp_path, status=2).stderr


def test_the_scan_file_keeps_both_and_a_dataset_is_binned_like_the_counts(tmp_path):
    scan = small_scan("cone-flat")
    background = np.random.default_rng(0).uniform(0, 5, scan.counts.shape).astype("f4")
    scan = replace(scan, spectrum=Spectrum.of_hardening(0.02), background=background)
    write_scan(scan, tmp_path / "s.h5")
    call("convert s.h5 -o c.h5", tmp_path)
    for name in ("s.h5", "c.h5"):
        found = read_scan(tmp_path / name)
        assert found.spectrum == scan.spectrum and np.array_equal(found.background, background)
    plain = read_scan(tmp_path / "s.h5", hardening=0, background=0)
    assert plain.spectrum is None and plain.background is None
    with h5py.File(tmp_path / "r.h5", "w") as file:
        file.update(all=background, few=background[:3], below=-background[0])
    part = read_scan(
        tmp_path / "s.h5", background=f"{tmp_path}/r.h5::/all", bin=2, views=slice(1, None, 2)
    )
    assert part.background == pytest.approx(background[1::2].reshape(45, 4, 2, 24, 2).sum((2, 4)))
    for name, message in (("few", "3 frames for 90 views"), ("below", "from zero up")):
        with pytest.raises(InputError, match=message):
            read_scan(tmp_path / "s.h5", background=f"{tmp_path}/r.h5::/{name}")


@pytest.mark.parametrize(
    "text",
    [
        "40,0.5\n60.5,1500\n80,1e3\n",
        "\ufeffEnergy (keV);Weight\r\n40;0,5\r\n60,5;1.500,0\r\n80;1 000\r\n;\r\n",
        '"E","N"\n"40","0.5"\n"60.5","1,500"\n"80","1,000.0"\n',
        "# SpekPy\n120 kVp, 12 deg\n3\n40\t0.5\t0\n60.5\t1500\t9\n80\t1000\t0\n\nEnd",
        "kVp hvMIN\n120 12\nEnergy[keV]  N\n  40  .5\n60.5  1.5E+3\n80 1000\n",
        ",energy,weight\n0,40000,0.5\n1,60500,1500\n2,80000,1000\n",
        "0.080, 1000\n0.0605, 1500\n0.040, 0.5\n0, 0\n",
        "E,N,remark\n40,0.5,soft\n60.5,1500,K line\n80,1000,\n",
        "0,40,60.5,80\n0,0.5,1500,1000\n",
    ],
)
def test_spectra_as_programs_save_them(tmp_path, text):
    (tmp_path / "s.txt").write_bytes(text.encode())
    found, expected = (
        read_spectrum(tmp_path / "s.txt"),
        Spectrum.of_energies([40, 60.5, 80], [0.5, 1500, 1000]),
    )
    assert (found.mu_water, found.hardening) == pytest.approx(
        (expected.mu_water, expected.hardening)
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("40,1\n50,2\n6O,3\n70,2\n80,1\n", "line 3"),
        ("40,1\n50,2\n60,\n", "line 3"),
        ("40,1\n50,2\n60,3\nsecond tube\n40,1\n50,5\n", "one table"),
        ("E,N\n#N/A,1\n50,2\n60,1\n", "line 2"),
        ("40,1\n50,2\n60,NaN\n", "line 3"),
        ("40,1\n50,-2\n", "negative"),
        ("40;1,500\n50;2,250\n", "decimal comma or thousands"),
        ("1,5\n3,9\n6,1\n", "end at 6"),
        ("0.5\n0.7\n", "no lines of 2"),
        ("PK\3\4", "CSV"),
    ],
)
def test_a_spectrum_that_is_unclear_is_refused(tmp_path, text, message):
    (tmp_path / "s.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_spectrum(tmp_path / "s.txt")


@pytest.mark.parametrize("mark", [",", ";", " ", "\t"])
@pytest.mark.parametrize("row", ["40{}abc", "40{}", "40{}see note", "40 keV{}1", "4O{}1"])
def test_a_spoiled_first_row_is_not_taken_for_a_heading(tmp_path, mark, row):
    rest = "".join(f"\n{energy}{mark}1" for energy in range(50, 100, 10))
    (tmp_path / "s.txt").write_text(f"keV{mark}weight\n{row.format(mark)}{rest}")
    with pytest.raises(InputError, match="line 2 "):
        read_spectrum(tmp_path / "s.txt")


def test_a_first_row_with_no_energy_is_named(tmp_path, caplog):
    (tmp_path / "s.txt").write_text("forty,1\n50,1\n60,1\n70,1")
    read_spectrum(tmp_path / "s.txt")
    assert "'forty,1' is taken for a heading" in caplog.text
