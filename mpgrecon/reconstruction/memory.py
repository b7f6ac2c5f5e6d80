"""The arrays of a solve, counted before any is made, and whether a GPU can hold them.

The counts are of the arrays that are alive at the peak; tests hold them against measured runs.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..analytic import fbp, helical
from ..backend import Backend
from ..backend.resources import format_bytes
from ..distributed import LocalScan
from ..errors import DeviceError
from ..geometry import Geometry
from ..grid import Grid
from ..priors import PRIORS, Tv2
from ..priors.derivatives import PLANAR, SPATIAL
from ..projector import Region, fourier, shear_warp
from ..projector.factory import USUAL_CALLS, suits_fourier
from ..projector.roll import TABLE_FRAMES, upright
from ..settings import Settings
from ..solvers import ramp
from ..solvers.rays import BLOCK_RAYS
from ..solvers.tunings import LOCAL, UNIFORM
from ..tuning.penalties import default_subsets

FLOAT = 4
PROGRAM = 85 * 2**20  # Python, NumPy, SciPy, HDF5, and the library for TIFF or PNG
SOLVER_VOLUMES = 6  # x, b3, two running sums, the scale and the gradient
LEAST_HALF_TOL = 1e-3  # the residuals stall at a tenth of this in half precision
CONJUGATE_GRADIENT_VOLUMES = 8  # its vectors, and the preconditioner's transforms
BLOCK_COPIES = 4  # a block's projections, readings, and two temporaries
FOURIER_COPIES = 2  # of its larger blocks
RAMP_VOLUMES = 1.0  # its padded gradient, which takes the place of the coarse lines
RAMP_PLANES = 3  # its Hessian's two, and the pilot's smooth scale
# A row is padded to 2.6 times its length. The padded rows, their transform, its product, the
# result, its contiguous copy and the work areas of cuFFT's two plans are each that large.
FILTERING_COPIES = 2.6 * 7 + 3
CUFFT_COPIES = 3  # of the Fourier projector's spectra: transposed, transformed, and a work area
FFT_WORK_VOLUMES = 8  # of two plans, at sides with large prime factors


@dataclass(frozen=True)
class Needs:
    """Bytes. `volumes` and `workspace` must fit the device; `rays` may stay on the host."""

    volumes: int
    rays: int
    workspace: int

    @property
    def total(self) -> int:
        """The bytes of a process that solves on the CPU."""
        return PROGRAM + self.volumes + self.rays + self.workspace


def suits_ramp(settings: Settings, geometry: Geometry, region: Region, on_cpu: bool) -> bool:
    """Whether a run on the Fourier projector takes `RampStep`.

    That step takes each voxel to be seen from all sides, and would leave a dark rim where the
    object reaches past the field.
    """
    is_default = settings.is_local and settings.denoiser is None and settings.solver == "fast"
    return on_cpu and is_default and region.radius <= geometry.field_radius


def takes_half_precision(settings: Settings) -> bool:
    """Whether the prior's multipliers and κ can be bfloats. A subclass's code may expect floats."""
    is_default = PRIORS[settings.prior] is Tv2 and settings.denoiser is None
    return is_default and settings.solver == "fast" and settings.tol >= LEAST_HALF_TOL


def subsets_of(settings: Settings, geometry: Geometry, takes_ramp: bool) -> int:
    """The number of subsets of the views. The paper's solver has one."""
    if settings.solver == "paper":
        return 1
    return settings.subsets or (ramp.SUBSETS if takes_ramp else default_subsets(geometry))


def calls_in_a_pass(settings: Settings, geometry: Geometry, region: Region, on_cpu: bool) -> int:
    """How often a pass calls the projector, for the choice of a projector.

    A ramp's transforms cost about as much as the projector's.
    """
    if settings.solver == "paper":
        return USUAL_CALLS
    is_ramp = suits_ramp(settings, geometry, region, on_cpu)
    return (1 + is_ramp) * subsets_of(settings, geometry, is_ramp)


def fourier_bytes(geometry: Geometry, grid: Grid, views: int | None = None) -> int:
    """What FBP or the audit takes for the Fourier projector, with its larger block of `views`."""
    if not suits_fourier(geometry, grid):
        return 0
    block = (
        min(views or fourier.least_views(geometry), geometry.views)
        * geometry.rows
        * geometry.columns
    )
    return FLOAT * FOURIER_COPIES * block + fourier.scratch_bytes(geometry, grid)


def scan_bytes(geometry: Geometry, ranks: int, blank_per_view: int) -> tuple[int, int]:
    """The bytes of one rank's sinogram, and of its readings with their I0.

    `blank_per_view` is 1 if I0 or the background differs from view to view, and 2 if both do.
    """
    sinogram = FLOAT * geometry.rows * geometry.columns * -(-geometry.views // ranks)
    return sinogram, sinogram * (1 + blank_per_view)


def needs(
    geometry: Geometry,
    region: Region,
    settings: Settings,
    *,
    ranks: int = 1,
    blank_per_view: int = False,
    on_cpu: bool = True,
) -> Needs:
    """The solver's memory, for one of `ranks` processes that share the views."""
    sinogram, readings = scan_bytes(geometry, ranks, blank_per_view)
    wanted, solved = FLOAT * region.wanted.size, FLOAT * region.grid.size
    if not settings.is_iterative:
        # The filtered views are gone by the time that the image is copied to (z, y, x).
        return Needs(wanted, readings, max(wanted, 2 * min(sinogram, FLOAT * fbp.BLOCK_RAYS)))

    axes = sum(side > 1 for side in region.grid.shape)
    directions = axes if settings.directions == 3 else 3**axes // 2
    if settings.is_local:
        directions = len(SPATIAL if region.grid.shape[0] > 1 else PLANAR)
    of_prior = directions + (settings.is_local or settings.spatial_weighting)  # b2 and κ
    count = SOLVER_VOLUMES + of_prior / (1 + takes_half_precision(settings))
    count += 2 / (LOCAL if settings.is_local else UNIFORM).coarse  # the x-step's coarse lines
    count += CONJUGATE_GRADIENT_VOLUMES * (settings.solver == "paper")
    block = min(sinogram // subsets_of(settings, geometry, False), FLOAT * BLOCK_RAYS)
    # b1 and μ1; or b1, Ax and the projection of a search direction.
    per_ray = 3 if settings.solver == "paper" else 2
    workspace = BLOCK_COPIES * block
    if suits_fourier(geometry, region.grid, calls_in_a_pass(settings, geometry, region, on_cpu)):
        is_ramp = suits_ramp(settings, geometry, region, on_cpu)
        block = sinogram // subsets_of(settings, geometry, is_ramp)
        workspace = FOURIER_COPIES * block + fourier.scratch_bytes(geometry, region.grid)
        count += (RAMP_VOLUMES + RAMP_PLANES / region.grid.shape[0]) * is_ramp
    if not geometry.is_orbit:
        workspace += shear_warp.scratch_bytes(geometry, region.grid, block // FLOAT)
    elif geometry.roll:  # its tables, and a block on the upright detector before and after a shear
        panel = FLOAT * math.prod(upright(geometry).shape[1:])
        workspace += panel * (
            TABLE_FRAMES + 2 * block // (FLOAT * geometry.rows * geometry.columns)
        )
    return Needs(int(count * solved), readings + per_ray * sinogram, workspace)


def device_needs(geometry: Geometry, region: Region, settings: Settings, ranks: int = 1) -> int:
    """The least bytes on a GPU, with the rays left on the host."""
    needed = needs(geometry, region, settings, ranks=ranks, on_cpu=False)
    block = helical.BLOCK_RAYS if geometry.is_helical else fbp.BLOCK_RAYS
    frame = geometry.rows * geometry.columns
    filtering = FLOAT * FILTERING_COPIES * min(geometry.views * frame, max(block, frame))
    if transforms := fourier_bytes(geometry, region.grid):
        transforms += CUFFT_COPIES * fourier.scratch_bytes(geometry, region.grid)
    solved = FLOAT * region.grid.size
    working = needed.workspace + max(solved, transforms)  # the running sums, or the FFTs
    working += FFT_WORK_VOLUMES * solved * (settings.is_iterative and settings.solver == "paper")
    if settings.is_iterative and settings.start not in ("fbp", "pwls"):
        # FBP makes the pilot before the solve, and one slice after it, when no step is under way.
        return int(needed.volumes + max(working, filtering))
    return int(needed.volumes + working + filtering)


def too_small(needed: float, budget: float, what: str = "the volumes need") -> DeviceError:
    """The refusal of a job that a GPU cannot hold."""
    return DeviceError(
        f"{what} {format_bytes(needed)} on the GPU, which has {format_bytes(budget)} free for it",
        "use --bin, --rows, larger voxels or --device cpu",
    )


def rays_fit_device(
    local: LocalScan, region: Region, settings: Settings, backend: Backend, is_part: bool = False
) -> bool:
    """Whether the rays can stay on a GPU; an error if not even the volumes can.

    The rays of a part of the object also hold the line integrals of the rest.
    """
    budget, stacks = backend.budget(), (local.scan.I0, local.scan.background)
    blank_per_view = is_part + sum(stack is not None and len(stack) > 1 for stack in stacks)
    geometry, ranks = local.geometry, local.comm.size
    least = device_needs(geometry, region, settings, ranks)
    if least > budget:
        raise too_small(least, budget)
    rays = needs(geometry, region, settings, ranks=ranks, blank_per_view=blank_per_view).rays
    return least + rays <= budget < np.inf
