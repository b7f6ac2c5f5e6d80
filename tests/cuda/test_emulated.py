"""The .cu sources on the host, through the product's own launcher."""

import os
import platform
import re
import subprocess
import sys

import numpy as np
import pytest

import mpgrecon
from mpgrecon.backend import cuda_source
from mpgrecon.backend.cuda import MARGIN, CudaBackend
from mpgrecon.errors import ResourceError
from mpgrecon.jobs import benchmark
from mpgrecon.projector import Region
from mpgrecon.reconstruction import devices
from mpgrecon.reconstruction.memory import device_needs, needs
from tests.cuda import fake_cupy
from tests.cuda.comparisons import COMPARISONS
from tests.jobs.test_memory import in_slabs
from tests.projector.test_fourier import always_fourier
from tests.support import ROOT, call, rms_hu, run, small_scan

pytestmark = pytest.mark.skipif(
    platform.machine() != "x86_64", reason="the emulation's fibres are written for x86-64"
)


@pytest.fixture(autouse=True)
def machine(monkeypatch, tmp_path_factory):
    monkeypatch.setitem(sys.modules, "cupy", fake_cupy)
    monkeypatch.setenv("FAKE_CUPY_CACHE", str(tmp_path_factory.getbasetemp()))
    monkeypatch.setattr(fake_cupy, "machine", type(fake_cupy.machine)(**vars(fake_cupy.machine)))
    devices._fault_of_gpu.cache_clear()
    yield fake_cupy.machine
    devices._fault_of_gpu.cache_clear()


@pytest.mark.parametrize("name", COMPARISONS)
def test_kernel_matches_the_cpu(name):
    COMPARISONS[name](CudaBackend())


@pytest.mark.ports
def test_kernels_stay_in_bounds_under_address_sanitizer():
    def library(name):
        return subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()

    environment = {
        "LD_PRELOAD": f"{library('libasan.so')} {library('libstdc++.so')}",
        "ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0",
        "FAKE_CUPY_FLAGS": "-fsanitize=address -O1",
    }
    command = [sys.executable, "-m", "tests.cuda.comparisons"]
    result = subprocess.run(
        command, env=os.environ | environment, cwd=ROOT, capture_output=True, text=True
    )
    assert result.stdout == f"{len(COMPARISONS)} comparisons agree\n", result.stderr


def test_emulation_notices_a_missing_or_divergent_barrier():
    code = """extern "C" __global__ void reverse(float* out) {
        __shared__ float seen[4];
        seen[threadIdx.x] = threadIdx.x + 1;
        %s
        out[threadIdx.x] = seen[3 - threadIdx.x];
    }"""

    def reversed_with(barrier):
        out = fake_cupy.zeros(4, np.float32)
        fake_cupy.RawKernel(code % barrier, "reverse", ("-std=c++17",))(
            (1, 1, 1), (4, 1, 1), (out,)
        )
        return fake_cupy.asnumpy(out).tolist()

    assert reversed_with("__syncthreads();") == [4, 3, 2, 1]
    assert reversed_with("") != [4, 3, 2, 1]
    with pytest.raises(RuntimeError, match="divergent"):
        reversed_with("if (threadIdx.x) __syncthreads();")


def test_stand_in_arrays_do_not_mix_with_the_host():
    device, host = fake_cupy.zeros(3, np.float32), np.zeros(3, np.float32)
    for mix in (
        lambda: device + host,
        lambda: host * device,
        lambda: np.asarray(device),
        lambda: device.__setitem__(..., host),
    ):
        with pytest.raises(TypeError):
            mix()


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("cone-arc", {"method": "mpg", "refine": True}),
        (
            "fan-arc",
            {"denoiser": lambda volume, sigma: np.sign(volume) * (abs(volume) - sigma).clip(0)},
        ),
        (
            "helical-flat",
            {"method": "exact", "prior": "qggmrf", "directions": 13, "spatial_weighting": True},
        ),
        ("fan-flat", {"method": "sp", "solver": "paper"}),
        ("parallel", {"method": "pwls", "prior": "huber", "init": "fbp"}),
        ("helical-arc", {"method": "fbp"}),
        ("cone-flat", {"allow_negative": True}),
    ],
)
def test_whole_reconstruction_matches_the_cpu(kind, settings):
    scan = small_scan(kind, views=24, rows=3, columns=16)
    found, expected = (
        mpgrecon.reconstruct(scan, device=device, iterations=3, **settings)
        for device in ("cuda", "cpu")
    )
    assert found.provenance["device"] == "cuda:0 (emulated)"
    assert rms_hu(found, expected) < 0.2


def test_command_line_checkpoints_and_reconstructs_on_the_device(tmp_path):
    mpgrecon.write_scan(small_scan("cone-flat", views=24, rows=3, columns=16), tmp_path / "scan.h5")
    prelude = "from tests.cuda import fake_cupy; fake_cupy.install()"
    for device in ("cuda", "cpu"):
        line = (
            f"recon scan.h5 --device {device} -o {device}.h5 --iterations 3 --checkpoint-interval 0"
        )
        assert f"device: {device}" in run(line, tmp_path, prelude=prelude).stderr
    assert (
        rms_hu(*(mpgrecon.read_volume(tmp_path / f"{device}.h5") for device in ("cuda", "cpu")))
        < 0.2
    )


@pytest.mark.parametrize("settings", [{"method": "fbp"}, {"prior": "l1", "iterations": 2}])
def test_a_run_on_the_fourier_projector_matches_the_cpus(settings, monkeypatch):
    always_fourier(monkeypatch)
    scan = small_scan("parallel", views=24, rows=3, columns=16)
    found, expected = (mpgrecon.reconstruct(scan, device=d, **settings) for d in ("cuda", "cpu"))
    assert found.provenance["settings"].get("projector", "fourier") == "fourier"
    assert rms_hu(found, expected) < 0.2


def test_a_cones_slabs_match_the_cpus(tmp_path):
    mpgrecon.write_scan(
        small_scan("cone-flat", views=12, rows=22, columns=12), tmp_path / "scan.h5"
    )
    prelude = f"from tests.cuda import fake_cupy; fake_cupy.install()\n{in_slabs(2)}"
    for device in ("cuda", "cpu"):
        line = f"recon scan.h5 --device {device} -o {device}.h5 --iterations 2"
        run(line, tmp_path, prelude=prelude)
    assert rms_hu(*(mpgrecon.read_volume(tmp_path / name) for name in ("cuda.h5", "cpu.h5"))) < 0.2


def just_enough(scan):
    """The free memory that holds the volumes, and only half of the rays."""
    job = scan.geometry, Region.around(scan.grid, scan.geometry), mpgrecon.Settings()
    return (device_needs(*job) + needs(*job).rays // 2) / MARGIN


def test_state_stays_on_the_device_unless_the_rays_do_not_fit(machine):
    scan = small_scan("cone-flat", views=48, rows=3, columns=16)
    devices.choose_backend("cuda")

    def traffic(iterations):
        machine.downloaded = machine.uploaded = 0
        volume = mpgrecon.reconstruct(scan, device="cuda", iterations=iterations, object_radius=0)
        return machine.downloaded + machine.uploaded, volume

    (short, _), (long, resident) = traffic(1), traffic(3)
    assert long == short

    machine.free = just_enough(scan)
    (short, _), (long, streamed) = traffic(1), traffic(3)
    assert long >= short + 2 * scan.counts.nbytes
    assert np.array_equal(streamed.data, resident.data)

    machine.free //= 4
    with pytest.raises(ResourceError, match=r"volumes need .* has .* free"):
        traffic(1)


@pytest.mark.parametrize(
    ("state", "cause"),
    [
        ({"driver": 0}, "no NVIDIA driver"),
        ({"devices": 0}, "no CUDA device"),
        (None, "CuPy is not installed"),
    ],
)
def test_each_missing_piece_is_named(state, cause, machine, monkeypatch, caplog):
    vars(machine).update(state or {})
    if state is None:
        monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(ResourceError, match=cause):
        devices.choose_backend("cuda")
    with caplog.at_level("INFO"):
        assert devices.choose_backend("auto").description.startswith("cpu")
    assert cause in caplog.text


def test_gpus_are_dealt_out_to_the_ranks_of_a_node(machine):
    machine.devices = 2
    assert [CudaBackend(node_rank=rank).index for rank in range(3)] == [0, 1, 0]
    assert devices.choose_backend("cuda:1").index == machine.current == 1
    with pytest.raises(ResourceError, match="no device cuda:2"):
        devices.choose_backend("cuda:2")


def test_a_gpu_that_computes_wrongly_is_not_used(monkeypatch, caplog):
    source = cuda_source.source
    monkeypatch.setattr(
        cuda_source, "source", lambda unit: source(unit).replace("+= sum;", "+= 1.01f * sum;")
    )
    with pytest.raises(ResourceError, match="disagrees with the CPU in parallel adjoint"):
        devices.choose_backend("cuda")
    assert devices.choose_backend("auto").description.startswith("cpu")
    assert [record.levelname for record in caplog.records] == ["WARNING"]


def test_streamed_blocks_are_pinned_and_travel_beside_the_projections(machine):
    scan = small_scan("cone-flat", views=48, rows=3, columns=16)
    devices.choose_backend("cuda")
    machine.free, machine.log = just_enough(scan), []
    mpgrecon.reconstruct(scan, device="cuda", iterations=1, object_radius=0)
    last = len(machine.log) - machine.log[::-1].index(("launch", "main", "update_rays_mpg"))
    first = max(n for n in range(last) if machine.log[n][-1] == "forward_columns") - 2
    upload = [("upload", "copies", True), ("wait", "main", "copies")]
    assert [event[:3] for event in machine.log[first : last + 5]] == [
        ("wait", "copies", "main"),  # for the block before, and not for this one's projection
        ("launch", "main", "running_sums"),
        ("launch", "main", "forward_columns"),
        *upload * 4,  # μ1, b1, the readings and I0
        ("launch", "main", "update_rays_mpg"),
        ("wait", "copies", "main"),
        ("download", "copies", True),
        ("launch", "main", "running_sums"),
        ("launch", "main", "adjoint_panels"),
        ("synchronize", "copies"),
    ]


def test_the_plan_keeps_within_the_gpus_memory(machine, tmp_path):
    parallel, cone = (
        small_scan("parallel", views=12, rows=100, columns=8),
        small_scan("cone-flat", views=12, rows=3, columns=12),
    )
    for name, scan in (("parallel", parallel), ("cone", cone)):
        mpgrecon.write_scan(scan, tmp_path / f"{name}.h5")
    options = "--iterations 1 --object-radius 0"

    machine.free = just_enough(parallel) / 2
    plan = call(f"recon parallel.h5 {options} --device cuda --dry-run", tmp_path).stdout
    assert int(re.search(r"slabs: (\d+)", plan)[1]) > 2
    assert "GPU memory budget" in plan
    call(f"recon parallel.h5 {options} --device cuda", tmp_path)
    assert "cuda" in mpgrecon.read_volume(tmp_path / "parallel_mpg.h5").provenance["device"]

    machine.free = just_enough(cone) / 2
    refusal = call(f"recon cone.h5 {options} --device cuda --dry-run", tmp_path, status=1).stderr
    assert re.search(r"error: .* on the GPU, which has .* free for it; .* --device cpu", refusal)
    assert "using the CPU, since" in call(f"recon cone.h5 {options} --device auto", tmp_path).stderr
    assert mpgrecon.read_volume(tmp_path / "cone_mpg.h5").provenance["device"].startswith("cpu")
    assert mpgrecon.reconstruct(cone, iterations=1).provenance["device"].startswith("cpu")


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (fake_cupy.OutOfMemoryError("Out of memory allocating 8 bytes."), "ran out of its own"),
        (fake_cupy.CuFFTError("CUFFT_ALLOC_FAILED"), "ran out of its own memory"),
        (fake_cupy.CuFFTError("CUFFT_INTERNAL_ERROR"), "failed (CUFFT_INTERNAL_ERROR); run"),
        (fake_cupy.CUDARuntimeError("cudaErrorECCUncorrectable: ECC\nmore"), "failed (cudaError"),
    ],
)
def test_a_gpus_error_takes_one_line_and_the_batch_goes_on(error, words, monkeypatch, tmp_path):
    for name, columns in (("a", 40), ("b", 12)):
        mpgrecon.write_scan(
            small_scan("fan-flat", views=12, rows=1, columns=columns), tmp_path / f"{name}.h5"
        )
    transform = fake_cupy.fft.rfftn

    def failing(rows, *arguments):
        if rows.shape[-1] > 100:
            raise error
        return transform(rows, *arguments)

    monkeypatch.setattr(fake_cupy.fft, "rfftn", failing)
    result = call("recon a.h5 b.h5 --method fbp --device cuda -q", tmp_path, status=1)
    first, count = result.stderr.splitlines()
    assert first.startswith(f"error: a.h5: cuda:0 (emulated) {words}")
    assert "--max-memory" not in first
    assert (result.stdout, count) == ("b_fbp.h5\n", "error: 1 of 2 scans failed")


def test_after_a_lasting_error_the_rest_of_a_batch_uses_the_cpu(monkeypatch, tmp_path):
    for name in "ab":
        mpgrecon.write_scan(
            small_scan("fan-flat", views=12, rows=1, columns=12), tmp_path / f"{name}.h5"
        )
    devices.choose_backend("cuda")

    def failing(*arguments):
        raise fake_cupy.CUDARuntimeError("cudaErrorIllegalAddress")

    monkeypatch.setattr(fake_cupy.RawKernel, "__call__", failing)
    result = call("recon a.h5 b.h5 --method fbp --device auto", tmp_path, status=1)
    assert result.stdout == "b_fbp.h5\n"
    assert "falling back to the CPU" in result.stderr


def test_the_benchmark_reports_on_the_gpu_and_notices_a_wrong_image(monkeypatch, tmp_path):
    monkeypatch.setattr(benchmark, "SCANNERS", {"small-cone": 1})
    monkeypatch.setattr(benchmark, "REPEATS", 1)
    monkeypatch.setattr(benchmark, "BEAMLINE", (160, 16, 128))
    report = call("doctor --benchmark --scale 8", tmp_path).stdout
    assert re.findall(r"(\S+) +\S+ s on cuda.* HU apart, passed", report) == [
        "fbp",
        "mpg",
        "streamed",
    ]
    monkeypatch.setattr(fake_cupy.ndarray, "get", lambda *arguments, **keywords: None)
    report = call("doctor --benchmark --scale 8", tmp_path, status=1).stdout
    assert re.findall(r"(\S+) +\S+ s on cuda.* FAILED", report) == ["streamed"]


def test_an_old_cupy_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(fake_cupy, "__version__", "13.6.0")
    with pytest.raises(ResourceError, match=r"CuPy 13\.6\.0 is too old.*14 or later"):
        CudaBackend()


def test_a_back_end_selects_its_gpu_wherever_it_is_called(machine):
    machine.devices = 2
    backend = CudaBackend(1)
    scan = small_scan("parallel", views=4, rows=1, columns=8)
    A = mpgrecon.Projector(scan.geometry, scan.grid, backend=backend)
    x = backend.zeros(A.column_shape)
    for use in (
        lambda: backend.empty((1,)),
        lambda: A.project(x),
        backend.free_memory,
        lambda: backend.to_host(x),
    ):
        machine.current = 0  # as a new thread finds it
        use()
        assert machine.current == 1
