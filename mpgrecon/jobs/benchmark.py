"""`mpgrecon doctor --benchmark`: reconstructions on a GPU and on the CPU, compared and timed."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from ..backend import Backend
from ..backend.cuda import CudaBackend
from ..distributed import LocalScan
from ..geometry import Geometry
from ..projector import Operator, make_operator
from ..projector.fourier import FourierOperator
from ..projector.orbit import OrbitOperator
from ..reconstruction import Reconstruction
from ..reconstruction.memory import device_needs
from ..scan import Scan
from ..settings import Settings
from ..simulation import expose, preset

SCANNERS = {"lightspeed-axial": 1, "lightspeed-helical": 2, "small-parallel": 0.5, "small-fan": 0.5}
BEAMLINE = 1800, 16, 2048  # views, rows and columns, on which both parallel projectors are timed
ITERATIONS, REPEATS, TOLERANCE_HU = 4, 3, 0.5
T = TypeVar("T")


class Line(NamedTuple):
    """One result. `passed` is False if a GPU's image is not the CPU's."""

    task: str
    result: str
    passed: bool = True


def benchmark(cpu: Backend, gpu: CudaBackend | None, scale: float) -> Iterator[Line]:
    """For each of SCANNERS at its own factor times `scale`, time the projector, FBP and MPG.

    Then the footprints and the Fourier projector, on a wide parallel beam.
    """
    for name, factor in SCANNERS.items():
        scan = expose(*preset(name, max(1, factor * scale)), "torso", cpu).scan(1e4, 60)
        yield Line(name, "{} views of {} x {}".format(*scan.geometry.shape))
        grid, radius = scan.grid or scan.geometry.default_grid(), scan.geometry.field_radius
        pair: Callable[..., Operator] = partial(make_operator, scan.geometry, grid, radius=radius)
        yield from _projectors("projector", pair, cpu, gpu)
        for settings in (Settings("fbp"), Settings(iterations=ITERATIONS, tol=0)):
            yield from _reconstructions(scan, settings, cpu, gpu)
    views, rows, columns = (max(2, round(side / scale)) for side in BEAMLINE)
    wide = Geometry(np.arange(views) * 180 / views, rows, columns)
    yield Line("a beamline's slab", f"{views} views of {rows} x {columns}")
    for kind in (OrbitOperator, FourierOperator):
        pair = partial(kind, wide, wide.default_grid(), radius=wide.field_radius, interpolate=False)
        yield from _projectors(kind.name, pair, cpu, gpu)


def _projectors(
    name: str, pair: Callable[..., Operator], cpu: Backend, gpu: CudaBackend | None
) -> Iterator[Line]:
    yield Line(
        f"  {name}", f"{(seconds := _pair_seconds(pair(backend=cpu))):.3g} s on {cpu.description}"
    )
    if gpu:
        with gpu.explained():
            yield Line(f"  {name}", _against(_pair_seconds(pair(backend=gpu)), seconds, gpu))


def _reconstructions(
    scan: Scan, settings: Settings, cpu: Backend, gpu: CudaBackend | None
) -> Iterator[Line]:
    def solve(backend: Backend) -> tuple[Reconstruction, np.ndarray]:
        run = Reconstruction(LocalScan.whole(scan), None, settings, backend)
        return run, next(run.volumes()).data

    seconds, (run, expected) = _timed(solve, cpu)
    least = (
        device_needs(scan.geometry, run.problem.region, settings) if settings.is_iterative else 0
    )
    yield Line(f"  {settings.method}", f"{seconds:.3g} s on {cpu.description}")
    budgets = {"": np.inf, ", streamed": 1.001 * least} if least else {"": np.inf}
    if gpu:
        for label, most in budgets.items():
            with gpu.explained():
                gpu.reserve(1, most)
                own, image = _timed(lambda backend: solve(backend)[1], gpu)
                gpu.reserve(1)
            apart = float(np.sqrt(np.mean((image - expected) ** 2))) * 1000 / scan.mu_water
            passed = apart < TOLERANCE_HU
            verdict = f"{apart:.2g} HU apart, {'passed' if passed else 'FAILED'}"
            result = f"{_against(own, seconds, gpu)}; {verdict}"
            yield Line(f"  {settings.method}{label}", result, passed)


def _pair_seconds(operator: Operator) -> float:
    """The least time for a forward and a back projection of all views."""
    backend = operator.backend
    x = backend.zeros(operator.column_shape) + 1

    def pair() -> None:
        result = backend.zeros(operator.column_shape)
        operator.add_backprojection(operator.project(x), result)
        backend.to_host(result[0])  # waits for the kernels

    return min(_timed(pair)[0] for _ in range(REPEATS))


def _timed(call: Callable[..., T], *arguments: object) -> tuple[float, T]:
    start = time.perf_counter()
    result = call(*arguments)
    return time.perf_counter() - start, result


def _against(seconds: float, on_cpu: float, gpu: Backend) -> str:
    return f"{seconds:.3g} s on {gpu.description}, {on_cpu / seconds:.3g} times as fast"
