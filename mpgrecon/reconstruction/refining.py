"""The learned refinement of a solve, and what the record says of it."""

import math

import numpy as np

from ..backend import Array, workers
from ..projector import from_columns, to_columns
from ..refinement.familiarity import unfamiliar
from ..refinement.inputs import Inputs
from ..refinement.network import shipped
from ..solvers import State
from ..solvers.rays import Block
from ..spectrum import INTEGRALS
from ..tuning.local_lambda import voxel_snrs
from ..tuning.regularisation import typical_weight, voxel_snr
from .problem import Problem
from .record import Refinement
from .residuals import sample_residuals

LEAST_SNR = 0.55  # of a typical voxel; below it, the network did as much harm as good
DARK = 0.02  # of a typical weight: in the residual, rays with less than this fade out


def inputs_of(problem: Problem, state: State, image: np.ndarray) -> Inputs:
    """The network's inputs, on the solved region.

    It takes over `image` (z, y, x). Every rank must call it.
    """
    pilot, geometry, backend = problem.pilot, problem.geometry, problem.backend
    snr = voxel_snrs(pilot, problem.operator, problem.local.scan.sigma**2)
    snr = snr.resampled(problem.region.grid, extend=True).data
    if state.lines:
        state.lines.gather(state.ray_pull)
    gradient = backend.to_host(from_columns(state.ray_pull, backend))
    residual = backend.to_host(from_columns(_residual(problem, state.x), backend))
    dz, dy, dx = problem.region.grid.voxel_size
    width, pixel = math.sqrt(dx * dy), geometry.column_pitch / geometry.magnification

    def remove_units(z: int) -> None:
        image[z] /= pilot.attenuation
        gradient[z] *= pilot.attenuation / snr[z]
        residual[z] *= snr[z] / (pilot.attenuation * width * problem.operator.path_density)

    workers.for_each(remove_units, range(len(image)))
    return Inputs(image, gradient, residual, snr, dz / width, pixel / width)


def _residual(problem: Problem, x: Array) -> Array:
    """Aᵀ [(1 - z / ȳ) w / (w + DARK w̄)] with w = ȳ² / (ȳ + σ²), as (y, x, z) on the device."""
    rays, backend, likelihood = problem.rays, problem.backend, problem.likelihood("mpg")
    xp, variance = backend.xp, likelihood.variance
    dark = DARK * typical_weight(problem.pilot, variance)

    def compare(values: Array, counts: Array, blank: Array) -> None:
        mean = blank * xp.exp(-values.clip(*INTEGRALS))
        weighted = (mean - counts) / (mean + dark * (1 + variance / mean))
        values[...] = xp.where(xp.isnan(weighted), 0, weighted)

    def errors(block: Block) -> Array:
        counts, blank = rays.readings(block)
        values = rays.in_beam(likelihood, block).exponent(rays.integrals(block, x), blank)[0]
        backend.in_pieces(compare, values, counts, blank)
        return values

    return rays.backproject(errors, backend.zeros(x.shape))


def refine(problem: Problem, state: State, image: np.ndarray, strength: float) -> Refinement | None:
    """Refine the (z, y, x) image of the solved region in place, unless it is too noisy to gain.

    Every rank must call it.
    """
    local, operator, backend = problem.local, problem.operator, problem.backend
    if voxel_snr(problem.pilot, operator, local.scan.sigma**2) < LEAST_SNR:
        return None
    network, unit = shipped(), problem.pilot.attenuation
    problem.observer.working("refining", 0, 1)
    before = sample_residuals(local, operator, to_columns(image, backend), problem.outside)
    inputs = inputs_of(problem, state, image)
    slices = range(len(image))[local.comm.part(len(image))]
    correction = local.comm.allreduce_sum(network.correction(inputs, slices))
    unlike = unfamiliar(inputs, problem.geometry, problem.settings, strength)
    del inputs
    inside = problem.region.grid.radii() <= problem.region.radius

    def add(z: int) -> None:
        image[z] = unit * inside * (image[z] + correction[z])
        if not problem.is_signed:
            np.maximum(image[z], 0, out=image[z])

    workers.for_each(add, range(len(image)))
    after = sample_residuals(local, operator, to_columns(image, backend), problem.outside)
    return Refinement(network.checksum, before.moments, after.moments, unlike)
