"""What true line integrals obey, and the sizes of some errors that this reveals.

Their n-th moment has no harmonic of the direction above n (Helgason and Ludwig), which tells the
errors of an object that is not round. And in their image, each region of air or of one material
is level, which tells those of a round one too. Both give equations that are linear in the sizes,
and one robust regression weighs each set by what it leaves unexplained.
"""

import math
from itertools import compress, product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import HermiteE

from ..analytic import filtered_backprojection
from ..analytic.filters import EDGE_COLUMNS
from ..backend import CpuBackend
from ..geometry import Geometry
from ..tuning.dense_matter import typical_level

MOMENTS, DIRECTIONS = 3, 24
MASS_ERROR = 1e-3  # of the mass: what sampling and the beam's drift change it by
BLUR, MARGIN, TILE = 1.0, 2, 6  # cells: against noise; from an edge; that are averaged
EDGE, LEAST_EDGE = 3.0, 0.01  # times the median gradient; of the attenuation, per cell
UNEVEN = 0.002  # of the typical attenuation: what even matter may truly vary by
LEAST_TILES = 8  # in a region
INDEPENDENT = 4.0  # equations of a set, since what misleads one misleads its neighbours
CUT = 0.02  # of the largest line integral: more at the detector's edge cuts the object off
MISJUDGED = 0.1  # of the shading from matter beyond the detector
REWEIGHTINGS = 8


class Equations(NamedTuple):
    """layers[0] + Σ_k θ_k layers[1 + k] = 0, but for any multiples of the rows of `free`.

    Both have a column for each equation. `errors` are the least that those have, and `sets` numbers
    the equations that share a further, unknown error.
    """

    layers: np.ndarray
    free: np.ndarray
    errors: np.ndarray
    sets: np.ndarray


def equations_of(layers: np.ndarray, geometry: Geometry) -> list[Equations]:
    """The equations in θ, from the line integrals of a plane and their derivatives by θ, (1 + k,
    views, columns)."""
    found = _of_moments(layers, geometry), _of_levels(layers, geometry)
    return [each for each in found if each is not None]


def regress(
    planes: list[list[Equations]], start: np.ndarray, prior: np.ndarray, costs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The best θ ≥ 0, and the inverse of its covariance, from equations that were made at `start`.

    `prior` is the inverse covariance of θ about zero. A size stays zero unless it lowers χ² by its
    share of the `costs`. Planes of one object share their faults, so several are no surer than one.
    """
    everything = [each for plane in planes for each in plane]
    sizes, normal = start, np.zeros((len(start),) * 2)
    # At first each is judged by its own best θ. The noisier could else impose its θ on the other.
    alone = [
        _rest(e.layers[:1], np.vstack([e.free, e.layers[1:]]), 1 / e.errors) for e in everything
    ]
    variances = [
        _variances(each, rest[0] ** 2) for each, rest in zip(everything, alone, strict=True)
    ]
    for _ in range(REWEIGHTINGS if everything else 0):
        rests, products = [], np.zeros((1 + len(start),) * 2)
        for (layers, free, _, sets), variance in zip(everything, variances, strict=True):
            root = np.sqrt(INDEPENDENT / len(planes) / np.bincount(sets)[sets] / variance)
            rests.append(_rest(layers, free, root))
            products += (rests[-1] * root**2) @ rests[-1].T
        normal = products[1:, 1:]
        sizes = _least_from_zero_up(normal + prior, normal @ start - products[0, 1:], costs)
        squares = [(rest[0] + (sizes - start) @ rest[1:]) ** 2 for rest in rests]
        variances = list(map(_variances, everything, squares))
    return sizes, normal + prior


def _rest(layers: np.ndarray, free: np.ndarray, root: np.ndarray) -> np.ndarray:
    """What least squares leaves of each layer, with the square `root` of the weights."""
    free = free / np.abs(free).max(axis=1, keepdims=True).clip(1e-30)
    return layers - np.linalg.lstsq((free * root).T, (layers * root).T)[0].T @ free


def _variances(equations: Equations, squares: np.ndarray) -> np.ndarray:
    """Cauchy's weights, at the scale of each set's own residuals."""
    sets = equations.sets
    usual = np.array([np.median(squares[sets == each]) for each in range(sets.max() + 1)])
    return equations.errors**2 + 2 * usual[sets] + squares / 2


def _least_from_zero_up(normal: np.ndarray, rhs: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The θ ≥ 0 with the least θ N θ / 2 - θ · rhs, by trying each choice of zeros."""
    trials, units = [], np.sqrt(np.diag(normal)).clip(1e-30)
    normal, rhs = normal / np.outer(units, units), rhs / units
    for chosen in product((False, True), repeat=len(rhs)):
        sizes, some = np.zeros(len(rhs)), list(compress(range(len(rhs)), chosen))
        sizes[some] = np.linalg.lstsq(normal[np.ix_(some, some)], rhs[some], rcond=1e-6)[0]
        trials += [sizes] if (sizes >= 0).all() else []
    return max(trials, key=lambda sizes: sizes @ rhs - costs @ (sizes > 0)) / units


def _of_moments(layers: np.ndarray, geometry: Geometry) -> Equations | None:
    """∫ u Hₙ(s) ds in some sectors of the directions, with Hermite's polynomials Hₙ."""
    angles, fan = np.radians(geometry.unwrapped_angles), geometry.fan_angles()
    period = 2 * np.pi if geometry.is_full_turn else None
    low, high = (angles[0], angles[-1]) if period else (angles[0] + fan[-1], angles[-1] + fan[0])
    if high - low < 0.75 * np.pi:
        return None
    directions = np.linspace(low, high, DIRECTIONS * -(-len(angles) // DIRECTIONS))
    widths = np.diff(geometry.axis_distances(np.arange(geometry.columns + 1) - 0.5))
    rays = np.concatenate([layers, _beyond_edges(layers[0])[None]])[:, geometry.view_order] * widths
    parallel = np.empty((len(rays), len(directions), geometry.columns))
    for layer, column in np.ndindex(len(rays), geometry.columns):
        parallel[layer, :, column] = np.interp(
            directions - fan[column], angles, rays[layer, :, column], period=period
        )
    parallel = parallel.reshape(len(rays), DIRECTIONS, -1, geometry.columns).mean(axis=2)
    directions = directions.reshape(DIRECTIONS, -1).mean(axis=1)
    places, profile = geometry.axis_distances(), parallel[0].mean(axis=0).clip(0)
    if not profile.any():
        return None
    places = places / np.sqrt(np.average(places**2, weights=profile))
    sets, moments, errors, free = np.repeat(range(MOMENTS), DIRECTIONS), [], [], []
    for order in range(MOMENTS):
        basis = HermiteE.basis(order)(places) / math.sqrt(math.factorial(order))
        moments.append(parallel[:-1] @ basis)
        errors.append(MASS_ERROR * profile.sum() + parallel[-1] @ np.abs(basis))
        waves = [wave(n * directions) for n in range(order + 1) for wave in (np.cos, np.sin)]
        free += [np.tile(wave, MOMENTS) * (sets == order) for wave in waves]
    return Equations(np.hstack(moments), np.array(free), np.hstack(errors), sets)


def _beyond_edges(integrals: np.ndarray) -> np.ndarray:
    """In the outer columns, the sum of what the detector misses, if that falls as it does there."""
    missed = np.zeros_like(integrals)
    for edge, inner in ((0, MARGIN), (-1, -1 - MARGIN)):
        height = integrals[:, edge].clip(0)
        fall = (integrals[:, inner] - height) / MARGIN
        missed[:, edge] = height**2 / np.maximum(2 * fall, height * 4 / integrals.shape[1] + 1e-9)
    return missed


def _of_levels(layers: np.ndarray, geometry: Geometry) -> Equations | None:
    """The image's means in tiles, within each connected region that has no edge."""
    from scipy import ndimage

    grid, backend = geometry.default_grid(), CpuBackend(1)
    images = np.array(
        [
            filtered_backprojection(rays.__getitem__, geometry, grid, backend)[..., 0]
            for rays in np.concatenate([layers, _cut_off(layers[0])])[:, :, None].astype(np.float32)
        ],
        float,
    )
    images = ndimage.gaussian_filter(images, (0, BLUR, BLUR))
    inside = grid.radii() < geometry.field_radius - MARGIN * grid.voxel_size[2]
    level = typical_level(images[0][inside])
    if not (body := inside & (images[0] > level / 2)).any():
        return None
    # A change of scale leaves the image as even as it was.
    images[1:] -= images[0] * (images[1:, body].mean(1) / images[0, body].mean())[:, None, None]
    steepness = np.hypot(*np.gradient(images[0]))
    even = steepness < max(EDGE * np.median(steepness[body]), LEAST_EDGE * level)
    regions = ndimage.label(ndimage.binary_erosion(even, iterations=MARGIN) & inside)[0]
    y, x = np.nonzero(regions)
    tiles, tile, counts = np.unique(
        [regions[y, x], y // TILE, x // TILE], axis=1, return_inverse=True, return_counts=True
    )
    means = np.array([np.bincount(tile.ravel(), image[y, x]) for image in images]) / counts
    used = counts > TILE**2 / 4
    used &= np.bincount(tiles[0], used)[tiles[0]] >= LEAST_TILES
    if not used.any():
        return None
    sets = np.unique(tiles[0, used], return_inverse=True)[1]
    free = np.vstack([means[len(layers) :, used], sets == np.arange(sets.max() + 1)[:, None]])
    # Those rows only resemble the error, so its size also says how much of it may be left.
    beyond = np.std(means[len(layers), used]) if len(means) > len(layers) else 0.0
    errors = np.full(len(sets), np.hypot(UNEVEN * level, MISJUDGED * beyond))
    return Equations(means[: len(layers), used], free, errors, sets)


def _cut_off(integrals: np.ndarray) -> np.ndarray:
    """Rows (n, views, columns) whose FBP is like the error from matter beyond the detector.

    FBP continues a row by a fade. If the matter ends sooner or later than that, the filtered row
    changes much as if its outer values were others, by an amount that follows their size.
    """
    heights = integrals[:, [0, -1]].clip(0)
    if heights.max() < CUT * integrals.max():
        return np.zeros((0, *integrals.shape))
    places = np.arange(integrals.shape[1])
    outer = np.array([places < EDGE_COLUMNS, places[::-1] < EDGE_COLUMNS], float)
    return np.array([heights**power @ outer for power in (1, 2)])
