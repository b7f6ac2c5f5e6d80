"""Estimates against measured peaks, and slabs against whole runs."""

import json
import re
from dataclasses import replace

import h5py
import numpy as np
import pytest

from mpgrecon import Geometry, Settings, read_volume, write_scan
from mpgrecon.jobs.memory import Overheads
from mpgrecon.jobs.plan import make_plan
from mpgrecon.reconstruction.memory import PROGRAM
from tests.jobs.test_checkpoints import at_iteration
from tests.support import call, rms_hu, run, small_scan

# The high-water mark of this process alone; getrusage's would include its parent's.
PEAK = (
    "import atexit, sys; "
    "atexit.register(lambda: sys.stderr.write(open('/proc/self/status').read()))"
)


def measured_mib(line, folder):
    return int(re.search(r"VmHWM:\s+(\d+)", run(line, folder, prelude=PEAK).stderr)[1]) / 1024


def cylinder_scan(path, views, rows, columns):
    offsets = np.linspace(-1, 1, columns)
    mean = 1e4 * np.exp(-3 * np.sqrt((0.5 - offsets**2).clip(0)))
    with h5py.File(path, "w") as file:
        file["exchange/data"] = (
            np.random.default_rng(0)
            .poisson(mean, (views, 1, columns))
            .astype(np.uint16)
            .repeat(rows, axis=1)
        )
        file["exchange/theta"] = np.arange(views) * 180 / views
        file.create_group("noise").attrs.update(I0=1e4, sigma=0)
        file.create_group("geometry").attrs.update(center_column=(columns - 1) / 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    ["", "--method fbp", "--solver paper --init pilot", "--directions 13 --spatial-weighting"],
)
def test_estimate_is_within_a_quarter_of_the_peak(tmp_path, options):
    cylinder_scan(tmp_path / "scan.h5", 96, 96, 224)
    # The estimate is for the whole field of view, since it comes before the readings.
    line = f"recon scan.h5 --iterations 1 --object-radius 0 {options}"
    estimate = int(
        re.search(r"memory estimate: (\d+) MiB", call(f"{line} --dry-run", tmp_path).stdout)[1]
    )
    assert [path.name for path in tmp_path.iterdir()] == ["scan.h5"]
    assert estimate == pytest.approx(measured_mib(line, tmp_path), rel=0.25)


@pytest.mark.slow
def test_air_around_the_object_takes_no_memory(tmp_path):
    cylinder_scan(tmp_path / "scan.h5", 96, 96, 224)
    line = "recon scan.h5 --iterations 1 --force"
    assert measured_mib(line, tmp_path) < 0.85 * measured_mib(f"{line} --object-radius 0", tmp_path)


@pytest.mark.slow
def test_slabs_keep_within_the_budget(tmp_path):
    cylinder_scan(tmp_path / "scan.h5", 48, 600, 128)
    assert measured_mib("recon scan.h5 --iterations 1 --max-memory 200M", tmp_path) < 200
    assert json.loads((tmp_path / "scan_mpg.json").read_text())["slabs"] > 3


def test_the_manuals_tall_scan_is_not_refused():
    geometry = Geometry(np.arange(1500) * 0.12, 4700, 64)
    overheads = Overheads(finds_center=True)
    assert make_plan(
        geometry, geometry.default_grid(), Settings(), 170 << 20, overheads=overheads
    ).slabs


def in_slabs(count):
    """A prelude that cuts any job into so many slabs, whatever its budget."""
    return (
        "from mpgrecon.jobs import plan, recon\n"
        f"recon.make_plan = lambda *a, **k: plan.make_plan(*a, **k | dict(slab_count={count}))\n"
    )


def budget_for_slabs(scan, bytes_per_voxel=38, audit_kib=1536):
    """A budget that splits a small scan, once the fixed cost of reading is taken out of play."""
    whole = make_plan(scan.geometry, scan.grid, Settings(object_radius=0), 1 << 40).region.grid.size
    prelude = (
        "from mpgrecon.jobs import plan; plan.reading_needs = lambda geometry: 0; plan.MARGIN = 1"
    )
    fixed = PROGRAM + audit_kib * 1024
    return f"--object-radius 0 --max-memory {(fixed + bytes_per_voxel * whole) // 1024}K", prelude


@pytest.mark.parametrize(("prior", "voxel"), [("l1", ""), ("tv2", ""), ("", "--voxel 13,11,11")])
def test_slabs_leave_no_seam(tmp_path, prior, voxel):
    scan = small_scan("parallel", views=48, rows=72, row_pitch=4.0)
    write_scan(scan, tmp_path / "scan.h5")
    budget, prelude = budget_for_slabs(scan, 58 if prior == "tv2" else 38, 3500)
    line = f"recon scan.h5 {'--lambda 400' * (prior == 'l1')} --iterations 60 --tol 0"
    if voxel:
        line = f"recon scan.h5 --method fbp {voxel}"
        budget = f"--max-memory {PROGRAM // 1024 + 1500}K"
    run(f"{line} {budget} -o slabs.h5", tmp_path, prelude=prelude)
    call(f"{line} --object-radius 0 -o whole.h5", tmp_path)
    slabs, whole = (read_volume(tmp_path / name) for name in ("slabs.h5", "whole.h5"))
    assert slabs.provenance["slabs"] >= 2
    apart = np.sqrt(np.mean((slabs.data - whole.data) ** 2, axis=(1, 2))) * 5e4
    if prior == "tv2":  # each slab's own pilot sets its κ, so all slices differ a little
        cuts = np.arange(1, slabs.provenance["slabs"]) * len(apart) // slabs.provenance["slabs"]
        apart = np.array([*apart[cuts - 1], *apart[cuts], apart.mean()])
    assert apart.max() < 2


def test_slabs_resume(tmp_path):
    scan = small_scan("parallel", views=48, rows=72, row_pitch=4.0)
    write_scan(scan, tmp_path / "scan.h5")
    budget, prelude = budget_for_slabs(scan)
    line = f"recon scan.h5 --iterations 4 {budget} --resume --format tiff"
    run(f"{line} -o whole.tif", tmp_path, prelude=prelude)
    run(
        line,
        tmp_path,
        status=75,
        prelude=prelude + at_iteration(6, "os.kill(os.getpid(), signal.SIGTERM)"),
    )
    assert "other lambda" in run(f"{line} --lambda 1", tmp_path, status=1, prelude=prelude).stderr
    assert "slab 1/" not in run(f"{line} -v", tmp_path, prelude=prelude).stderr
    assert rms_hu(read_volume(tmp_path / "scan_mpg.tif"), read_volume(tmp_path / "whole.tif")) == 0
    assert not (tmp_path / "scan_mpg.slabs").exists()


def test_a_cone_that_cannot_fit_is_refused_at_once(tmp_path):
    write_scan(small_scan("cone-flat"), tmp_path / "scan.h5")
    result = run("recon scan.h5 --voxel 1,1,1 --max-memory 300M", tmp_path, status=1)
    assert re.fullmatch(
        r"error: .* needs about \d+ MiB of memory and has 300 MiB; .*\n", result.stderr
    )


def test_slabs_of_air_converge_too(tmp_path):
    scan = small_scan("parallel", views=48, rows=72, row_pitch=4.0)
    counts = scan.counts.copy()
    counts[:, 16:] = np.random.default_rng(0).normal(1e4, 102, counts[:, 16:].shape)
    write_scan(replace(scan, counts=counts), tmp_path / "scan.h5")
    budget, prelude = budget_for_slabs(scan)
    run(f"recon scan.h5 --iterations 80 {budget}", tmp_path, prelude=prelude)
    record = read_volume(tmp_path / "scan_mpg.h5").provenance
    assert (record["slabs"] > 1, record["converged"]) == (True, True)


@pytest.mark.slow
def test_many_threads_are_counted_and_array_code_takes_only_spare_memory(tmp_path):
    cylinder_scan(tmp_path / "scan.h5", 480, 64, 256)
    line = "recon scan.h5 --iterations 1 --object-radius 0 --threads 64"
    plan = call(f"{line} --dry-run", tmp_path).stdout
    assert measured_mib(line, tmp_path) <= int(re.search(r"estimate: (\d+) MiB", plan)[1])
    geometry = Geometry(np.arange(480) * 0.375, 64, 256)
    job = geometry, geometry.default_grid(), Settings()
    roomy, tight = (
        make_plan(*job, mib << 20, overheads=Overheads(threads=64)) for mib in (4000, 650)
    )
    assert (roomy.workers, tight.slabs) == (16, [])
    assert tight.workers < 8
    assert tight.memory <= tight.budget
