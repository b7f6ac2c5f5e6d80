"""`make test-ports`: the kernels as Clang builds them, and on aarch64 under qemu-user.

Debian has the tools in clang, libomp-dev, g++-aarch64-linux-gnu and qemu-user.
"""

import os
import subprocess
import sys
from functools import cache

import numpy as np
import pytest

from mpgrecon import Grid, Projector
from mpgrecon.backend.cpu import supported_instructions
from mpgrecon.reconstruction.devices import fault_of
from tests.cuda.comparisons import COMPARISONS, projector_pair
from tests.ports.remote import RemoteBackend, build_runner
from tests.support import ROOT, geometry_of

pytestmark = pytest.mark.ports

COMPILERS = {
    "clang": ("clang", "clang++"),
    "arm": ("aarch64-linux-gnu-gcc", "aarch64-linux-gnu-g++"),
}
QEMU = "qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"
PORTS = [("arm", "neon"), ("arm", "portable"), *(("clang", s) for s in supported_instructions())]


@cache
def built(port, base):
    """The folder of the libraries that setup.py makes, and the runner."""
    (cc, cxx), folder = COMPILERS[port], base / port
    tools = {"CC": cc, "CXX": cxx, "LDSHARED": f"{cc} -shared", "LDCXXSHARED": f"{cxx} -shared"}
    if port == "arm":
        tools["_PYTHON_HOST_PLATFORM"] = "linux-aarch64"
    command = [
        sys.executable,
        "setup.py",
        "-q",
        "build_ext",
        "-b",
        folder,
        "-t",
        folder / "objects",
    ]
    result = subprocess.run(
        command, cwd=ROOT, env=os.environ | tools, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert ": warning:" not in result.stderr
    return folder / "mpgrecon/backend", build_runner(cxx, folder)


@pytest.fixture(scope="module", params=PORTS, ids="-".join)
def backend(request, tmp_path_factory):
    port, instructions = request.param
    folder, runner = built(port, tmp_path_factory.getbasetemp())
    (library,) = folder.glob(f"_kernels_{instructions}.*")
    remote = RemoteBackend([*(QEMU if port == "arm" else ()), runner, library])
    with remote.process:
        yield remote


def test_kernels_match_the_native_build(backend):
    assert fault_of(backend) is None
    for comparison in COMPARISONS.values():
        comparison(backend)


@pytest.mark.parametrize("slices_per_row", [0.2, 0.3, 0.6, 1, 1.7, 3.3, 5])
def test_every_width_of_lookup(backend, slices_per_row):
    geometry = geometry_of("cone-flat", views=5, rows=21, columns=19)
    usual = geometry.default_grid()
    (_, ny, nx), (dz, dy, dx) = usual.shape, usual.voxel_size
    grid = Grid((round(21 * slices_per_row), ny, nx), (dz / slices_per_row, dy, dx))
    projector_pair(geometry, grid, backend)


def test_any_number_of_threads_gives_the_same_bits(backend, monkeypatch):
    geometry = geometry_of("cone-arc", views=25, rows=5, columns=70)
    operator = Projector(geometry, geometry.default_grid(), backend=backend)
    volume = np.random.default_rng(0).random(operator.grid.shape, np.float32)
    expected = operator.forward(volume)
    monkeypatch.setattr(backend, "threads", 7)
    assert np.array_equal(operator.forward(volume), expected)
