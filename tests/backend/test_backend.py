import os
import subprocess
import sys

import numpy as np
import pytest

from mpgrecon import MpgreconError
from mpgrecon.backend import CpuBackend, resources
from mpgrecon.backend.signatures import checked


@pytest.fixture
def cgroup(tmp_path, monkeypatch):
    """Lays out cgroup files on a node with 64 processors."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(resources, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "CGROUP_MEMBERSHIP", tmp_path / "self")
    for name in ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)

    def lay_out(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    return lay_out


def test_threads_take_the_tightest_limit(cgroup, monkeypatch):
    assert resources.available_threads() == 64
    assert resources.available_threads(sharing=4) == 16
    cgroup(
        {
            "self": "0::/job/step\n",
            "job/step/cpu.max": "max 100000",
            "job/cpu.max": "1150000 100000",
        }
    )
    assert resources.available_threads() == 12
    for name, value, expected in (
        ("SLURM_CPUS_PER_TASK", "8", 8),
        ("OMP_NUM_THREADS", "junk", 8),
        ("OMP_NUM_THREADS", "3,1", 3),
    ):
        monkeypatch.setenv(name, value)
        assert CpuBackend().threads == expected


@pytest.mark.parametrize(
    ("given", "spins"),
    [({}, "15000"), ({"GOMP_SPINCOUNT": "77"}, "77"), ({"OMP_WAIT_POLICY": "passive"}, "0")],
)
def test_idle_threads_soon_sleep_unless_the_user_chose(given, spins):
    code = "import os, mpgrecon.backend as b; b.CpuBackend(); print(os.getenv('GOMP_SPINCOUNT'))"
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("OMP_", "GOMP_", "KMP_"))}
    result = subprocess.run(
        [sys.executable, "-c", code],
        env=clean | given | {"OMP_DISPLAY_ENV": "verbose"},
        capture_output=True,
        text=True,
        check=True,
    )
    if "GOMP_SPINCOUNT" not in result.stderr:
        pytest.skip("the kernels do not use GCC's OpenMP")
    assert f"GOMP_SPINCOUNT = '{spins}'" in result.stderr
    assert result.stdout.strip() == given.get("GOMP_SPINCOUNT", "None")


def test_cgroup_limits_of_both_versions(cgroup):
    cgroup({"self": "0::/job\n", "job/memory.max": "max", "memory.max": "500000000"})
    assert resources.available_memory() == 500_000_000
    cgroup({
        "self": "5:memory:/slurm\n4:cpu,cpuacct:/slurm\n",
        "memory/slurm/memory.limit_in_bytes": "300000000",
        "cpu,cpuacct/slurm/cpu.cfs_quota_us": "200000",
        "cpu,cpuacct/slurm/cpu.cfs_period_us": "100000",
        "cpu,cpuacct/cpu.cfs_quota_us": "-1",
        "cpu,cpuacct/cpu.cfs_period_us": "100000",
    })  # fmt: skip
    assert (resources.available_memory(), resources.available_threads()) == (300_000_000, 2)


def test_sizes():
    assert [resources.parse_bytes(text) for text in ("500M", "1.5 gb", "2GiB")] == [
        500 << 20,
        3 << 29,
        2 << 30,
    ]
    with pytest.raises(MpgreconError, match="such as"):
        resources.parse_bytes("8")


def test_a_variable_forces_the_instruction_set(monkeypatch):
    monkeypatch.setenv("MPGRECON_SIMD", "portable")
    assert CpuBackend().instructions == "portable"
    monkeypatch.setenv("MPGRECON_SIMD", "mmx")
    with pytest.raises(MpgreconError, match="portable, avx2, avx512"):
        CpuBackend()


GOOD = np.zeros((2, 3), np.float32)


@pytest.mark.parametrize(
    "arguments",
    [
        (1, 2, 3, 0, 1, GOOD),
        (1, 2, 3.0, 0, 1, GOOD, GOOD),
        (1, 2, 2**31, 0, 1, GOOD, GOOD),
        (1, 2, 3, 0, 1, GOOD.T, GOOD),
        (1, 2, 3, 0, 1, GOOD.astype(float), GOOD),
        (1, 2, 3, 0, 1, None, GOOD),
    ],
)
def test_launcher_refuses_what_a_kernel_would_misread(arguments):
    with pytest.raises(TypeError, match="blur_lines"):
        checked("blur_lines", arguments, np.ndarray)


@pytest.mark.parametrize("arrays", [{"sharp": GOOD}, {"sharp": GOOD, "blurred": GOOD, "x": GOOD}])
def test_launcher_refuses_missing_and_unknown_names(arrays):
    with pytest.raises(TypeError, match=r"check (blurred|x)$"):
        CpuBackend(1).launch("blur_lines", ny=1, nx=2, nz=3, first=0, end=1, **arrays)


def test_the_order_of_named_arguments_does_not_matter():
    sharp, blurred = np.zeros((2, 1, 21, 1), np.float32)
    sharp[0, 10] = 36
    CpuBackend(1).launch(
        "blur_lines", blurred=blurred, nz=1, sharp=sharp, ny=1, nx=21, end=1, first=0
    )
    assert blurred.ravel() == pytest.approx((6 - np.abs(np.arange(21) - 10)).clip(0))


FORKING = """
import multiprocessing, numpy as np, mpgrecon
from mpgrecon.backend import CpuBackend, cpu
{}
geometry = mpgrecon.Geometry(angles=range(0, 180, 6), rows=4, columns=32)
A = mpgrecon.Projector(geometry, geometry.default_grid(), backend=CpuBackend(2))
def work(_):
    return A.adjoint(A.forward(np.ones(A.grid.shape)))
expected = work(0)
for _ in range(2):
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert all((each == expected).all() for each in pool.map_async(work, range(4)).get(60))
    assert (work(0) == expected).all()
"""


@pytest.mark.parametrize("runtime", ["", "cpu._library('portable').omp_pause_resource_all = None"])
def test_a_forked_worker_projects_after_its_parent(runtime):
    subprocess.run([sys.executable, "-c", FORKING.format(runtime)], check=True, timeout=200)
