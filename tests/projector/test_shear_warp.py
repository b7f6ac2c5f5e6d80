"""The general pair, against exact line integrals and its own transpose."""

import numpy as np
import pytest

from mpgrecon import Geometry, Grid, Projector
from mpgrecon.backend import CpuBackend
from mpgrecon.backend.cpu import supported_instructions
from mpgrecon.projector import make_operator
from tests import ellipsoids, tables

BODY = [(0.02, (2, -3, 1), (17, 14, 11)), (0.02, (-6, 4, 3), (4, 5, 3))]


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def randoms(geometry, grid):
    random = np.random.default_rng(0)
    return random.random(grid.shape, np.float32), random.random(geometry.shape, np.float32)


@pytest.mark.parametrize("voxel", [(1, 1, 1), (0.5, 1.2, 0.8)])
@pytest.mark.parametrize(("beam", "distance"), [("cone", 45), ("cone", 200), ("parallel", 200)])
def test_rays_from_all_sides_have_the_exact_integrals(beam, distance, voxel):
    is_cone = beam == "cone"
    vectors = tables.from_all_sides(1, 12, distance, 1.5 if is_cone else 1, is_cone)
    grid = Grid(np.ceil(np.divide(44, voxel)), voxel).placed(0)
    projector = Projector(Geometry.from_vectors(vectors, 50, 56, beam), grid)
    found = projector.forward(ellipsoids.voxels(grid, BODY))
    exact = tables.line_integrals(vectors, 50, 56, BODY, is_cone, samples=3)
    assert max(map(error, found, exact)) < 0.03
    # A shift by a twentieth of a pixel, or a loss of mass, would hide in that.
    assert found.sum(axis=(1, 2)) == pytest.approx(exact.sum(axis=(1, 2)), rel=0.005)
    for places in np.indices((50, 56)):
        ours, true = ((p * places).sum(axis=(1, 2)) / p.sum(axis=(1, 2)) for p in (found, exact))
        assert np.abs(ours - true).max() < 0.05


@pytest.mark.parametrize("seed", range(40))
def test_the_adjoint_is_the_transpose(seed):
    geometry, grid = tables.random_table(seed)
    projector = Projector(geometry, grid, radius=grid.radii().max() * (0.7 + seed % 2))
    x, p = randoms(geometry, grid)
    forward, back = projector.forward(x), projector.adjoint(p)
    assert np.vdot(forward, p.astype(float)) == pytest.approx(np.vdot(back, x.astype(float)), 2e-5)
    outside = grid.radii() > projector.radius * (1 + 1e-5)
    x[:, outside] = 1e6
    assert not back[:, outside].any()
    assert np.array_equal(projector.forward(x), forward)


@pytest.mark.parametrize("seed", range(6))
def test_threads_instructions_and_parts_agree(seed):
    geometry, grid = tables.random_table(seed)
    x, p = randoms(geometry, grid)
    one, three = (Projector(geometry, grid, backend=CpuBackend(threads)) for threads in (1, 3))
    forward, back = one.forward(x), one.adjoint(p)
    assert np.array_equal(three.forward(x), forward)
    assert np.array_equal(three.adjoint(p), back)
    assert np.array_equal(one[::-2].forward(x), forward[::-2])
    for instructions in supported_instructions():
        other = Projector(geometry, grid, backend=CpuBackend(1, instructions))
        assert error(other.forward(x), forward) < 1e-4
        assert error(other.adjoint(p), back) < 1e-4


@pytest.mark.parametrize("seed", range(12))
def test_nothing_is_read_before_it_is_written(seed, monkeypatch):
    projector = Projector(*tables.random_table(seed))
    monkeypatch.setattr(projector.backend, "empty", lambda shape: np.full(shape, np.nan, "f4"))
    x, p = randoms(projector.geometry, projector.grid)
    assert np.isfinite(projector.forward(x)).all() and np.isfinite(projector.adjoint(p)).all()


def test_a_large_detector_is_cut_with_no_seam():
    """Rays through a slab that is wider than the field have its thickness over their cosine."""
    vectors = np.array([[30, -20, 700, 0, 0, -50, 1, 0, 0, 0, 1, 0.0]])
    geometry, grid = Geometry.from_vectors(vectors, 600, 700), Grid((6, 200, 200), (1, 4, 4))
    y, x = np.ogrid[-299.5:300, -349.5:350]
    expected = 6 * np.sqrt((x - 30) ** 2 + (y + 20) ** 2 + 750**2) / 750
    found = Projector(geometry, grid.placed(0)).forward(np.ones(grid.shape))
    assert found[0] == pytest.approx(expected, rel=2e-4)


def test_matter_behind_the_source_casts_no_shadow():
    vectors = np.array([[0, 10, 8, 0, -20, -16, 1, 0, 0, 0, -0.6, 0.8]])
    grid = Grid((40, 60, 20), (1, 1, 1)).placed(0)
    volume = np.zeros(grid.shape)
    volume[:, 41:] = 1
    assert not Projector(Geometry.from_vectors(vectors, 16, 16), grid).forward(volume).any()


def test_a_fan_on_any_path_in_its_plane():
    vectors = tables.astra_circle(np.arange(0, 360, 23.0), 90, 45, 1.5)
    vectors[:, :2] *= np.linspace(0.7, 1.4, len(vectors))[:, None]
    geometry, grid = Geometry.from_vectors(vectors, 1, 70), Grid((1, 44, 44), (1, 1, 1)).placed(0)
    rod = [(0.02, (2, -3, 0), (17, 14, 1e4))]
    found = Projector(geometry, grid).forward(ellipsoids.voxels(grid, rod))
    assert geometry.kind == "general cone"
    assert error(found, tables.line_integrals(vectors, 1, 70, rod, samples=3)) < 0.02


@pytest.mark.parametrize("steps", [(1, 1), (-1, 1), (1, -1), (-1, -1)])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_circle_takes_the_orbits_kernels_however_its_frames_lie(steps, transposed):
    vectors = tables.astra_circle(np.arange(0, 360, 31.0), 150, 75, 1.5)
    vectors[:, 6:] *= np.repeat(steps, 3)
    vectors = vectors[:, [*range(6), 9, 10, 11, 6, 7, 8]] if transposed else vectors
    geometry, grid = Geometry.from_vectors(vectors, 44, 50), Grid((44,) * 3, (1, 1, 1)).placed(0)
    operator = make_operator(geometry, grid, CpuBackend(1))
    assert operator.name == "footprints"
    found = operator.forward(ellipsoids.voxels(grid, BODY))
    assert error(found, tables.line_integrals(vectors, 44, 50, BODY, samples=3)) < 0.02
    x, p = randoms(geometry, grid)
    assert np.vdot(operator.forward(x), p) == pytest.approx(np.vdot(operator.adjoint(p), x), 1e-4)


@pytest.mark.parametrize("beam", ["cone", "parallel"])
def test_the_path_density_is_the_backprojection_of_ones(beam):
    vectors = tables.from_all_sides(2, 40, 200, 1, beam == "cone")
    grid = Grid((3, 3, 3), (2, 2.5, 3)).placed(0)
    projector = Projector(Geometry.from_vectors(vectors, 60, 60, beam), grid)
    coverage = projector.adjoint(np.ones(projector.geometry.shape))
    assert projector.path_density == pytest.approx(coverage.mean(), rel=0.01)
