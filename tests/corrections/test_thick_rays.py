"""Hardening and scatter that are fitted to the readings."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.ndimage import uniform_filter1d

from mpgrecon import Scan, read_scan, read_volume, reconstruct, write_scan
from mpgrecon.corrections.scatter import scatter_at
from mpgrecon.corrections.true_integrals import Equations, regress
from tests import ellipsoids, test_bowtie
from tests.support import call, geometry_of
from tests.test_spectrum import ENERGIES, MEAN, OVAL, ROUND, WEIGHTS, cupping, levels, passed

I0, TALL = 1e6, 1e4
INSERTS = [(0.8, (60, 0, 0), (15, 15, TALL)), (-0.3, (-30, 55, 0), (20, 20, TALL))]
OBJECTS = {
    "round": [(1, (0, 0, 0), ROUND)],
    "oval": [(1, (0, 0, 0), OVAL)],
    "round and mixed": [(1, (0, 0, 0), ROUND), *INSERTS],
    "cut off": [(1, (0, 0, 0), (190, 100, TALL)), *INSERTS],
}


@cache
def lengths_of(name, kind="fan-flat"):
    geometry = geometry_of(kind, views=120, rows=4, columns=96, width=360.0)
    return geometry, ellipsoids.line_integrals(geometry, OBJECTS[name])


def recorded(path, geometry, mean):
    random = np.random.default_rng(0)
    write_scan(
        Scan(random.poisson(mean) + 10 * random.normal(size=mean.shape), geometry, I0, 10), path
    )
    return path


def uneven(lengths):
    """Scatter from a kernel that is no Gaussian."""
    source = I0 * np.exp(-MEAN * lengths) * MEAN * lengths
    return 0.08 * uniform_filter1d(uniform_filter1d(source, 41, mode="constant"), 17)


@pytest.mark.parametrize("name", ["round and mixed", "cut off"])
@pytest.mark.parametrize("hardening", [0, 0.025])
def test_hardening_is_found_whatever_the_object(tmp_path, name, hardening):
    geometry, lengths = lengths_of(name)
    u = MEAN * lengths
    light = (1 + 2 * hardening * u) ** (-0.5 / hardening) if hardening else np.exp(-u)
    scan = read_scan(recorded(tmp_path / "s.h5", geometry, I0 * light), hardening="auto")
    assert (scan.spectrum.hardening if scan.spectrum else 0) == pytest.approx(hardening, rel=0.1)


@pytest.mark.parametrize("material", ["Al", "teflon"])
@pytest.mark.parametrize("radii", [(150, 150, TALL), OVAL])
def test_water_behind_a_bowtie_is_levelled_without_a_spectrum(tmp_path, material, radii):
    write_scan(test_bowtie.scan_of(radii=radii, material=material), tmp_path / "s.h5")
    before, after = (
        reconstruct(read_scan(tmp_path / "s.h5", hardening=each), "fbp", device="cpu")
        for each in (0, "auto")
    )
    assert abs(cupping(after, radii)) < 0.004 < abs(cupping(before, radii))
    assert "bowtie" not in [each["cause"] for each in after.provenance["fit"]["findings"]]


@pytest.mark.parametrize("kind", ["fan-flat", "parallel", "cone-arc", "helical-flat"])
@pytest.mark.parametrize("name", ["round and mixed", "oval"])
def test_an_even_background_is_found_and_none_is_invented(tmp_path, kind, name):
    geometry, lengths = lengths_of(name, kind)
    direct = I0 * np.exp(-MEAN * lengths)
    scan = read_scan(recorded(tmp_path / "s.h5", geometry, direct + 4000), background="auto")
    behind = np.broadcast_to(scan.background, lengths.shape)[lengths > 200]
    assert behind.mean() == pytest.approx(4000, rel=0.05)
    plain = read_scan(recorded(tmp_path / "p.h5", geometry, direct), background="auto")
    assert plain.background is None and not plain.provenance["found"]["flaws"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "beam", [{"hardening": 0}, {"hardening": "auto"}, {"spectrum": "tube.txt"}]
)
def test_uneven_scatter_is_taken_out_of_water(tmp_path, monkeypatch, beam):
    monkeypatch.chdir(tmp_path)
    np.savetxt("tube.txt", np.c_[ENERGIES, WEIGHTS])
    geometry, lengths = lengths_of("oval")
    light = np.exp(-MEAN * lengths) if beam.get("hardening") == 0 else passed(lengths)
    path = recorded(tmp_path / "s.h5", geometry, I0 * light + uneven(lengths))
    before, after = (
        reconstruct(read_scan(path, background=each, **beam), "fbp", device="cpu")
        for each in (None, "auto")
    )
    assert abs(cupping(after, OVAL)) < 0.02
    if "auto" not in beam.values():  # else the scale is that of an unknown beam
        assert levels(after, OVAL) == pytest.approx([MEAN, MEAN], rel=0.05)
        assert levels(before, OVAL)[0] < 0.92 * MEAN


def test_dead_pixels_lost_views_and_bins_leave_the_background_right(tmp_path):
    geometry = geometry_of("parallel", views=120, rows=2, columns=520, width=360.0)
    lengths = ellipsoids.line_integrals(geometry, OBJECTS["oval"], 1)
    counts = np.random.default_rng(0).poisson(I0 * np.exp(-MEAN * lengths) + 4000).astype("f4")
    counts[:, :, [200, 261, 262]], counts[17] = np.nan, np.nan
    write_scan(Scan(counts, geometry, I0, 0), tmp_path / "s.h5")
    for pixels, scan in (
        (n * n, read_scan(tmp_path / "s.h5", background="auto", bin=n)) for n in (1, 2)
    ):
        assert np.median(scan.background) == pytest.approx(4000 * pixels, rel=0.05)


@pytest.mark.slow
def test_a_fitted_background_is_stored_converted_and_reported(tmp_path):
    geometry, lengths = lengths_of("oval", "cone-arc")
    path = recorded(tmp_path / "s.h5", geometry, I0 * np.exp(-MEAN * lengths) + uneven(lengths))
    scan = read_scan(path, background="auto")
    log = call("recon s.h5 --background auto --method fbp", tmp_path).stderr
    assert "scatter or an offset makes up" in log
    assert np.array_equal(read_volume(tmp_path / "s_fbp.h5").model.scatter, scan.model.scatter)
    call("convert s.h5 --background auto -o c.h5", tmp_path)
    assert read_scan(tmp_path / "c.h5").background == pytest.approx(scan.background, rel=1e-5)
    # It replaces the one that a file states.
    write_scan(replace(scan, background=1.0, model=None), tmp_path / "stated.h5")
    assert read_scan(tmp_path / "stated.h5", background="auto").background.mean() > 1000


def test_the_lattice_spans_the_detector():
    lattice = np.arange(12, dtype="f4").reshape(2, 2, 3)
    found = scatter_at(lattice, (5, 9), np.array([1]), range(0, 5, 2))
    assert found[0] == pytest.approx(6 + np.add.outer([0, 1.5, 3], np.arange(9) / 4))


def test_the_regression_follows_the_equations_with_the_least_noise():
    random, lever = np.random.default_rng(0), np.linspace(-1, 1, 60)

    def equations(size, noise):
        layers = np.array([3 - size * lever + noise * random.normal(size=60), lever])
        return Equations(layers, np.ones((1, 60)), np.full(60, 1e-4), np.zeros(60, int))

    none = np.zeros(1), np.zeros((1, 1)), np.zeros(1)
    assert regress([[equations(0.1, 1.0), equations(2, 0.01)]], *none)[0] == pytest.approx(
        2, abs=0.01
    )
    assert regress([[equations(-2, 0.01)]], *none)[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["water_200mAs", "inserts_5mAs", "inserts_no_bowtie_200mAs"])
def test_auto_levels_the_water_of_another_simulator(real_data, name):
    scan = read_scan(real_data / "xcist" / f"{name}.h5", hardening="auto")
    volume = reconstruct(scan, "fbp", device="cpu")
    radii, image = volume.grid.radii(), volume.data[0]
    middle, rim = image[radii < 50].mean(), image[(radii > 125) & (radii < 142)].mean()
    assert middle / rim == pytest.approx(1, abs=0.008)


def test_auto_leaves_a_measured_monochromatic_scan_alone(real_data):
    scan = read_scan(real_data / "tooth.h5", hardening="auto", background="auto")
    assert scan.spectrum is None and scan.background is None
