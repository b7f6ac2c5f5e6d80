"""Against tomopy's calling convention always, and against tomopy itself where it is installed."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest

from mpgrecon import Geometry, MpgreconError, Scan, reconstruct, tomopy_algorithm
from tests import ellipsoids

CENTER, BEAD = 25.3, (10, 6, 0)
GEOMETRY = Geometry(np.arange(90) * 2.0, 2, 48, center_column=CENTER)
COUNTS = 1e5 * np.exp(-ellipsoids.line_integrals(GEOMETRY, [(0.05, BEAD, (5, 5, 1e4))]))


def conventional_recon(tomo, theta, center, algorithm, **keywords):
    """tomopy.recon's shapes, with a plain FBP in its orientation standing in for gridrec."""
    views, rows, columns = tomo.shape
    recon = np.zeros((rows, columns, columns), np.float32)
    if callable(algorithm):
        sinograms = np.ascontiguousarray(tomo.transpose(1, 0, 2), np.float32)
        algorithm(
            sinograms,
            np.full(rows, center, np.float32),
            recon,
            theta,
            num_gridx=columns,
            num_gridy=columns,
            options=keywords["options"],
        )
        return recon
    assert (algorithm, keywords) == ("gridrec", {"filter_name": "ramlak"})
    filtered = np.fft.irfft(np.fft.rfft(tomo, 8 * columns) * np.fft.rfftfreq(8 * columns))[
        ..., :columns
    ]
    x = np.arange(columns) - (columns - 1) / 2
    for angle, view in zip(theta, filtered, strict=True):
        places = x * np.cos(angle) - x[:, None] * np.sin(angle) + center
        recon += [np.interp(places, np.arange(columns), row) * np.pi / views for row in view]
    return 1.12 * recon  # as in tomopy 1.15.2


@pytest.fixture(params=["convention", "installed"])
def tomopy(request, monkeypatch):
    if request.param == "installed":
        return pytest.importorskip("tomopy", reason="only conda has tomopy")
    monkeypatch.setitem(sys.modules, "tomopy", SimpleNamespace(recon=conventional_recon))
    return sys.modules["tomopy"]


def bead_in(image):
    rows, columns = np.nonzero(image > 0.025)
    return columns.mean() - 23.5, rows.mean() - 23.5, np.median(image[rows, columns])


def test_our_algorithm_returns_tomopys_orientation_and_units(tomopy):
    options = {"I0": 1e5, "sigma": 1, "method": "mpg", "device": "cpu"}
    slices = tomopy.recon(
        COUNTS,
        np.radians(GEOMETRY.angles),
        center=CENTER,
        algorithm=tomopy_algorithm,
        options=options,
        ncore=1,
    )
    x, y, value = bead_in(slices[1])
    assert (x, y) == pytest.approx((BEAD[0], -BEAD[1]), abs=0.25)
    assert value == pytest.approx(0.05, rel=0.03)


def test_gridrec_follows_views_that_were_found_to_jitter(tomopy):
    shifts = np.outer(np.random.default_rng(0).normal(0, 2, GEOMETRY.views), (1, 0))
    real = GEOMETRY.replaced(detector_shifts=shifts)
    counts = 1e5 * np.exp(-ellipsoids.line_integrals(real, [(0.05, BEAD, (5, 5, 1e4))]))
    image = reconstruct(Scan(counts, GEOMETRY, 1e5), "gridrec").data[1]
    assert bead_in(image)[2] == pytest.approx(0.05, rel=0.05)


def test_gridrec_returns_our_orientation_and_units(tomopy):
    geometry = Geometry(
        GEOMETRY.angles, 2, 48, center_column=CENTER, column_pitch=0.5, row_pitch=0.5
    )
    x, y, value = bead_in(
        reconstruct(Scan(COUNTS, geometry, 1e5), "gridrec", device="cpu").data[1] / 2
    )
    assert (x, y) == pytest.approx(BEAD[:2], abs=0.25)
    assert value == pytest.approx(0.05, rel=0.05)


@pytest.mark.parametrize("radius", [8, 20, 30])
def test_gridrec_gives_a_disc_its_level_whatever_tomopys_scale(tomopy, radius):
    geometry = Geometry(np.arange(90) * 2.0, 3, 64)
    counts = 1e5 * np.exp(-ellipsoids.line_integrals(geometry, [(0.03, 0, (radius, radius, 1e4))]))
    volume = reconstruct(Scan(counts, geometry, 1e5), "gridrec", device="cpu")
    for low, high in ((0, 0.3), (0.5, 0.7)):
        ring = (volume.grid.radii() >= low * radius) & (volume.grid.radii() < high * radius)
        assert volume.data[:, ring].mean() == pytest.approx(0.03, rel=0.015)


def test_gridrec_without_tomopy_says_where_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "tomopy", None)
    with pytest.raises(MpgreconError, match="conda-forge"):
        reconstruct(Scan(COUNTS, GEOMETRY, 1e5), "gridrec", device="cpu")
