import numpy as np
import pytest

from mpgrecon import Grid, Volume, simulate
from mpgrecon.cli.simulate import PRESETS
from mpgrecon.simulation import expose, preset
from mpgrecon.simulation.shapes import Ellipsoid, Rod, paint
from tests import ellipsoids
from tests.support import geometry_of


def test_lightspeed_presets_have_the_papers_sizes():
    axial, grid = preset("lightspeed-axial")
    assert (axial.shape, grid.shape, grid.voxel_size) == (
        (984, 64, 888),
        (100, 512, 512),
        (0.625, 0.9766, 0.9766),
    )
    assert (
        axial.center_column,
        axial.detector,
        axial.source_to_axis,
        axial.source_to_detector,
    ) == (444.75, "arc", 541, 949.075)
    helical, grid = preset("lightspeed-helical")
    assert (helical.shape, grid.shape) == ((3611, 64, 888), (222, 420, 420))
    assert helical.source_z[984] - helical.source_z[0] == pytest.approx(40)


@pytest.mark.parametrize("name", PRESETS)
def test_scale_keeps_the_field_of_view(name):
    (fine, fine_grid), (coarse, coarse_grid) = preset(name), preset(name, 2)
    assert coarse.kind == fine.kind
    assert coarse.side_radii == pytest.approx(fine.side_radii)
    assert coarse.views == pytest.approx(fine.views / 2, abs=1)
    assert coarse_grid.voxel_size == pytest.approx(2 * np.array(fine_grid.voxel_size))


def test_default_scan_is_starved_and_its_noise_is_poisson_plus_gaussian():
    exposure = expose(*preset("small-cone"))
    scan, mean = exposure.scan(1e4, 60), 1e4 * np.exp(-exposure.integrals)
    assert 0.02 < np.mean(scan.counts <= 0) == scan.share_not_positive() < 0.05
    for rays in (mean < 100, mean > 5000):
        residuals = (scan.counts - mean)[rays] / np.sqrt(mean[rays] + 60**2)
        assert (residuals.mean(), residuals.std()) == pytest.approx((0, 1), abs=0.02)
    assert np.array_equal(scan.counts, exposure.scan(1e4, 60).counts)
    assert not np.array_equal(scan.counts, exposure.scan(1e4, 60, seed=1).counts)
    assert not (exposure.scan(10, 0).counts % 1).any()


def test_painted_solids_have_their_volumes():
    grid = Grid((30, 40, 50), (1, 0.8, 0.6))
    assert paint(
        [Ellipsoid(2, (1, -2, 3), (11, 6, 8), turn=30)], grid
    ).sum() * 0.48 == pytest.approx(2 * 4 / 3 * np.pi * 528, rel=0.01)
    assert paint([Rod(1, (-6, 0, -4), (6, 3, 0), 4)], grid).sum() * 0.48 == pytest.approx(
        np.pi * 16 * 13 + 4 / 3 * np.pi * 64, rel=0.02
    )


def test_a_volume_is_centred_and_fills_more_than_the_grid():
    geometry, shapes = geometry_of("cone-flat", 12, 16, 96), [(0.02, (20, -10, 0), (150, 110, 300))]
    box = Grid((60, 140, 160), (3, 2.5, 2.5))
    phantom = Volume(
        ellipsoids.voxels(box.placed(0), shapes), Grid(box.shape, box.voxel_size, (900, 50, -400))
    )
    scan = simulate(geometry, Grid((2, 10, 10), (5, 5, 5)), phantom=phantom, I0=1e10, sigma=0)
    exact = ellipsoids.line_integrals(geometry, shapes)
    assert np.linalg.norm(np.log(1e10 / scan.counts) - exact) < 0.01 * np.linalg.norm(exact)
    assert scan.truth.data == pytest.approx(0.02, rel=1e-4)


def test_every_seed_that_numpy_takes_is_taken():
    exposure = expose(*preset("small-fan", 4), "torso")

    def counts(seed):
        return exposure.scan(1e4, 10.0, seed).counts

    assert not np.array_equal(counts(None), counts(None))
    for seed in ([7], np.random.SeedSequence(7), np.random.default_rng(7)):
        np.testing.assert_array_equal(counts(seed), counts(7))
