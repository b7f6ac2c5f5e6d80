"""The .cu sources on the host, through the product's own launcher."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest

import mpgrecon
from mpgrecon.backend import cuda_source
from mpgrecon.backend.cuda import CudaBackend
from mpgrecon.errors import ResourceError
from mpgrecon.projector import Region
from mpgrecon.reconstruction import devices
from mpgrecon.reconstruction.memory import needs
from tests.cuda import fake_cupy
from tests.cuda.comparisons import COMPARISONS
from tests.support import ROOT, rms_hu, run, small_scan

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
        ("cone-arc", {"method": "mpg"}),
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


def test_state_stays_on_the_device_unless_the_rays_do_not_fit(machine):
    scan = small_scan("cone-flat", views=48, rows=3, columns=16)
    devices.choose_backend("cuda")

    def traffic(iterations):
        machine.downloaded = machine.uploaded = 0
        volume = mpgrecon.reconstruct(scan, device="cuda", iterations=iterations, object_radius=0)
        return machine.downloaded + machine.uploaded, volume

    (short, _), (long, resident) = traffic(1), traffic(3)
    assert long == short

    needed = needs(scan.geometry, Region.around(scan.grid, scan.geometry), mpgrecon.Settings())
    machine.free = needed.volumes + needed.workspace + needed.rays // 2
    (short, _), (long, streamed) = traffic(1), traffic(3)
    assert long >= short + 2 * scan.counts.nbytes
    assert np.array_equal(streamed.data, resident.data)

    machine.free = needed.volumes // 2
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
