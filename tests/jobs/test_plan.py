"""What a plan says before any work: the disk that slabs take, their overlaps, and its advice."""

import logging

import numpy as np
import pytest

from mpgrecon import Geometry, Settings, write_scan
from mpgrecon.errors import ResourceError
from mpgrecon.jobs.plan import make_plan
from tests.jobs.test_memory import in_slabs
from tests.support import run, small_scan

GIB = 2**30
CONE = {"beam": "cone", "source_to_axis": 4e3, "source_to_detector": 5e3}


def plan_of(views, rows, columns, budget, ranks=1, **more):
    geometry = Geometry(np.arange(views) * 360 / views, rows, columns, **more)
    return make_plan(geometry, geometry.default_grid(), Settings(), budget, ranks=ranks)


@pytest.mark.parametrize(("slabs", "work"), [(4, None), (100, 9)])
def test_thin_slabs_warn_of_their_work(slabs, work, caplog):
    """Each slab of 2 slices is solved with 8 more on either side."""
    geometry = Geometry(np.arange(60) * 3.0, 200, 64)
    plan = make_plan(geometry, geometry.default_grid(), Settings(), GIB, slab_count=slabs)
    with caplog.at_level(logging.WARNING):
        plan.warn_of_overlaps()
    assert f"makes {work} times the work" in caplog.text if work else not caplog.text


def test_ranks_are_advised_only_if_they_make_the_job_fit():
    many_views = 200_000, 1, 2048, 4 * GIB
    with pytest.raises(ResourceError, match="--mpi"):
        plan_of(*many_views, **CONE)
    assert plan_of(*many_views, ranks=64, **CONE).memory <= 4 * GIB
    for sizes, kind in (((3000, 2000, 2000, 8 * GIB), CONE), ((4000, 200, 4000, 16 * GIB), {})):
        with pytest.raises(ResourceError) as refusal:
            plan_of(*sizes, **kind)
        assert "--mpi" not in str(refusal.value)


@pytest.mark.parametrize("ranks", [1, 16])
def test_a_laboratorys_cone_fits_nodes_of_128_gib(ranks):
    """Its half angle is 15 degrees."""
    wide = CONE | {"source_to_axis": 3e3, "source_to_detector": 1000 / np.tan(np.radians(15))}
    plan = plan_of(3000, 2000, 2000, 128 * GIB, ranks, **wide)
    assert plan.memory <= 128 * GIB and plan.work < 1.2
    assert len(plan.slabs) % ranks == 0


def test_a_whole_clinical_series_fits_16_gib():
    """The scanner of DICOM-CT-PD's Siemens series."""
    turns = np.arange(50_000) / 2304
    sizes = {"column_pitch": 1.2858, "row_pitch": 1.0947, "source_z": 23.0 * turns}
    sizes |= {"source_to_axis": 595, "source_to_detector": 1085.6}
    geometry = Geometry(360 * turns, 64, 736, beam="cone", detector="arc", **sizes)
    plan = make_plan(geometry, geometry.default_grid(), Settings(), 16 * GIB)
    assert plan.memory <= 16 * GIB and plan.work < 1.5


def test_slabs_need_room_beside_the_output(tmp_path):
    scan = small_scan("parallel", views=12, rows=120, columns=24, row_pitch=2.0)
    write_scan(scan, tmp_path / "scan.h5")
    disk = f"\nimport shutil; shutil.disk_usage = lambda _: (1 << 40, 0, {6 * scan.grid.size})"
    run("recon scan.h5 --iterations 1 -o whole.h5", tmp_path, prelude=disk)
    refused = run("recon scan.h5 --iterations 1", tmp_path, prelude=in_slabs(2) + disk, status=1)
    assert "with its slabs" in refused.stderr and not list(tmp_path.glob("*.slabs"))
