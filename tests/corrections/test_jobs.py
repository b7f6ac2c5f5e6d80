"""The same corrections reach slabs, ranks and a resumed run."""

import numpy as np
import pytest

from mpgrecon import read_volume
from mpgrecon.reconstruction.memory import PROGRAM
from tests.jobs.test_checkpoints import at_iteration
from tests.jobs.test_mpi import MPIEXEC, ranks
from tests.rods import DENSE, Rods, scanner
from tests.support import call, run

LINE = "recon scan.h5 --iterations 20 --tol 0 --object-radius 0 --lambda 300"
CAUSES = {"lost frames", "outliers", "rings", "flat shape", "beam drift", "detector roll"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A scan with every flaw that is corrected, and its volume from one process."""
    folder = tmp_path_factory.mktemp("flawed")
    rods = Rods(I0=1e5, geometry=scanner(views=48, rows=40, roll=2))
    rods.beam *= np.linspace(1, 0.9, 48)[:, None, None] * np.linspace(1, 1.04, 64)
    rods.beam[10:30, :, 5] *= 1.05
    rods.record().data[[23, 24, 40], [3, 20, 39], 30] += 1e6
    rods.data[7] = 0
    rods.save(folder / "scan.h5")
    call(f"{LINE} -o whole.h5", folder)
    return folder


def difference(folder, name):
    volume, whole = (read_volume(folder / each) for each in (name, "whole.h5"))
    assert {finding["cause"] for finding in volume.provenance["fit"]["findings"]} >= CAUSES
    return np.sqrt(np.mean((volume.data - whole.data) ** 2, axis=(1, 2))).max() / DENSE


def test_slabs(folder):
    prelude = "from mpgrecon.jobs import plan; plan.reading_needs = lambda geometry: 0"
    prelude += "; plan.MARGIN = 1"
    budget = f"--max-memory {PROGRAM // 1024 + 38000}K"
    run(f"{LINE} {budget} -o slabs.h5", folder, prelude=prelude)
    assert read_volume(folder / "slabs.h5").provenance["slabs"] > 1
    assert difference(folder, "slabs.h5") < 0.01


def test_a_resumed_run_has_the_same_bits_and_needs_the_same_corrections(folder):
    stop = at_iteration(4, "os.kill(os.getpid(), signal.SIGTERM)")
    run(f"{LINE} -o resumed.h5", folder, status=75, prelude=stop)
    line = f"{LINE} -o resumed.h5 --resume"
    assert "corrections" in call(f"{line} --no-rings", folder, status=1).stderr
    call(line, folder)
    assert difference(folder, "resumed.h5") == 0


@pytest.mark.skipif(MPIEXEC is None, reason="the mpich wheel is not installed")
def test_ranks_resume_what_one_process_began(folder):
    stop = at_iteration(16, "os.kill(os.getpid(), signal.SIGTERM)")
    run(f"{LINE} -o ranks.h5", folder, status=75, prelude=stop)
    assert "resuming" in ranks(2, f"{LINE} -o ranks.h5 --resume", folder).stderr
    assert difference(folder, "ranks.h5") < 1e-4
