"""Nothing is lost to a signal, a kill or a full disk."""

import random
import signal
import subprocess
import time

import h5py
import numpy as np
import pytest

from mpgrecon import read_volume, write_scan
from tests.support import call, command, environment, run, small_scan

LINE = "recon scan.h5 --iterations 30 --tol 0"


def at_iteration(count, action, counts="True"):
    """A prelude that runs `action` after that many iterations of any stage that `counts`."""
    return f"""
import os, signal, resource
from mpgrecon.solvers import Admm
iterate, calls = Admm.iterate, []
def counted(self, state):
    iterate(self, state)
    calls.extend([1] * ({counts}))
    if len(calls) == {count}:
        {action}
Admm.iterate = counted
"""


@pytest.fixture
def folder(tmp_path):
    write_scan(small_scan("helical-arc", views=24, rows=4, columns=32), tmp_path / "scan.h5")
    return tmp_path


def assert_identical(folder, paths, others):
    for path, other in zip(paths, others, strict=True):
        found, expected = read_volume(folder / path), read_volume(folder / other)
        assert np.array_equal(found.data, expected.data)
        assert found.provenance["history"] == expected.provenance["history"]


@pytest.mark.parametrize(
    ("line", "name", "count"),
    [
        ("recon scan.h5", "SIGTERM", 11),
        ("recon scan.h5 --iterations 4", "SIGHUP", 2),
        ("recon scan.h5 --iterations 6 --solver paper", "SIGUSR1", 3),
        ("recon scan.h5 --iterations 6 --solver paper", "SIGINT", 8),
        (
            "recon scan.h5 --iterations 9 --strength 1,2,4 --prior qggmrf --directions 13",
            "SIGTERM",
            13,
        ),
    ],
)
def test_a_signal_saves_and_resuming_is_bit_exact(folder, line, name, count):
    expected = call(f"{line} -o whole/ --resume", folder).stdout.split()
    stopped = run(
        line, folder, status=75, prelude=at_iteration(count, f"os.kill(os.getpid(), signal.{name})")
    )
    assert f"stopped by {name}" in stopped.stderr
    assert "--resume" in call(line, folder, status=1).stderr
    resumed = run(f"{line} --resume --threads 2", folder)
    assert "resuming from" in resumed.stderr
    assert_identical(folder, resumed.stdout.split(), expected)
    assert not list(folder.glob("*checkpoint*"))


def test_a_requeued_job_that_had_finished_is_done(folder):
    line = "recon scan.h5 --method fbp --resume"
    assert call(line, folder).stdout == "scan_fbp.h5\n"
    assert "skipped" in call(line, folder).stderr
    assert "--force" in call(f"{line} --filter hann", folder, status=1).stderr


def test_a_checkpoint_of_other_data_or_settings_is_refused(folder):
    run(LINE, folder, status=75, prelude=at_iteration(2, "os.kill(os.getpid(), signal.SIGTERM)"))
    saved = (folder / "scan_mpg.checkpoint.h5").read_bytes()
    for option, changed in (
        ("--lambda 3", "lambda, prior"),
        ("--sigma 5", "sigma"),
        ("--center 15", "center_column"),
    ):
        assert f"other {changed};" in call(f"{LINE} --resume {option}", folder, status=1).stderr
    with h5py.File(folder / "scan.h5", "a") as file:
        file["exchange/data"][7, 1, 9] += 1
    assert "other readings;" in call(f"{LINE} --resume", folder, status=1).stderr
    assert (folder / "scan_mpg.checkpoint.h5").read_bytes() == saved
    (folder / "scan_mpg.checkpoint.h5").write_bytes(saved[:4000])
    assert "delete it" in call(f"{LINE} --resume", folder, status=1).stderr


def test_a_signal_during_fbp_also_leaves_something_to_resume(folder):
    prelude = "from mpgrecon.jobs.recon import *; import signal; claim = ReconJob._claim_outputs\n"
    prelude += (
        "ReconJob._claim_outputs = lambda job: (claim(job), signal.raise_signal(signal.SIGTERM))"
    )
    run("recon scan.h5 --method fbp", folder, status=75, prelude=prelude)
    assert call("recon scan.h5 --method fbp --resume", folder).stdout == "scan_fbp.h5\n"


@pytest.mark.slow
def test_kill_9_at_random_moments_and_during_writes(folder):
    call("recon scan.h5 --method fbp -o scan_mpg.h5", folder)
    earlier, moments = (folder / "scan_mpg.h5").read_bytes(), random.Random(0)
    line = "recon scan.h5 --iterations 150 --tol 0 --resume --force --checkpoint-interval 0 -v"
    for attempt in range(6):
        process = subprocess.Popen(
            command(line), cwd=folder, env=environment(), stderr=subprocess.PIPE, text=True
        )
        next(logged for logged in process.stderr if logged.startswith("saved"))
        time.sleep(moments.uniform(0, 0.04))
        while attempt % 2 and process.poll() is None and not list(folder.glob(".*partial*")):
            pass
        process.kill()
        assert process.wait() == -signal.SIGKILL
        assert (folder / "scan_mpg.h5").read_bytes() == earlier
        with h5py.File(folder / "scan_mpg.checkpoint.h5") as file:
            assert np.isfinite(file["x"][()]).all()

    # Once more, at the worst moment: the new volume is written and about to get its name.
    prelude = "import os, pathlib; replace = pathlib.Path.replace\n"
    prelude += (
        "pathlib.Path.replace = lambda a, b: os.kill(os.getpid(), "
        "9) if b.name == 'scan_mpg.h5' else replace(a, b)"
    )
    run(line, folder, status=-signal.SIGKILL, prelude=prelude)
    assert (folder / "scan_mpg.h5").read_bytes() == earlier
    call(line, folder)
    assert sorted(path.name for path in folder.iterdir()) == [
        "scan.h5",
        "scan_mpg.h5",
        "scan_mpg.json",
    ]
    call("recon scan.h5 --iterations 150 --tol 0 -o whole.h5", folder)
    assert_identical(folder, ["scan_mpg.h5"], ["whole.h5"])


# Python would cache bytecode that the limit has cut short, and break every later import of it.
NO_BYTECODE = "import resource, sys; sys.dont_write_bytecode = True"
FULL_DISK = f"{NO_BYTECODE}; resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))"


def test_a_full_disk_keeps_the_last_checkpoint_and_the_earlier_output(folder):
    call("recon scan.h5 --method fbp -o scan_mpg.h5", folder)
    earlier = [(folder / name).read_bytes() for name in ("scan_mpg.h5", "scan_mpg.json")]
    result = run(
        f"{LINE} --force --checkpoint-interval 0",
        folder,
        status=1,
        prelude=at_iteration(5, FULL_DISK),
    )
    assert "no new checkpoint" in result.stderr
    assert "cannot write scan_mpg.h5" in result.stderr.splitlines()[-1]
    assert [(folder / name).read_bytes() for name in ("scan_mpg.h5", "scan_mpg.json")] == earlier
    with h5py.File(folder / "scan_mpg.checkpoint.h5") as file:
        assert len(file["history"]) == 4
    assert len(list(folder.iterdir())) == 4
    call(f"{LINE} --resume", folder)
    call(f"{LINE} -o whole.h5", folder)
    assert_identical(folder, ["scan_mpg.h5"], ["whole.h5"])


@pytest.mark.parametrize("format", ["hdf5", "tiff", "nifti", "dicom"])
def test_a_full_disk_leaves_no_partial_output(folder, format):
    limit = f"{NO_BYTECODE}; resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))"
    result = run(
        f"recon scan.h5 --method fbp --shape 8,64,64 --format {format} -q",
        folder,
        status=1,
        prelude=limit,
    )
    assert result.stderr.count("\n") == 1
    assert "free some space" in result.stderr
    assert [path.name for path in folder.iterdir()] == ["scan.h5"]


def test_a_signal_during_the_noise_map_keeps_the_solve_and_gives_the_same_map(folder):
    line = "recon scan.h5 --iterations 4 --noise-map --checkpoint-interval 0"
    call(f"{line} -o whole.h5", folder)
    run(line, folder, status=75, prelude=at_iteration(6, "os.kill(os.getpid(), signal.SIGTERM)"))
    with h5py.File(folder / "scan_mpg.checkpoint.h5") as file:
        assert len(file["history"]) == 4
    call(f"{line} --resume", folder)
    whole, resumed = (read_volume(folder / f"{name}_noise.h5") for name in ("whole", "scan_mpg"))
    assert np.array_equal(whole.data, resumed.data)
