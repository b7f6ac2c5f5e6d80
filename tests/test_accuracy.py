"""Noise-free scans from exact line integrals: things must be where they are, and as dense."""

from dataclasses import replace

import numpy as np
import pytest

from mpgrecon import Grid, Scan, reconstruct
from mpgrecon.analytic import filtered_backprojection, helical
from mpgrecon.backend import CpuBackend
from mpgrecon.settings import FILTERS
from tests import ellipsoids
from tests.support import KINDS, geometry_of

WATER = 0.02
CYLINDER = (WATER, (4, -3, 0), (52, 46, 1e5))
BEADS = [(28, -13, 2.5), (-20, 22, -3.5)]
WIDTH, COLUMNS = 128.0, 64
VOXEL = WIDTH / COLUMNS


def scan_of(geometry, shapes):
    return Scan(1e6 * np.exp(-ellipsoids.line_integrals(geometry, shapes)), geometry, I0=1e6)


def solved(scan, method, grid=None, **settings):
    return reconstruct(scan, method, grid, device="cpu", threads=1, **settings)


def water_in_each_slice(volume, center=(0, -24), radius=10):
    _, y, x = volume.grid.coordinates()
    return volume.data[:, np.hypot(x - center[0], y[:, None] - center[1]) < radius].mean(axis=1)


def check_beads_and_water(geometry, voxel=None):
    beads = [(x, y, 0 if geometry.is_fan else z) for x, y, z in BEADS]
    scan = scan_of(geometry, [CYLINDER, *((WATER, bead, (4.5, 4.5, 4.5)) for bead in beads)])
    for method in ("fbp", "mpg"):
        volume = solved(scan, method, geometry.default_grid(voxel))
        for bead in beads:
            error = ellipsoids.centroid(volume, bead, 8, WATER) - bead
            assert (np.abs(error) < 0.25 * np.array(volume.grid.voxel_size[::-1])).all(), method
        assert water_in_each_slice(volume) == pytest.approx(WATER, rel=0.02), method


@pytest.mark.parametrize(
    ("kind", "turn", "feed"),
    [
        (kind, turn, feed)
        for kind in KINDS
        for turn in (1, -1)
        for feed in ((1, -1) if "helical" in kind else (1,))
    ],
)
def test_every_geometry_in_both_directions(kind, turn, feed):
    rows = 8 if "helical" in kind else 12
    check_beads_and_water(geometry_of(kind, 80, rows, COLUMNS, turn=turn, feed=feed, width=WIDTH))


@pytest.mark.parametrize("kind", ["parallel", "cone-arc", "helical-flat"])
def test_shuffled_wrapped_angles_offset_centres_and_anisotropic_voxels(kind):
    geometry = geometry_of(kind, 80, 14, COLUMNS, width=WIDTH, center_column=33.4, center_row=6.1)
    geometry = replace(geometry, angles=geometry.angles % 360)[
        np.random.default_rng(0).permutation(geometry.views)
    ]
    check_beads_and_water(geometry, (2.6, 1.6, 2.2))


@pytest.mark.parametrize("kind", ["fan-flat", "fan-arc", "cone-flat"])
@pytest.mark.parametrize("arc", [212, -250, 720])
def test_short_scans_and_repeated_turns(kind, arc):
    geometry = geometry_of(kind, 90, 12, COLUMNS, width=WIDTH)
    check_beads_and_water(
        replace(geometry, angles=300 + np.arange(90) * arc / 90 * (1.01 if arc == 720 else 1))
    )


def test_uneven_angles():
    geometry = geometry_of("parallel", 120, 12, COLUMNS, width=WIDTH)
    check_beads_and_water(
        replace(geometry, angles=180 * np.linspace(0, 1, 120, endpoint=False) ** 1.6)
    )


@pytest.mark.parametrize("window", FILTERS)
def test_every_filter_keeps_the_level(window):
    volume = solved(
        scan_of(geometry_of("fan-arc", 120, 1, COLUMNS, width=WIDTH), [CYLINDER]),
        "fbp",
        filter=window,
    )
    assert water_in_each_slice(volume) == pytest.approx(WATER, rel=0.005)


def test_helical_fbp_follows_changes_along_z():
    """Discs two slices apart, far off the axis, which a slice-by-slice FDK would smear."""
    geometry = geometry_of("helical-arc", 120, 16, COLUMNS, width=WIDTH)
    discs = [(WATER, (25, 10, z), (25, 25, 4)) for z in (-15, 1, 17)]
    volume = solved(scan_of(geometry, discs), "fbp")
    truth = replace(volume, data=ellipsoids.voxels(volume.grid, discs))
    assert (
        np.corrcoef(water_in_each_slice(volume, (25, 10)), water_in_each_slice(truth, (25, 10)))[
            0, 1
        ]
        > 0.99
    )
    assert np.abs(water_in_each_slice(volume, (-35, -10))).mean() < 0.02 * WATER


@pytest.mark.parametrize("kind", ["parallel", "cone-flat", "helical-arc"])
@pytest.mark.parametrize("method", ["pwls", "mpg"])
def test_a_grid_inside_the_object_has_clean_edges(kind, method):
    scan = scan_of(geometry_of(kind, 60, 8, 48, width=WIDTH), [CYLINDER])
    volume = solved(scan, method, Grid((3, 12, 14), (VOXEL,) * 3, (-2.5, -20, 3)))
    assert volume.data == pytest.approx(WATER, rel=0.02)


@pytest.mark.parametrize("kind", ["parallel", "fan-flat"])
@pytest.mark.parametrize("center", [7.3, 33.0])
@pytest.mark.parametrize("method", ["fbp", "mpg"])
def test_an_offset_detector_doubles_the_field_without_a_ring(kind, center, method):
    geometry = replace(
        geometry_of(kind, 180, 1, 40, width=80, center_column=center), angles=np.arange(180) * 2.0
    )
    volume = solved(scan_of(geometry, [CYLINDER]), method)
    assert volume.data[0, volume.grid.radii() < 36] == pytest.approx(WATER, rel=0.04)


@pytest.mark.parametrize("kind", ["parallel", "fan-arc"])
@pytest.mark.parametrize("method", ["fbp", "mpg"])
def test_an_object_wider_than_the_detector_gives_no_bright_ring(kind, method):
    volume = solved(scan_of(geometry_of(kind, 90, 1, 40, width=80), [CYLINDER]), method)
    radii = volume.grid.radii()
    rim, middle = volume.data[0, (radii > 34) & (radii < 38)], volume.data[0, radii < 20]
    assert middle.mean() == pytest.approx(WATER, rel=0.1)
    assert rim.mean() < 1.1 * middle.mean()


def test_helical_fbp_asks_for_each_view_about_once(monkeypatch):
    geometry = geometry_of("helical-arc", 60, 4, 32, width=WIDTH)
    rays, asked = np.random.default_rng(0).random(geometry.shape, np.float32), []

    def image():
        def integrals(views):
            asked.extend(views)
            return rays[views]

        return filtered_backprojection(integrals, geometry, geometry.default_grid(), CpuBackend())

    at_once = image()
    asked.clear()
    monkeypatch.setattr(helical, "BLOCK_RAYS", 1)  # one direction at a time
    assert image() == pytest.approx(at_once, abs=1e-5)
    assert np.bincount(asked).max() == 2  # where the fans of two half turns overlap
