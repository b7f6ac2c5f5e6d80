"""Cones and helices in slabs, against whole runs."""

import os
import re
from dataclasses import replace

import numpy as np
import pytest

from mpgrecon import Geometry, Scan, read_volume, simulate, write_scan
from tests import ellipsoids
from tests.jobs.test_checkpoints import at_iteration
from tests.jobs.test_memory import PEAK, in_slabs
from tests.jobs.test_mpi import MPIEXEC, ranks
from tests.support import call, geometry_of, run, slow, small_scan, with_offsets
from tests.test_dense_matter import MEAN, TUBE, rods

STOP = "os.kill(os.getpid(), signal.SIGTERM)"


def wide_cone(views=120, rows=72, columns=72):
    """With a half angle of 15 degrees, and pixels of 4 mm at the axis."""
    distance = 2 * rows / np.tan(np.radians(15))
    sizes = {"source_to_axis": distance, "source_to_detector": 2 * distance}
    angles = np.arange(views) * 360 / views
    return Geometry(angles, rows, columns, beam="cone", column_pitch=8, row_pitch=8, **sizes)


def egg(geometry, spectrum=None, background=None):
    """Water with a denser and a lighter body in it, from exact line integrals."""
    width, height = geometry.field_radius, np.ptp(geometry.z_range(0.0)) / 2
    shapes = [
        (MEAN, (0, 0, 0), (0.8 * width, 0.6 * width, 0.85 * height)),
        (0.6 * MEAN, (0.3 * width, 0, 0.4 * height), (0.2 * width, 0.2 * width, 0.25 * height)),
        (-0.5 * MEAN, (-0.3 * width, 0, -0.3 * height), (0.2 * width, 0.3 * width, 0.3 * height)),
    ]
    integrals = ellipsoids.line_integrals(geometry, shapes)
    mean = 1e5 * np.exp(-(spectrum.hardened(integrals) if spectrum else integrals))
    counts = np.random.default_rng(0).poisson(mean + (background or 0))
    return Scan(counts, geometry, 1e5, mu_water=MEAN, spectrum=spectrum, background=background)


def both(scan, options, folder, count=3):
    """The RMS difference in HU of each slice of a run in slabs from a whole run's, and both."""
    write_scan(scan, folder / "scan.h5")
    call(f"recon scan.h5 {options} -o whole.h5", folder)
    run(f"recon scan.h5 {options} -o slabs.h5", folder, prelude=in_slabs(count))
    slabs, whole = (read_volume(folder / name) for name in ("slabs.h5", "whole.h5"))
    assert 1 < slabs.provenance["slabs"] <= count and not (folder / "slabs.slabs").exists()
    apart = np.sqrt(np.mean((slabs.data - whole.data) ** 2, axis=(1, 2))) * 1000 / whole.mu_water
    return apart, slabs, whole


HELIX = geometry_of("helical-arc", views=96, rows=16, columns=64, width=300.0)
SCANS = {
    "cone": lambda: egg(wide_cone()),
    "beam": lambda: egg(wide_cone(), TUBE, 300.0),
    "rolled": lambda: egg(with_offsets(wide_cone(), pixels=1).replaced(roll=2.0)),
    "helix": lambda: egg(HELIX),
    "flying spot": lambda: egg(with_offsets(HELIX, pixels=0.5, places=2)),
}


@pytest.mark.parametrize(
    ("name", "options"),
    [("cone", ""), ("helix", ""), slow("cone", "--prior l1 --init fbp")]
    + [slow(name, "") for name in ("beam", "rolled", "flying spot")],
)
def test_no_slice_is_5_hu_from_a_whole_solves(tmp_path, name, options):
    apart, slabs, whole = both(SCANS[name](), options, tmp_path)
    assert apart.max() < 5
    assert slabs.provenance["fit"]["verdict"] == whole.provenance["fit"]["verdict"]
    lambdas = [each.provenance["settings"]["lambda"] for each in (slabs, whole)]
    assert lambdas[0] == pytest.approx(lambdas[1], rel=0.01)


@pytest.mark.slow
def test_drafts_remove_the_seams_that_rods_leave_in_the_outer_slabs(tmp_path):
    geometry = wide_cone(rows=96)
    shapes = [(MEAN, (0, 0, 0), (120, 110, 170))]
    shapes += [(2 * MEAN, (70 * np.cos(k), 70 * np.sin(k), 0), (5, 5, 130)) for k in range(6)]
    counts = np.random.default_rng(0).poisson(
        1e5 * np.exp(-ellipsoids.line_integrals(geometry, shapes))
    )
    apart, _, whole = both(Scan(counts, geometry, 1e5, mu_water=MEAN), "", tmp_path, 6)
    without = "from mpgrecon.jobs import slabs; slabs.needs_drafts = lambda *_: False\n"
    run("recon scan.h5 -o coarse.h5", tmp_path, prelude=in_slabs(6) + without)
    coarse = (read_volume(tmp_path / "coarse.h5").data - whole.data) * 1000 / MEAN
    seams = [16, 17, 78, 79]
    assert np.all(apart[seams] < np.sqrt(np.mean(coarse[seams] ** 2, axis=(1, 2))) / 2)


@pytest.mark.slow
def test_a_run_stopped_among_the_drafts_resumes_exactly(tmp_path):
    write_scan(egg(wide_cone(48, 48, 48)), tmp_path / "scan.h5")
    line, prelude = "recon scan.h5 --iterations 3 --tol 0 --resume", in_slabs(3)
    run(f"{line} -o whole.h5", tmp_path, prelude=prelude)
    run(
        line,
        tmp_path,
        status=75,
        prelude=prelude + at_iteration(3, STOP, "self.rays._outside is not None"),
    )
    drafts = list((tmp_path / "scan_mpg.slabs").glob("*_draft.h5"))
    assert [path.name for path in drafts] == ["slab_00000_draft.h5"]
    run(line, tmp_path)
    resumed, whole = (read_volume(tmp_path / name) for name in ("scan_mpg.h5", "whole.h5"))
    assert np.array_equal(resumed.data, whole.data) and not (tmp_path / "scan_mpg.slabs").exists()


@pytest.mark.parametrize("name", ["cone", "rolled", "helix", "flying spot"])
def test_fbp_in_slabs_is_the_whole_image(tmp_path, name):
    assert both(SCANS[name](), "--method fbp", tmp_path, 5)[0].max() < 0.1


@pytest.mark.slow
def test_slabs_share_the_whole_scans_metal(tmp_path):
    _, slabs, whole = both(rods("titanium", 10, "cone-arc"), "--metal", tmp_path, 2)
    volumes = [each.provenance["fit"]["metal"]["volumes"] for each in (slabs, whole)]
    assert volumes[0] == volumes[1]
    water = np.abs(whole.data / MEAN - 1) < 0.1
    assert np.sqrt(np.mean((slabs.data - whole.data)[water] ** 2)) * 1000 / MEAN < 5


@pytest.mark.slow
def test_the_verdict_on_slabs_sees_a_wrong_centre(tmp_path):
    scan = egg(wide_cone())
    write_scan(
        replace(scan, geometry=scan.geometry.replaced(center_column=36.0)), tmp_path / "s.h5"
    )
    run("recon s.h5", tmp_path, prelude=in_slabs(3))
    checks = read_volume(tmp_path / "s_mpg.h5").provenance["fit"]["checks"]
    assert checks["alignment"]["status"] == "failed"


@pytest.mark.slow
def test_slabs_beyond_the_scan_are_air(tmp_path):
    apart, slabs, _ = both(egg(HELIX), "--shape 64,64,64", tmp_path, 9)
    assert apart[slabs.grid.slices_within(*HELIX.source_z[[0, -1]])].max() < 5
    assert not slabs.data[:4].any()


@pytest.mark.slow
@pytest.mark.parametrize("is_coarse", [True, False])
def test_a_run_stopped_in_the_coarse_image_or_a_slab_resumes_exactly(tmp_path, is_coarse):
    write_scan(small_scan("helical-arc", views=48, rows=16, columns=64), tmp_path / "scan.h5")
    line, prelude = "recon scan.h5 --iterations 8 --tol 0 --no-check-lambda --resume", in_slabs(3)
    run(f"{line} -o whole.h5", tmp_path, prelude=prelude)
    stop = at_iteration(3 if is_coarse else 11, STOP, f"(len(state.x) < 40) == {is_coarse}")
    run(line, tmp_path, status=75, prelude=prelude + stop)
    names = {path.name for path in (tmp_path / "scan_mpg.slabs").iterdir()}
    assert ("slab_coarse.checkpoint.h5" in names) == is_coarse != ("slab_coarse.h5" in names)
    assert (
        "other method"
        in run(f"{line} --method sp -o scan_mpg.h5", tmp_path, status=1, prelude=prelude).stderr
    )
    run(line, tmp_path, prelude=prelude if is_coarse else "")  # saved slabs settle the cut
    resumed, whole = (read_volume(tmp_path / name) for name in ("scan_mpg.h5", "whole.h5"))
    assert np.array_equal(resumed.data, whole.data) and not (tmp_path / "scan_mpg.slabs").exists()


@pytest.mark.slow
@pytest.mark.skipif(MPIEXEC is None, reason="the mpich wheel is not installed")
def test_each_rank_keeps_within_a_budget_that_a_whole_solve_exceeds(tmp_path):
    write_scan(simulate(wide_cone(24, 400, 96), I0=1e5, sigma=0), tmp_path / "scan.h5")
    line = "recon scan.h5 --iterations 2 --object-radius 0"

    def peaks(result):
        return [int(each) / 1024 for each in re.findall(r"VmHWM:\s+(\d+)", result.stderr)]

    assert peaks(run(f"{line} -o whole.h5", tmp_path, prelude=PEAK))[0] > 300
    shared = peaks(ranks(4, f"{line} --max-memory 220M", tmp_path, PEAK + os.linesep))
    count = read_volume(tmp_path / "scan_mpg.h5").provenance["slabs"]
    assert len(shared) == 4 and max(shared) < 220 and count % 4 == 0
