"""A flying focal spot and a shifting detector, against exact line integrals."""

import numpy as np
import pytest

from mpgrecon import Geometry, Grid, Projector, Scan, reconstruct
from mpgrecon.corrections import corrected
from mpgrecon.errors import InputError
from tests import ellipsoids
from tests.support import KINDS, geometry_of, with_offsets

BODY = [
    (0.02, (10, -8, 0), (170, 140, 900)),
    (0.02, (-90, 60, 3), (22, 22, 16)),
    (-0.015, (100, -40, -4), (25, 30, 14)),
]


def plain(geometry):
    return geometry.replaced(source_offsets=None, detector_shifts=None)


def error_of(measured, stated, method):
    counts = 1e6 * np.exp(-ellipsoids.line_integrals(measured, BODY))
    grid = Grid((1 if stated.is_fan else 5, 56, 56), (7.0, 7.0, 7.0)).placed(0)
    volume = reconstruct(Scan(counts, stated, 1e6), method, grid, device="cpu", corrections=False)
    return np.sqrt(np.mean((volume.data - ellipsoids.voxels(grid, BODY)) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "method", "places"),
    [
        *((kind, "fbp", places) for kind in KINDS for places in (2, None)),
        *((kind, "mpg", 4) for kind in ("parallel", "fan-arc", "helical-flat")),
    ],
)
def test_offsets_cost_no_accuracy_and_ignoring_them_does(kind, method, places):
    geometry = geometry_of(kind, views=120 if method == "fbp" else 64, rows=14, columns=64)
    moved = with_offsets(geometry, seed=3, places=places)
    error = error_of(moved, moved, method)
    assert error < 1.3 * error_of(geometry, geometry, method)
    assert error < 0.7 * error_of(moved, geometry, method)


@pytest.mark.parametrize("kind", ["parallel", "fan-flat"])
def test_fbp_of_an_offset_detector_follows_its_shifts(kind):
    geometry = geometry_of(kind, views=180, rows=8, columns=44, width=340.0, center_column=12.3)
    geometry = geometry.replaced(angles=np.arange(180) * 2.0)
    moved = with_offsets(geometry)
    assert error_of(moved, moved, "fbp") < 1.3 * error_of(geometry, geometry, "fbp")


@pytest.mark.parametrize("kind", ["cone-flat", "cone-arc"])
@pytest.mark.parametrize("column", range(5))
def test_each_offset_moves_a_beads_shadow_as_the_formula_says(kind, column):
    geometry = geometry_of(kind, views=4, rows=56, columns=96)
    moves = np.zeros((4, 5))
    moves[:, column] = 90 if column == 0 else 12
    geometry = geometry.replaced(source_offsets=moves[:, :3], detector_shifts=moves[:, 3:])
    bead = [(1.0, (150, -90, 60), (18, 18, 18))]
    grid = Grid((24, 24, 24), (2, 2, 2), (37, -113, 127))

    def centroids(frames):
        weights = frames / frames.sum(axis=(1, 2), keepdims=True)
        return np.array([weights.sum(1) @ np.arange(96), weights.sum(2) @ np.arange(56)])

    exact = ellipsoids.line_integrals(geometry, bead, 4)
    found = Projector(geometry, grid).forward(ellipsoids.voxels(grid, bead))
    assert np.abs(centroids(found) - centroids(exact)).max() < 0.02
    assert found.sum(axis=(1, 2)) == pytest.approx(exact.sum(axis=(1, 2)), rel=0.01)
    unmoved = ellipsoids.line_integrals(plain(geometry), bead, 4)
    assert np.abs(centroids(unmoved) - centroids(exact)).max() > 0.5


def test_a_flying_spots_alternation_is_no_outlier_but_a_zinger_is():
    geometry = geometry_of("cone-arc", views=240, rows=8, columns=128)
    geometry = geometry.replaced(source_offsets=np.resize([[0, 0, 0], [40, 0, -5]], (240, 3)))
    beads = [(0.03, (30 * k, 100 - 35 * k, 3 * k), (4, 4, 3)) for k in range(-3, 4)]
    counts = np.random.default_rng(0).poisson(
        1e6 * np.exp(-ellipsoids.line_integrals(geometry, BODY + beads))
    )
    counts[101, 3, 60] += 2_000_000
    lost = np.isnan(corrected(Scan(counts, geometry, 1e6)).counts)
    assert np.argwhere(lost).tolist() == [[101, 3, 60]]


def test_parts_of_a_geometry_keep_their_offsets():
    geometry = with_offsets(geometry_of("cone-arc", views=9))
    part = geometry[np.array([7, 2])].window(range(2, 6), range(0, 48, 2))
    assert np.array_equal(part.source_offsets, geometry.source_offsets[[7, 2]])
    assert np.array_equal(part.detector_shifts, geometry.detector_shifts[[7, 2]])
    assert not geometry.replaced(source_offsets=np.zeros((9, 3)), detector_shifts=None).has_offsets


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"detector_shifts": np.ones((4, 3))}, "2 finite numbers for each of the 4 views"),
        ({"detector_shifts": np.full((4, 2), np.nan)}, "NaN"),
        ({"detector_shifts": np.full((4, 2), 1e6)}, "unit"),
        ({"source_offsets": np.ones((4, 3))}, "parallel beam has no focal spot"),
        (
            {"source_offsets": np.full((4, 3), 9), "beam": "cone"}
            | {"source_to_axis": 100, "source_to_detector": 150},
            "limit is 10%",
        ),
    ],
)
def test_wrong_offsets_are_refused(fields, message):
    with pytest.raises(InputError, match=message):
        Geometry([0, 45, 90, 135], 2, 8, **fields)
