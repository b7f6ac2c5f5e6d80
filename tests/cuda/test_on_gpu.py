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


def test_resident_and_streamed_rays_match_the_cpu(gpu):
    assert [line for line in benchmark(CpuBackend(), gpu, 4) if not line.passed] == []
