"""The metal's own voxels, as the readings give them with no model of metal.

Its rays' low weights let the prior blur the metal's rim. And δ is fitted to the matter around the
metal, which hardly constrains the dome that it raises within. So those voxels get the FBP of

    f⁻¹(f(u) + ε - δ) - u,    ε = -ln(1 + t (z - ȳ) / ȳ),

which turns the image's line integrals u back into the measured ones. t is the share of a ray's
variance that comes from an edge of the metal, and not from noise. Every rank takes part.
"""

import numpy as np

from ..backend import Array, workers
from ..grid import Grid
from ..projector import from_columns, make_operator
from ..tuning.dense_matter import METAL, SKIRT, metal_share
from ..volume import Volume
from .backprojection import fbp_of, own_integrals
from .dense_rays import RUN_RAYS, DenseRays
from .problem import Problem

DARKEST = 1e-2  # of ȳ, which keeps ε finite


def restore_metal(problem: Problem, image: np.ndarray, grid: Grid, x: Array | None = None) -> None:
    """Give the metal its measured values in place, on a (z, y, x) host image from the solver's `x`,
    or else from FBP."""
    dense, backend, local = problem.modelled.metal, problem.backend, problem.measured
    if dense is None or not (box := _box(dense.excess, grid)):
        return
    rays, scan, spectrum = DenseRays(local, dense, backend), local.scan, local.scan.spectrum
    if x is not None:  # not the solver's own, which may pay for FFTs in each of these small runs
        operator = make_operator(local.geometry, grid, backend, radius=problem.region.radius)

    def change(views: np.ndarray) -> np.ndarray:
        _, shortfall, doubt = rays.at(local.views[views])
        if x is None:
            u = own_integrals(problem, views)
        else:
            u = backend.to_host(operator[local.views[views]].project(x))
            u += 0 if problem.outside is None else problem.outside[views]
        exponent = (spectrum.hardened(u) if spectrum else u) - shortfall
        direct, background = (
            scan.blank(views) * np.exp(-exponent.clip(0)),
            scan.background_at(views),
        )
        mean = direct if background is None else direct + background
        gain = doubt * direct / (doubt * direct**2 + mean + scan.sigma**2 + 1e-9)
        exponent -= np.log((1 + gain * np.nan_to_num(scan.counts[views] - mean)).clip(DARKEST))
        return (spectrum.linearised(exponent) if spectrum else exponent) - u

    def in_runs(views: np.ndarray) -> np.ndarray:
        runs = workers.runs(len(views), scan.counts[0].size, RUN_RAYS)
        return np.concatenate([change(views[run]) for run in runs], dtype=np.float32)

    origin = [axis[side.start] for axis, side in zip(grid.coordinates(), box, strict=True)]
    part = Grid(image[box].shape, grid.voxel_size, origin)
    changes = backend.to_host(from_columns(fbp_of(problem, part, in_runs), backend))
    reach = round(SKIRT * dense.excess.grid.voxel_size[2] / grid.voxel_size[2])
    is_metal = image[box] > METAL * dense.level
    for z, (own, added) in enumerate(zip(image[box], changes, strict=True)):
        # The prior may have erased a piece's thin cap, whose rays all graze it.
        is_cap = is_metal[max(z - 1, 0) : z + 2].any(axis=0)
        own += metal_share(own + is_cap * added.clip(0), dense.level, reach) * added


def _box(excess: Volume, grid: Grid) -> tuple[slice, ...]:
    """The voxels of `grid` within a coarse voxel of the box around the metal; empty if none."""
    coarse, sides = excess.grid, []
    for axis, places in enumerate(np.nonzero(excess.data[:])):
        if not places.size:
            return ()
        margin = coarse.voxel_size[axis] + grid.voxel_size[axis]
        ends = coarse.coordinates()[axis][[places.min(), places.max()]] + (-margin, margin)
        sides.append(slice(*np.searchsorted(grid.coordinates()[axis], ends).tolist()))
    return tuple(sides) if all(side.start < side.stop for side in sides) else ()
