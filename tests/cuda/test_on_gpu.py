"""`pytest -m gpu`: the same comparisons on real hardware."""

import pytest

import mpgrecon
from mpgrecon.backend import CpuBackend
from mpgrecon.backend.cuda import CudaBackend
from mpgrecon.errors import ResourceError
from mpgrecon.jobs.benchmark import benchmark
from mpgrecon.reconstruction.devices import fault_of
from tests.cuda.comparisons import COMPARISONS
from tests.support import rms_hu, small_scan

pytestmark = pytest.mark.gpu


@pytest.fixture(scope="module")
def gpu():
    try:
        return CudaBackend()
    except ResourceError as error:
        pytest.skip(str(error))


def test_kernels_match_the_cpu(gpu):
    assert fault_of(gpu) is None
    for comparison in COMPARISONS.values():
        comparison(gpu)


@pytest.mark.parametrize("kind", ["parallel", "fan-arc", "cone-flat", "helical-arc"])
def test_reconstruction_matches_the_cpu(gpu, kind):
    scan = small_scan(kind)
    volumes = [
        mpgrecon.reconstruct(scan, device=device, iterations=20, tol=0)
        for device in ("cuda", "cpu")
    ]
    assert rms_hu(*volumes) < 0.5


@pytest.mark.parametrize("settings", [{"method": "fbp"}, {"prior": "l1", "iterations": 5}, {}])
def test_a_wide_parallel_beam_takes_the_fourier_projector(gpu, settings):
    """The default takes another x-step on a CPU, and agrees as far as both have converged."""
    scan = small_scan("parallel", I0=1e5, views=1100, rows=4, columns=640)
    found, expected = (mpgrecon.reconstruct(scan, device=d, **settings) for d in ("cuda", "cpu"))
    assert found.provenance["settings"].get("projector", "fourier") == "fourier"
    assert rms_hu(found, expected) < (0.5 if settings else 10)


def test_a_small_region_matches_the_cpu(gpu):
    scan = small_scan("cone-flat", I0=1e5, views=300, rows=16, columns=256)
    grid = mpgrecon.Grid((16, 48, 48), scan.grid.voxel_size)
    volumes = [mpgrecon.reconstruct(scan, grid=grid, device=d) for d in ("cuda", "cpu")]
    assert "coarse_voxel_size" in volumes[0].provenance["settings"] and rms_hu(*volumes) < 0.5


def test_resident_and_streamed_rays_match_the_cpu(gpu):
    assert [line for line in benchmark(CpuBackend(), gpu, 4) if not line.passed] == []
