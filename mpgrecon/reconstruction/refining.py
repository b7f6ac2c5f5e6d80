"""The learned refinement of a solve, and what the record says of it."""

import math

import numpy as np

from ..projector import from_columns
from ..refinement.evidence import Evidence
from ..solvers import State
from ..tuning.local_lambda import voxel_snrs
from .problem import Problem


def evidence_of(problem: Problem, state: State, image: np.ndarray) -> Evidence:
    """On the solved region. It takes over `image` (z, y, x). Every rank must call it."""
    pilot, geometry, backend = problem.pilot, problem.geometry, problem.backend
    snr = voxel_snrs(pilot, problem.operator, problem.local.scan.sigma**2)
    snr = snr.resampled(problem.region.grid, extend=True).data
    if state.lines:
        state.lines.gather(state.ray_pull)
    gradient = backend.to_host(from_columns(state.ray_pull, backend))
    gradient /= snr
    gradient *= pilot.attenuation
    image /= pilot.attenuation
    dz, dy, dx = problem.region.grid.voxel_size
    width, pixel = math.sqrt(dx * dy), geometry.column_pitch / geometry.magnification
    return Evidence(image, gradient, snr, dz / width, pixel / width)
