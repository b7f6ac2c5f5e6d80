"""All the figures of one image, from one projection of it and a few coarse backprojections."""

from typing import NamedTuple

import numpy as np

from ..analytic.rough import rough_image
from ..backend import Array, CpuBackend, workers
from ..distributed import LocalScan
from ..geometry import Geometry
from ..grid import Grid
from ..projector import Operator, make_operator
from ..resampling import Resampled
from ..tuning.dense_matter import METAL, typical_level
from ..tuning.pilot import pilot_region
from ..volume import Volume
from . import coverage, image, sinogram
from .comparison import ERRORS, Comparison, compare
from .sinogram import SLACK, share

BAND = 1.0, 6.0  # Gaussians' widths in coarse voxels. Finer is aliasing, and broader is the misfit
SLICES, POINTS = 5, 64  # that are searched for rings and cupping; whose directions are counted
FBP_BLUR = 4.0  # voxels, over which FBP and its projection spread an edge
GRAZED = 0.5  # a line integral of metal, from which on a ray counts as crossing it

# A number, or why there is none.
Figures = dict[str, float | str]


class Audit(NamedTuple):
    """The `figures` by name, the image's typical attenuation, and the backprojected residuals."""

    figures: Figures
    level: float = 0.0
    unexplained: Volume | None = None


def measure(
    local: LocalScan, operator: Operator, x: Array, measured: Geometry, is_fitted: bool = True
) -> Audit:
    """The audit's figures of the image x (y, x, z) on the device, against some readings.

    Every rank takes part.

    `measured` is the geometry of all the views that have readings, whichever are compared. FBP's
    image is not fitted to them: it may blur them, and its residuals backproject to nothing.
    """
    found, fine, geometry = compare(local, operator, x), operator.grid, local.geometry
    grid, field = pilot_region(found.halves[0][0], 0.0).grid, geometry.field_radius
    seen, inside = _seen_slices(geometry, grid), grid.radii() < field
    columns = operator.backend.to_host(x)
    coarse = _coarsened(columns, fine, grid)
    level = typical_level(coarse[seen][:, inside]) or 1 / field
    body = (np.abs(coarse[seen]) > image.BODY * level) & inside
    voxel = max(fine.voxel_size[1:]) * geometry.magnification / geometry.column_pitch
    figures = sinogram.figures(found, local.scan, voxel * (1 if is_fitted else FBP_BLUR))
    if not (is_fitted or figures["starved"]):  # the blur rounds off a shadow's peaks
        figures["darkest rays"] = max(figures["darkest rays"], 0.0)

    heights = grid.coordinates()[0][seen][_spread(body.sum(axis=(1, 2)), SLICES)]
    sharp, broad = ([each.slices_within(z, z).start for z in heights] for each in (fine, grid))
    reach = min(operator.radius, field)
    figures |= {
        "voxels": float(max(fine.shape[1:])),
        "rings": max(image.rings(columns[:, :, z], fine, reach, level) for z in sharp) / level,
        "cupping": float(np.median([image.cupping(coarse[z], inside, level) for z in broad]))
        / level,
        "metal": _through_metal(found, coarse, grid, level, operator),
        **_coverage(measured, grid, body.any(axis=0) if body.any() else inside),
    }
    if not is_fitted:
        return Audit({**figures, "unexplained": 0.0}, level)
    halves = [_backprojected(each, half.residuals, grid, operator) for each, half in found.halves]
    whole = (halves[0] + halves[1]) / 2
    figures["explicable"] = _explicable(found, whole, grid, operator)
    light = _clear_of_metal(coarse[seen], level)
    a, b = ((_in_band(each[seen]) * light)[:, inside] for each in halves)
    norm = level**2 * float(body.sum(axis=(1, 2)).max())
    figures |= _agreement(a, b, coarse[seen][:, inside], norm)
    # The prior hides the noise from the eye, but not from the error. Rings below it do no harm.
    figures["rings"] = share(figures["rings"] ** 2 - figures["coarse noise"] ** 2, 1)
    return Audit({**figures}, level, Volume(whole, grid))


def _clear_of_metal(coarse: np.ndarray, level: float) -> np.ndarray | bool:
    """False in and beside metal. A tiny share of its value would outweigh all other errors."""
    from scipy.ndimage import maximum_filter

    metal = coarse > METAL * level
    return not metal.any() or ~maximum_filter(metal, (3, *[2 * round(BAND[1]) + 1] * 2))


def _agreement(a: np.ndarray, b: np.ndarray, held: np.ndarray, norm: float) -> dict[str, float]:
    """The unexplained image's figures, from the two halves' backprojected residuals and the image,
    each (slices, voxels).

    `unexplained` is √(Σ a b / norm) in the worst slice, so that a flaw in a few of them counts.
    `negative` is the share of what they take from the image that would take it below zero.
    """
    products, noise = a * b, ((a - b) ** 2).sum(axis=1) / 4
    chance = ERRORS * np.sqrt(4 * np.pi * BAND[0] ** 2 / a.shape[1])
    below = ((a + held) * (b + held))[a + b + 2 * held < 0]
    return {
        "unexplained": share((products.sum(axis=1) - (SLACK + chance) * noise).max(), norm),
        "coarse noise": share(noise.max(), norm),
        "negative": share(below.sum(), products[a + b < 0].sum()) ** 2,
    }


def _coarsened(columns: np.ndarray, fine: Grid, coarse: Grid) -> np.ndarray:
    """An image (y, x, z) as (z, y, x) on a coarse grid, made a line at a time to avoid a copy."""
    old, new = (
        Grid(*(np.roll(each, -1).tolist() for each in (grid.shape, grid.voxel_size, grid.start)))
        for grid in (fine, coarse)
    )
    lines = Resampled(columns, old, new)
    return np.stack(list(workers.in_order(lambda y: lines[y].T, range(new.shape[0]))), axis=1)


def _seen_slices(geometry: Geometry, grid: Grid) -> slice:
    """The slices that are measured from all sides, without the ends of a helix."""
    low, high = geometry.z_range(0.0)
    if geometry.is_helical:
        margin = min(geometry.rows * geometry.row_pitch / geometry.magnification, (high - low) / 2)
        low, high = low + margin, high - margin
    return grid.slices_within(low, high)


def _spread(weights: np.ndarray, most: int) -> np.ndarray:
    """Indices that split some weights evenly."""
    sums = np.cumsum(weights, dtype=float)
    return np.unique(np.searchsorted(sums, sums[-1] * (np.arange(most) + 0.5) / most))


def _coverage(geometry: Geometry, grid: Grid, body: np.ndarray) -> dict[str, float]:
    rows, columns = np.unravel_index(_spread(body.ravel(), POINTS), body.shape)
    _, y, x = grid.coordinates()
    points = geometry, y[rows], x[columns]
    return {"coverage": coverage.unseen(*points), "missing cone": coverage.missing_cone(*points)}


def _backprojected(
    geometry: Geometry, values: np.ndarray, grid: Grid, like: Operator
) -> np.ndarray:
    """Their image as (z, y, x). It is coarse, so the host makes it for any device."""
    image = rough_image(values, geometry, grid, _host(like), window="hann")
    return np.ascontiguousarray(image.transpose(2, 0, 1))


def _host(operator: Operator) -> CpuBackend:
    backend = operator.backend
    return backend if isinstance(backend, CpuBackend) else CpuBackend()


def _in_band(slices: np.ndarray) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    fine, broad = (gaussian_filter(slices, (0, width, width), truncate=2.5) for width in BAND)
    return fine - broad


def _through_metal(
    found: Comparison, coarse: np.ndarray, grid: Grid, level: float, like: Operator
) -> float:
    """The RMS error of the rays through metal, over the RMS line integral of all else on them.

    Where metal stops nearly all photons, its whole depth is in doubt, and counts as an error.
    """
    metal = np.where(coarse > METAL * level, coarse, np.float32(0))
    if not metal.any():
        return 0.0
    (geometry, even), (_, odd) = found.halves
    pairs = min(len(even.mean), len(odd.mean))
    depths = make_operator(geometry, grid, _host(like)).forward(metal)[:pairs]
    if not (crossed := depths > GRAZED).any():
        return 0.0
    a, b = (half.residuals[:pairs][crossed] for half in (even, odd))
    sure = np.mean(a * b) - (SLACK + ERRORS / np.sqrt(a.size)) * np.mean((a - b) ** 2) / 2
    hidden = np.mean(((1 - even.clarity[:pairs]) * depths)[crossed] ** 2)
    return share(max(sure, 0) + hidden, np.mean((even.integrals[:pairs] - depths)[crossed] ** 2))


def _explicable(found: Comparison, unexplained: np.ndarray, grid: Grid, like: Operator) -> float:
    """The share of the residuals, as both halves show them, that some other image would explain."""
    (geometry, even), (_, odd) = found.halves
    pairs = min(len(even.mean), len(odd.mean))
    explained = make_operator(geometry, grid, _host(like)).forward(unexplained)[:pairs]
    a, b = (half.residuals[:pairs] for half in (even, odd))
    return 1 - share(np.mean((a - explained) * (b - explained)), np.mean(a * b)) ** 2
