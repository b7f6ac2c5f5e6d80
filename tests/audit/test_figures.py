"""Each of the audit's figures, against a flaw whose size is known from a formula."""

import numpy as np
import pytest

from mpgrecon import Geometry, Grid, Scan
from mpgrecon.audit import coverage, image
from mpgrecon.audit.checks import CHECKS
from mpgrecon.audit.measure import measure
from mpgrecon.audit.pictures import packed_slice, unpacked_slice
from mpgrecon.backend import CpuBackend
from mpgrecon.calibration.clipping import check_clipping
from mpgrecon.distributed import LocalScan
from mpgrecon.projector import make_operator, to_columns
from tests.support import geometry_of

CPU = CpuBackend(1)


def discs(grid, *circles):
    """Circles (x, y, radius, value) in shares of the grid's half width, with soft edges."""
    _, y, x = grid.coordinates()
    half, side = grid.shape[2] * grid.voxel_size[2] / 2, grid.voxel_size[2]
    plane = sum(
        value
        * ((radius * half - np.hypot(x - p * half, y[:, None] - q * half)) / side + 0.5).clip(0, 1)
        for p, q, radius, value in circles
    )
    return np.broadcast_to(plane / half, grid.shape).astype(np.float32)


BODY = (0.05, 0, 0.7, 1), (0.3, 0.2, 0.1, 1), (-0.2, -0.3, 0.15, -0.5)


def audited(geometry, real=None, extra=(), I0=1e5, noise=1.0):
    """BODY against the readings of BODY and `extra`, which were taken in the `real` geometry."""
    grid = geometry.default_grid()
    p = make_operator(real or geometry, grid, CPU).forward(discs(grid, *BODY, *extra))
    mean = I0 * np.exp(-p)
    counts = mean + noise * np.sqrt(mean) * np.random.default_rng(0).standard_normal(p.shape)
    operator, x = make_operator(geometry, grid, CPU), to_columns(discs(grid, *BODY), CPU)
    return measure(LocalScan.whole(Scan(counts, geometry, I0)), operator, x, geometry)


@pytest.mark.parametrize("kind", ["parallel", "fan-arc", "cone-flat", "helical-arc"])
@pytest.mark.parametrize(("I0", "noise"), [(200, 1), (1e7, 1), (1e4, 3)])
def test_noise_alone_gives_no_figure_even_if_the_model_understates_it(kind, I0, noise):
    figures = audited(geometry_of(kind, 96, 4, 96), I0=I0, noise=noise).figures
    for name in ("unexplained", "consistency", "alignment", "metal", "coverage"):
        assert figures[name] == 0, name
    assert (figures["misfit"] > 0) == (noise > 1)


@pytest.mark.parametrize("columns", [128, 2048])
def test_a_shift_reads_the_same_on_any_detector(columns):
    geometry = Geometry(np.arange(64) * 180 / 64, 1, columns)
    shifts = np.random.default_rng(1).normal(0, 1, 64)
    moved = geometry.replaced(detector_shifts=np.c_[shifts, 0 * shifts])
    figures = audited(geometry, moved).figures
    # Four standard errors of 64 views are taken off its square.
    assert 0.5 < figures["alignment"] / shifts.std() < 1.1 and figures["shifts agree"] > 0.8
    slip = geometry.replaced(detector_shifts=np.c_[2.0 * (np.arange(64) > 31) - 1, 0 * shifts])
    figures = audited(geometry, slip).figures
    assert figures["alignment"] == pytest.approx(1, rel=0.25)
    assert 0.1 < figures["consistency"] < 0.3  # about one column over a box of eight


@pytest.mark.parametrize("kind", ["parallel", "cone-flat", "helical-arc"])
def test_the_unexplained_image_is_what_the_image_lacks(kind):
    geometry, lost = geometry_of(kind, 120, 4, 128), (-0.3, 0.3, 0.1, 0.3)
    audit = audited(geometry, extra=[lost])
    found = audit.unexplained
    plane, (_, y, x) = found.data[len(found.data) // 2], found.grid.coordinates()
    apart = np.hypot(x + 75, y[:, None] - 75)  # in mm from the lost rod, whose radius is 25
    assert plane[apart < 12].mean() == pytest.approx(0.3 / 250, rel=0.1)
    assert np.abs(plane[apart > 40]).mean() < 0.03 * 0.3 / 250
    # Its norm is 0.3 · 0.1 / 0.7 of the body's, and the band keeps a part of that.
    assert 0.4 < audit.figures["unexplained"] / (0.3 * 0.1 / 0.7) < 1
    assert audit.figures["explicable"] > 0.9


@pytest.mark.parametrize("seed", range(12))
def test_coverage_is_what_counting_the_rays_gives(seed):
    random = np.random.default_rng(seed)
    kind = ("parallel", "fan-flat", "fan-arc")[seed % 3]
    geometry = geometry_of(kind, 90, 1, 400, center_column=random.uniform(40, 360))
    first, arc = random.uniform(0, 360), random.choice([-1, 1]) * random.uniform(90, 300)
    geometry = geometry.replaced(angles=first + np.linspace(0, arc, 720), source_z=None)
    x, y = random.uniform(-120, 120, 2)
    turns = np.radians(geometry.angles)[:, None] + geometry.fan_angles()
    misses = x * np.cos(turns) + y * np.sin(turns) - geometry.axis_distances()
    degrees = np.degrees(turns[np.abs(misses) < 1.0]) % 180
    expected = 1 - len(np.unique(degrees.astype(int))) / 180
    found = coverage.unseen(geometry, np.array([y]), np.array([x]))
    assert found == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize(("feed", "expected"), [(1, 0), (5, 0.5)])
def test_a_steep_helix_sees_a_point_from_too_few_directions(feed, expected):
    geometry = geometry_of("helical-arc", 360, 8, 400, feed=feed)  # the pitch is 0.8 times that
    assert coverage.unseen(geometry, np.zeros(1), np.zeros(1)) == pytest.approx(expected, abs=0.03)


GRID = Grid((1, 256, 256), (1, 1, 1))
RADII = GRID.radii()


def test_rings_are_measured_and_walls_and_noise_are_not():
    random, body = np.random.default_rng(0), 1.0 * (RADII < 100)
    pattern = np.interp(RADII, np.arange(0, 128, 1.5), random.normal(0, 0.05, 86)) * body
    noise = random.normal(0, 0.05, RADII.shape)
    found = image.rings(body + pattern + noise, GRID, 128, 1.0)
    assert 0.5 < found / pattern[RADII < 100].std() < 1.1
    walls = sum(1.0 * (np.abs(RADII - radius) < 1) for radius in (30, 55, 80))
    assert image.rings(body + walls + noise, GRID, 128, 1.0) < CHECKS["rings"].limit / 200


@pytest.mark.parametrize("sunk", [0.08, -0.08])
def test_cupping_is_measured_and_a_step_between_materials_is_not(sunk):
    body, field = 1.0 * (RADII < 100), RADII < 128
    assert image.cupping(body * (1 - sunk * (1 - RADII**2 / 1e4)), field, 1) == pytest.approx(
        sunk, rel=0.15
    )
    for radius in (50, 70, 85):
        assert abs(image.cupping(body - sunk * (radius > RADII), field, 1)) < 0.015


def test_clipping_is_told_from_a_counting_detectors_zeros():
    random = np.random.default_rng(0)
    photons = random.poisson(np.geomspace(0.05, 100, 20000)).astype(float)
    clipped = (photons + random.normal(0, 20, photons.shape)).round().clip(0)

    def count(sample, noise):
        return check_clipping(sample, noise, sample.size, False)[1].counts["clipped_readings"]

    assert count(clipped, 20) == (clipped == 0).sum()
    assert count(photons, 0.1) == count(photons + random.normal(0, 20, photons.shape), 20) == 0


def test_a_packed_slice_keeps_all_but_a_part_of_its_noise():
    plane = (RADII < 100) + np.random.default_rng(0).normal(0, 0.05, RADII.shape)
    assert np.std(unpacked_slice(packed_slice(plane, 1.0)) - plane) < 0.01
