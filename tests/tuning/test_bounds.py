"""The air that the solver leaves out holds no object, and leaving it out changes no image."""

from dataclasses import replace

import numpy as np
import pytest

from mpgrecon import Scan, reconstruct
from mpgrecon.backend import CpuBackend
from mpgrecon.distributed.local_scan import LocalScan
from mpgrecon.projector import Bounds
from mpgrecon.tuning.pilot import make_pilot
from tests.ellipsoids import line_integrals
from tests.rods import GAIN, OFFSET, SIGMA, Rods, scanner
from tests.support import KINDS, geometry_of, rms_hu, small_scan

BODY = (0.02, (0, 0, 0), (90, 50, 1e4))
PIXEL = 2 * 500 / 96  # of the pilot, at the axis


def scan_of(geometry, ellipsoids, I0=1e4, sigma=20.0, seed=0):
    random, mean = np.random.default_rng(seed), I0 * np.exp(-line_integrals(geometry, ellipsoids))
    counts = random.poisson(mean) + random.normal(0, sigma, mean.shape)
    return Scan(counts.astype(np.float32), geometry, I0, sigma)


def bounds_of(scan):
    return make_pilot(LocalScan.whole(scan), CpuBackend(1)).bounds


@pytest.mark.parametrize("kind", ["parallel", "cone-flat"])
def test_a_wire_too_faint_for_any_one_slice_is_kept(kind):
    wire = 0.0012, (150, 110, 0), (5, 5, 1e4)
    for rows, kept in ((64, True), (2, False)):
        geometry = geometry_of(kind, rows=rows, columns=96, row_pitch=4.0)
        found = bounds_of(scan_of(geometry, [BODY, wire], I0=1e3, sigma=5))
        assert (found.x[1] > 155 and found.y[1] > 115) == kept


@pytest.mark.parametrize("seed", range(5))
def test_the_rim_of_a_bright_shadow_hides_no_faint_wire(seed):
    body, wire = (1, -1, 10, 1.0), (20.5, 14.5, 0.5, 0.3)
    for rods, kept in (((body, wire), True), ((body,), False)):
        made = Rods(0.04, 1e3, scanner(views=90, rows=48), rods, seed).record()
        found = bounds_of(Scan((made.data - OFFSET) / GAIN, made.geometry, made.I0, SIGMA))
        assert (found.x[1] > 21 and found.y[1] > 15) == kept


@pytest.mark.parametrize("seed", range(21))
def test_bounds_hold_a_cylinder_with_a_few_pixels_to_spare(seed):
    random = np.random.default_rng(seed)
    geometry = geometry_of(KINDS[seed % len(KINDS)], columns=96, turn=random.choice([-1, 1]))
    (x, y), radius = random.uniform(-80, 80, 2), random.uniform(15, 70)
    cylinder = 0.02, (x, y, 0), (radius, radius, 1e4)
    found = bounds_of(scan_of(geometry, [cylinder], 10 ** random.uniform(3, 6), seed=seed))
    spare = [
        found.radius - np.hypot(x, y),
        x - found.x[0],
        found.x[1] - x,
        y - found.y[0],
        found.y[1] - y,
    ]
    assert min(spare) - radius > PIXEL
    assert max(spare) - radius < 5 * PIXEL


@pytest.mark.parametrize("kind", ["parallel", "fan-arc", "cone-flat", "helical-arc"])
def test_an_object_too_faint_for_any_one_ray_is_kept(kind):
    geometry = geometry_of(kind, views=200, columns=96)
    # At most 0.5% of 1e4 photons: half a standard deviation, and 1 to 1.4 once rays are merged.
    faint = (3.5e-4 if geometry.is_fan else 2.5e-4, (-30, 170, 0), (10, 10, 10))
    assert bounds_of(scan_of(geometry, [BODY])).y[1] < 100
    found = bounds_of(scan_of(geometry, [BODY, faint]))
    assert min(found.y[1], found.radius) > 180


def test_smooth_readings_are_not_judged_by_the_noise_of_their_few_photons():
    geometry = geometry_of("parallel", columns=96)
    integrals = line_integrals(geometry, [BODY, (1e-4, (0, -170, 0), (10, 10, 1e4))])
    found = bounds_of(Scan(100 * np.exp(-integrals), geometry, 100.0))
    assert -230 < found.y[0] < -180


def test_an_object_at_one_height_of_a_helix_is_kept():
    geometry = geometry_of("helical-flat", columns=96)
    found = bounds_of(scan_of(geometry, [BODY, (0.02, (0, -180, 20), (10, 10, 4))]))
    assert found.y[0] < -190


def test_without_proof_of_air_the_whole_field_is_solved():
    geometry = geometry_of("parallel", columns=96)
    scan = scan_of(geometry, [BODY])
    doubtful = {
        "a limited angle": scan_of(geometry[:60], [BODY]),
        "a flat that is too dim": replace(scan, I0=0.95e4),
        "a flat that is too bright": replace(scan, I0=1.05e4),
        "an object wider than the detector": scan_of(geometry, [(0.002, (0, 0, 0), (300,) * 3)]),
        "no object": scan_of(geometry, []),
    }
    assert [name for name, case in doubtful.items() if bounds_of(case) != Bounds()] == []


@pytest.mark.parametrize("kind", ["parallel", "fan-flat", "cone-arc"])
def test_the_image_is_that_of_the_whole_field(kind):
    scan = small_scan(kind, columns=64, width=640.0)
    trimmed, whole = (
        reconstruct(scan, device="cpu", threads=1, iterations=60, tol=0, object_radius=radius)
        for radius in (None, 0)
    )
    sizes = [np.prod(volume.provenance["settings"]["solved_shape"]) for volume in (trimmed, whole)]
    assert sizes[0] < 0.6 * sizes[1]
    assert rms_hu(trimmed, whole) < 5
