"""Real ranks on this machine."""

import platform
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from mpgrecon import read_volume, write_scan
from tests.files import data_exchange
from tests.jobs.test_checkpoints import at_iteration
from tests.jobs.test_memory import in_slabs
from tests.projector import test_fourier as fourier
from tests.support import call, rms_hu, run, small_scan
from tests.test_dense_matter import rods

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent)
pytestmark = pytest.mark.skipif(MPIEXEC is None, reason="the mpich wheel is not installed")
# Messages far smaller than any array here, so that every one goes in pieces.
SMALL_PIECES = "from mpgrecon.distributed import communicator; communicator.PIECE = 1001\n"


def ranks(count, line, folder, prelude="", **keywords):
    return run(
        f"{line} --mpi",
        folder,
        launcher=[MPIEXEC, "-n", str(count)],
        prelude=SMALL_PIECES + prelude,
        **keywords,
    )


def difference(folder):
    return rms_hu(read_volume(folder / "alone.h5"), read_volume(folder / "scan_mpg.h5"))


@pytest.fixture
def folder(tmp_path):
    write_scan(small_scan("helical-arc", views=22, rows=4, columns=24), tmp_path / "scan.h5")
    return tmp_path


@pytest.mark.parametrize(
    ("count", "options"),
    [
        (3, "--refine"),
        (2, "--solver paper --iterations 3"),
        (2, "--method fbp"),
        (2, "--subsets 40 --iterations 2"),
    ],
)
def test_uneven_shares_match_one_process(folder, count, options):
    line = f"recon - --iterations 6 {options}"
    run(f"{line} -o alone.h5", folder, stdin="scan.h5")
    assert (
        ranks(count, f"{line} -o scan_mpg.h5", folder, stdin="scan.h5\n").stdout == "scan_mpg.h5\n"
    )
    assert difference(folder) < 0.5


def test_ranks_calibrate_together_and_read_only_their_views(tmp_path):
    data_exchange(tmp_path / "scan.h5")
    spy = """
from mpgrecon.io.scans.hdf5_frames import Hdf5Frames as Frames
import atexit, os
read, seen = Frames.read, set()
def noted(self, rows):
    if self.data.name == "/exchange/data" and len(rows) == 6:
        seen.update(self.numbers.tolist())
    return read(self, rows)
Frames.read = noted
from mpgrecon.calibration import sampling; sampling.SAMPLE_VALUES = 60 * 64 * 3
atexit.register(lambda: open(f"{os.getpid()}.views", "w").write(str(sorted(seen))))
"""
    ranks(2, "recon scan.h5 --iterations 4", tmp_path, spy)
    assert sorted(path.read_text() for path in tmp_path.glob("*.views")) == [
        str(list(range(32))),  # an outlier is judged by two more views on each side
        str(list(range(28, 60))),
    ]
    run("recon scan.h5 --iterations 4 -o alone.h5", tmp_path, prelude=spy)
    assert difference(tmp_path) < 0.5


def test_ranks_share_the_model_of_metal(tmp_path):
    write_scan(rods("titanium", 14), tmp_path / "scan.h5")
    line = "recon scan.h5 --iterations 6 --tol 0"
    run(f"{line} -o alone.h5", tmp_path)
    ranks(3, line, tmp_path)
    assert read_volume(tmp_path / "scan_mpg.h5").provenance["audit"]["figures"]["dense hardening"]
    assert difference(tmp_path) < 1


def test_ranks_share_the_fourier_projector(tmp_path):
    write_scan(fourier.rod(1e3), tmp_path / "scan.h5")
    line = "recon scan.h5 --iterations 6 --tol 0"
    run(f"{line} -o alone.h5", tmp_path, prelude=fourier.ALWAYS)
    ranks(2, line, tmp_path, fourier.ALWAYS)
    assert read_volume(tmp_path / "scan_mpg.h5").provenance["settings"]["projector"] == "fourier"
    assert difference(tmp_path) < 0.1


def test_more_ranks_than_slabs(tmp_path):
    scan = small_scan("parallel", views=12, rows=120, columns=24, row_pitch=2.0)
    write_scan(scan, tmp_path / "scan.h5")
    run("recon scan.h5 --iterations 3 -o alone.h5", tmp_path, prelude=in_slabs(2))
    ranks(3, "recon scan.h5 --iterations 3", tmp_path, in_slabs(2))
    assert read_volume(tmp_path / "scan_mpg.h5").provenance["slabs"] == 2
    assert difference(tmp_path) == 0


def test_a_signal_to_one_rank_checkpoints_them_all(folder):
    line = "recon scan.h5 --iterations 6 --resume"
    ranks(2, f"{line} -o alone.h5", folder)
    stop = at_iteration(3, "self.rays.local.comm.rank and os.kill(os.getpid(), signal.SIGUSR1)")
    ranks(2, line, folder, stop, status=75)
    shutil.copy(folder / "scan_mpg.checkpoint.h5", folder / "other.checkpoint.h5")
    assert "resuming" in ranks(2, line, folder).stderr
    assert difference(folder) == 0
    assert "resuming" in call(f"{line} -o other.h5", folder).stderr
    assert (
        np.abs(read_volume(folder / "other.h5").data - read_volume(folder / "alone.h5").data).max()
        < 1e-5
    )


@pytest.mark.parametrize(
    ("scan", "prelude", "message"),
    [
        ("missing.h5", "", "does not exist"),
        ("scan.h5", at_iteration(2, "1 / (1 - self.rays.local.comm.rank)"), "rank 1 failed"),
    ],
)
def test_a_failing_rank_aborts_all_with_one_message(folder, scan, prelude, message):
    result = ranks(2, f"recon {scan} -q", folder, prelude, status=1)
    assert result.stderr.count("\n") == 1
    assert message in result.stderr
    assert [path.name for path in folder.iterdir()] == ["scan.h5"]


@pytest.mark.slow
def test_tasks_that_each_think_they_are_alone_stop(folder):
    assert (
        "add --mpi" in run("recon scan.h5", folder, status=1, launcher=[MPIEXEC, "-n", "2"]).stderr
    )
    assert (
        "launcher"
        in run("recon scan.h5 --mpi", folder, status=1, SLURM_NTASKS="4", SLURM_PROCID="0").stderr
    )
    assert [path.name for path in folder.iterdir()] == ["scan.h5"]
    run("recon scan.h5 --method fbp", folder, SLURM_NTASKS="4", SLURM_PROCID="0")
    run("recon scan.h5 --method fbp --force --independent", folder, SLURM_STEP_NUM_TASKS="4")


@pytest.mark.slow
@pytest.mark.parametrize("options", ["--prior tv2", "--prior huber --directions 13"])
def test_ranks_share_the_voxel_steps_and_their_checkpoint_is_whole(tmp_path, options):
    write_scan(small_scan("cone-flat", views=24, rows=3, columns=50), tmp_path / "scan.h5")
    line = f"recon scan.h5 --iterations 5 --tol 0 --object-radius 0 {options}"
    call(f"{line} -o alone.h5", tmp_path)
    stop = at_iteration(3, "os.kill(os.getpid(), signal.SIGTERM)")
    ranks(3, line, tmp_path, stop, status=75)
    call(f"{line} --resume", tmp_path)
    assert difference(tmp_path) < 0.05


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="the emulation is for x86-64")
def test_ranks_agree_on_the_device_and_divide_a_gpu(tmp_path, tmp_path_factory):
    write_scan(small_scan("cone-flat", views=12, rows=3, columns=26), tmp_path / "scan.h5")
    emulated = "import os; from tests.cuda import fake_cupy; fake_cupy.install()\n"
    cache = {"FAKE_CUPY_CACHE": str(tmp_path_factory.getbasetemp())}
    line = "recon scan.h5 --device auto --iterations 2 --force"
    call(f"{line} --device cpu -o alone.h5", tmp_path)
    one_fails = "fake_cupy.machine.devices = 1 - int(os.environ['PMI_RANK'])"
    log = ranks(2, line, tmp_path, emulated + one_fails, **cache).stderr
    assert "all ranks use the CPU, since rank 1 has no working GPU: no CUDA device" in log
    assert "device: cuda" in ranks(2, line, tmp_path, emulated, **cache).stderr
    assert difference(tmp_path) < 0.2
    plan = ranks(2, f"{line} --dry-run", tmp_path, emulated, **cache).stdout
    assert "GPU memory budget: 3.60 GiB" in plan  # 90% of half of 8 GiB


def test_ranks_draw_the_noise_map_of_one_process(folder):
    call("recon scan.h5 --iterations 4 --noise-map -o alone.h5", folder)
    ranks(2, "recon scan.h5 --iterations 4 --noise-map -o shared.h5", folder)
    alone, shared = (read_volume(folder / f"{name}_noise.h5").data for name in ("alone", "shared"))
    assert alone.max() > 0 and shared == pytest.approx(alone, abs=0.02 * float(alone.max()))
