"""Offsets, a spectrum and a background under ranks, slabs and checkpoints."""

from dataclasses import replace

import numpy as np
import pytest

from mpgrecon import Spectrum, read_volume, simulate, write_scan
from tests.jobs.test_checkpoints import at_iteration
from tests.jobs.test_memory import budget_for_slabs
from tests.jobs.test_mpi import MPIEXEC, ranks
from tests.support import call, geometry_of, rms_hu, run, with_offsets


def written(folder, geometry, pixels=2.0):
    beam = {"spectrum": Spectrum.of_hardening(0.02), "background": 30}
    scan = simulate(with_offsets(geometry, pixels=pixels, places=2), I0=1e5, sigma=5, **beam)
    rising = np.linspace(29, 31, geometry.views)[:, None, None]
    write_scan(replace(scan, spectrum=None, background=rising), folder / "scan.h5")
    return scan


@pytest.mark.skipif(MPIEXEC is None, reason="the mpich wheel is not installed")
def test_ranks_match_one_process(tmp_path):
    written(tmp_path, geometry_of("cone-arc", views=64, rows=4, columns=64), pixels=0.3)
    line = "recon scan.h5 --hardening auto --iterations 4"
    call(f"{line} -o alone.h5", tmp_path)
    ranks(2, line, tmp_path)
    alone, shared = (read_volume(tmp_path / name) for name in ("alone.h5", "scan_mpg.h5"))
    assert alone.provenance["scan"]["values"]["hardening"]["value"] > 0.01
    assert rms_hu(alone, shared) < 0.5


def test_slabs_of_a_shifting_detector_leave_no_seam(tmp_path):
    scan = written(tmp_path, geometry_of("parallel", views=32, rows=72, columns=32))
    budget, prelude = budget_for_slabs(scan, 75)
    line = "recon scan.h5 --hardening 0.02 --lambda 2000"
    assert "slabs" in run(f"{line} {budget}", tmp_path, prelude=prelude).stderr
    call(f"{line} --object-radius 0 -o whole.h5", tmp_path)
    assert rms_hu(*(read_volume(tmp_path / name) for name in ("whole.h5", "scan_mpg.h5"))) < 3


def test_a_checkpoint_belongs_to_its_beam(tmp_path):
    written(tmp_path, geometry_of("fan-flat", views=32, columns=32))
    line = "recon scan.h5 --iterations 5 --hardening 0.02"
    run(line, tmp_path, status=75, prelude=at_iteration(2, "os.kill(os.getpid(), signal.SIGTERM)"))
    for change in ("--hardening 0.03", "--background 10"):
        refusal = call(f"{line} {change} --resume", tmp_path, status=1).stderr
        assert f"other {change.split()[0][2:]}" in refusal
    call(f"{line} --resume", tmp_path)
    call(f"{line} -o whole.h5", tmp_path)
    assert rms_hu(*(read_volume(tmp_path / name) for name in ("whole.h5", "scan_mpg.h5"))) == 0


def test_a_fitted_background_and_a_retrieval_resume_exactly(tmp_path):
    geometry = geometry_of("fan-flat", views=90, columns=64)
    write_scan(
        replace(simulate(geometry, I0=1e6, background=1e4), background=None), tmp_path / "s.h5"
    )
    line = "recon s.h5 --iterations 4 --tol 0 --background auto --energy 20 --paganin"
    call(f"{line} 1e6 -o whole.h5", tmp_path)
    stop = at_iteration(2, "os.kill(os.getpid(), signal.SIGTERM)")
    run(f"{line} 1e6", tmp_path, status=75, prelude=stop)
    assert "paganin" in call(f"{line} 2e6 --resume", tmp_path, status=1).stderr
    call(f"{line} 1e6 --resume", tmp_path)
    whole, resumed = (read_volume(tmp_path / name) for name in ("whole.h5", "s_mpg.h5"))
    assert resumed.model.scatter is not None and np.array_equal(whole.data, resumed.data)
