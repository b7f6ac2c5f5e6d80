"""A part of the object, solved against a coarse image of the rest."""

import numpy as np
import pytest

from mpgrecon import Grid, Scan, Volume, read_volume, reconstruct, write_scan
from mpgrecon.audit.measure import Audit
from mpgrecon.backend import CpuBackend
from mpgrecon.distributed import LocalScan
from mpgrecon.projector import Region, make_operator
from mpgrecon.projector.region import rays_through, rays_within
from mpgrecon.reconstruction.overview import Coarse, Overview, sharpened
from tests.jobs.test_checkpoints import at_iteration
from tests.jobs.test_cone_slabs import STOP, egg
from tests.jobs.test_mpi import MPIEXEC, ranks
from tests.support import call, geometry_of, random_problem, rms_hu, run, with_offsets


def shadow(geometry, grid, radius):
    return make_operator(geometry, grid, CpuBackend(), radius=radius).forward(np.ones(grid.shape))


@pytest.mark.parametrize("seed", [seed for seed in range(28) if seed % 7 not in (1, 2)])
def test_no_other_rays_cross_some_slices(seed):
    geometry, grid = random_problem(seed)
    geometry = with_offsets(geometry, seed) if seed % 3 else geometry
    whole = Region.around(grid, geometry)
    first = seed % whole.grid.shape[0]
    slab = whole.grid.slab(first, min(first + 2, whole.grid.shape[0]))
    low, high = slab.coordinates()[0][[0, -1]] + np.array([-0.5, 0.5]) * slab.voxel_size[0]
    lengths = shadow(geometry, slab, whole.radius)
    most, (views, rows) = lengths.max(), rays_through(geometry, low, high, whole.radius)
    lengths[np.ix_(views, rows)] = 0
    assert lengths.max() <= 0.02 * most


@pytest.mark.parametrize("kind", ["cone-flat", "helical-arc"])
def test_the_rays_within_a_part_cross_nothing_else(kind):
    geometry = geometry_of(kind, rows=24, feed=1.5)
    whole = Region.around(geometry.default_grid(), geometry)
    count = whole.grid.shape[0]
    first, end = count // 8, count - count // 6
    views, rows = rays_within(
        geometry, Region(whole.grid.slab(first, end), whole.radius, whole.wanted)
    )
    rest = sum(
        shadow(geometry, whole.grid.slab(*ends), whole.radius)
        for ends in ((0, first), (end, count))
    )
    assert len(rows) > 8 and rest[np.ix_(views, rows)].max() < 0.02 * rest.max()


@pytest.mark.parametrize("zoom", [1, 2.5])
@pytest.mark.parametrize("kind", ["parallel", "fan-flat", "cone-flat", "helical-arc"])
def test_a_part_and_its_outside_make_up_the_whole(kind, zoom):
    """A Gaussian column of width w has the line integrals √(2π) w exp(-s² / 2w²)."""
    geometry, width = geometry_of(kind, views=30, rows=12, columns=96), 60.0
    dz, dy, dx = geometry.default_grid().voxel_size
    wanted = Grid((1, 15, 20), (dz, dy / zoom, dx / zoom), (geometry.middle_z, -50, 10))
    whole = Region.around(wanted, geometry)
    coarse = Coarse.of(geometry, whole, 2).region.grid
    part = whole.near(coarse, True)

    def column(grid):
        plane = np.exp(-((grid.radii() / width) ** 2) / 2, dtype=np.float32)
        return plane[None].repeat(grid.shape[0], axis=0)

    overview = Overview(sharpened(Volume(column(coarse), coarse), wanted), Audit({}), None, None)
    local = LocalScan.whole(Scan(np.zeros(geometry.shape), geometry, 1))
    own = make_operator(geometry, part.grid, CpuBackend()).forward(column(part.grid))
    expected = np.exp(-((geometry.axis_distances() / width) ** 2) / 2) * geometry.obliquity()
    found = (overview.outside(local, part, CpuBackend()) + own) / (np.sqrt(2 * np.pi) * width)
    assert own.max() > 30 and np.abs(found - expected).max() < 0.01


@pytest.mark.parametrize("kind", ["parallel", "fan-arc", "cone-flat"])
def test_a_small_region_is_that_of_a_whole_solve(kind):
    geometry = geometry_of(kind, views=400, rows=6, columns=256, width=300.0)
    scan, field = egg(geometry), geometry.default_grid()
    grid = Grid((field.shape[0], 48, 64), field.voxel_size, (field.start[0], -30, 0))
    small = reconstruct(scan, grid=grid, corrections=False)
    whole = reconstruct(scan, grid=grid, corrections=False, object_radius=0)
    assert small.provenance["settings"]["solved_shape"][1:] == [48 + 16, 64 + 16]
    assert "coarse_voxel_size" not in whole.provenance["settings"]
    assert rms_hu(small, whole) < 5
    assert small.provenance["fit"]["verdict"] == whole.provenance["fit"]["verdict"]


def test_a_small_region_resumes_exactly_and_is_the_same_on_two_ranks(tmp_path):
    write_scan(egg(geometry_of("fan-arc", views=120, columns=256)), tmp_path / "scan.h5")
    line = "recon scan.h5 --shape 1,40,40 --iterations 6 --no-check-lambda --resume"
    call(f"{line} -o whole.h5", tmp_path)
    run(line, tmp_path, status=75, prelude=at_iteration(3, STOP, "len(state.x) == 40 + 16"))
    assert "resuming" in call(line, tmp_path).stderr
    whole = read_volume(tmp_path / "whole.h5")
    assert np.array_equal(read_volume(tmp_path / "scan_mpg.h5").data, whole.data)
    if MPIEXEC:
        ranks(2, f"{line} -o ranks.h5", tmp_path)
        assert rms_hu(read_volume(tmp_path / "ranks.h5"), whole) < 0.5
