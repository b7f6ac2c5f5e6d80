"""Choosing a back end, and proving on first use that it computes what the CPU does."""

import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from ..analytic import filtered_backprojection
from ..backend import Array, Backend, CpuBackend
from ..backend.bfloat import BFLOAT, rounded
from ..backend.cuda import CudaBackend, first_line
from ..backend.signatures import LIKELIHOOD_KERNELS, POTENTIAL_KERNELS
from ..distributed.local_scan import LocalScan
from ..errors import InputError, ResourceError
from ..geometry import Geometry
from ..likelihoods import LIKELIHOODS
from ..priors import PRIORS, Derivatives, Differences, Tv2
from ..projector import make_operator
from ..projector.fourier import FourierOperator
from ..scan import Scan
from ..solvers import Admm, LinearisedStep, Rays
from ..spectrum import Spectrum

log = logging.getLogger(__name__)

TOLERANCE = 1e-3  # of the largest value: far above rounding, far below any real fault


def choose_backend(device: str = "auto", threads: int | None = None, node_rank: int = 0) -> Backend:
    """`auto` takes a working GPU and otherwise the CPU; `cuda` and `cuda:N` insist."""
    backend, reason = backend_and_reason(device, threads, node_rank)
    log.info("device: %s; %s", backend.description, reason)
    return backend


def backend_and_reason(device: str, threads: int | None, node_rank: int) -> tuple[Backend, str]:
    """As `choose_backend`, with the reason that it would log."""
    match = re.fullmatch(r"auto|cpu|cuda(?::(\d+))?", str(device))
    if not match:
        raise InputError(f"device {device!r} is unknown", "choose auto, cpu, cuda or cuda:N")
    reason = "as asked" if device != "auto" else "it passed the self-check"
    backend: Backend | None = None
    if device != "cpu":
        try:
            backend = CudaBackend(int(match[1]) if match[1] else None, node_rank)
            fault = _fault_of_gpu(backend.index)
            if fault:
                raise ResourceError(
                    f"{backend.description} {fault}", "run `mpgrecon doctor`, or use --device cpu"
                )
        except ResourceError as error:
            if device != "auto":
                raise
            reason = error.cause
            if backend is not None:
                log.warning("falling back to the CPU: %s", reason)
            backend = None
    return backend or CpuBackend(threads), reason


def forget_checks() -> None:
    """Have each GPU prove itself again."""
    _fault_of_gpu.cache_clear()


@cache
def _fault_of_gpu(index: int) -> str | None:
    return fault_of(CudaBackend(index))


def fault_of(backend: Backend) -> str | None:
    """What the self-check finds wrong with a back end, if anything."""
    try:
        errors = self_check(backend)
    except Exception as error:  # the compiler, the driver and cuFFT each have their own kinds
        return f"cannot run the kernels ({first_line(error)})"
    wrong = [name for name, error in errors.items() if not error < TOLERANCE]
    return f"disagrees with the CPU in {', '.join(wrong)}" if wrong else None


def self_check(backend: Backend) -> dict[str, float]:
    """For each kind of kernel, the largest relative difference from the portable CPU code."""
    reference = _tiny_results(CpuBackend(1, "portable"))
    return {
        name: float(np.abs(backend.to_host(found) - expected).max() / np.abs(expected).max())
        for (name, expected), (_, found) in zip(reference, _tiny_results(backend), strict=True)
    }


def _tiny_results(backend: Backend) -> Iterator[tuple[str, Array]]:
    random = np.random.RandomState(0)
    angles = np.arange(13) * 360 / 13
    cone = {"beam": "cone", "source_to_axis": 30.0, "source_to_detector": 45.0, "column_pitch": 1.4}
    cone |= {"source_offsets": np.resize([[0, 0, 0], [0.6, 0.3, 0.2]], (13, 3))}
    geometries = [
        Geometry(angles, 3, 11),
        Geometry(angles, 1, 11, **cone),  # type: ignore[arg-type]
        Geometry(angles * 2, 5, 11, detector="arc", source_z=angles / 90, **cone),  # type: ignore[arg-type]
    ]
    for geometry in geometries:
        grid = geometry.default_grid()
        operator = make_operator(geometry, grid, backend, radius=geometry.field_radius)
        rays = random.uniform(0, 2, geometry.shape).astype(np.float32)
        yield f"{geometry.kind} forward", operator.forward(random.uniform(0, 1, grid.shape))
        yield f"{geometry.kind} adjoint", operator.adjoint(rays)
        yield (
            f"{geometry.kind} FBP",
            filtered_backprojection(rays.__getitem__, geometry, grid, backend),
        )

    plane = geometries[0].default_grid()
    fourier = FourierOperator(geometries[0], plane, backend, 5.0, False)
    yield "Fourier forward", (there := fourier.forward(random.uniform(0, 1, plane.shape)))
    yield "Fourier adjoint", fourier.adjoint(there)

    scan = Scan(50 * np.exp(-rays), geometry, I0=50, sigma=2)
    shares = tuple((each, 1 - each) for each in np.linspace(0.5, 0.9, geometry.columns))
    scan = replace(scan, spectrum=Spectrum((0.5, 0.5), (0.8, 1.2), None, shares), background=rays)
    subsets = Rays(LocalScan.whole(scan), operator, 2, resident=True)
    differences = Differences(grid, 3, backend)
    image = backend.to_device(random.uniform(0, 0.2, operator.column_shape))
    penalties = [b + 10 for b in subsets.zeros()]
    step = LinearisedStep(subsets, differences, penalties, image, (10, None, None))
    # Every kernel once. A program's own likelihoods and priors say nothing about the device.
    for index in range(max(len(LIKELIHOOD_KERNELS), len(POTENTIAL_KERNELS))):
        method = LIKELIHOOD_KERNELS[index % len(LIKELIHOOD_KERNELS)]
        prior = PRIORS[POTENTIAL_KERNELS[index % len(POTENTIAL_KERNELS)]](differences, 3.0, 0.05)
        admm = Admm(subsets, LIKELIHOODS[method](backend, scan.sigma), prior, step, slice(None))
        state = admm.start(image.copy())
        admm.iterate(state)
        yield f"{method} with {prior.name}", state.x
    for name, stored in (("tv2", np.float32), ("tv2 in half precision", BFLOAT)):
        derivatives = Derivatives(grid, rounded(image + 0.5, stored, backend), backend)
        step = LinearisedStep(subsets, derivatives, penalties, image, (10, None, None))
        prior = Tv2(derivatives, 3.0, second_order=0.4)
        admm = Admm(subsets, admm.likelihood, prior, step, slice(None))
        admm.iterate(state := admm.start(image.copy()))
        yield name, state.x
