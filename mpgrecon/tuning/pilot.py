"""A coarse, smooth and nearly unbiased first look at the object.

Readings are added up before the logarithm until each sum stands clear of its noise, so zero and
negative readings need no clipping. The result starts the solver and sets its parameters.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..analytic import filtered_backprojection
from ..analytic.line_integrals import fill_gaps
from ..backend import Array, Backend
from ..distributed.local_scan import LocalScan
from ..errors import InputError
from ..geometry import Geometry
from ..grid import Grid
from ..projector import Bounds, Projector, Region, from_columns
from ..renaming import formerly
from ..volume import Volume
from .bounds import find_bounds

COLUMNS = 256  # at most, after merging
# Too few to merge: columns before it, and rows and views of a voxel after it.
LEAST_COLUMNS, LEAST_ROWS, LEAST_VIEWS = 64, 4, 120
WIDTHS = (4.0, 2.0, 1.0, 0.5, 0.0)  # of the Gaussians tried, in merged pixels
TRUNCATE = 2.5  # widths, at which a Gaussian ends
WANTED_SNR = 12.0  # the logarithm's bias is then a third of a percent
CLASSES = 64  # of the rays' mean readings
LEAST_INTEGRAL, LEAST_MEAN = 1e-6, 1e-3  # keep the weight of air, and logarithms, finite
BODY_SHARE = 1 / 4  # of the typical attenuation: less is noise in the air
CUT_OFF = 0.05  # of the largest line integral: more at the detector's edge means a wider object
LEAST_CUT_OFF = 0.02  # a line integral that an error of the flat could make as well
EDGE_BOX, PEAK_PERCENTILE = (9, 3, 1), 99  # views and rows averaged at the edge, against noise
LEAST_COVERAGE = 1e-3  # of the axis's: a voxel that fewer rays meet counts as unseen
RADIUS_MARGIN, WIDEST_OBJECT = 1.15, 2.0  # over the disc's radius; in radii of the field


class RayWeights(NamedTuple):
    """What the rays say of each voxel of the pilot."""

    mean: (
        np.ndarray
    )  # of the capped w = ȳ² / (ȳ + σ²) over its rays, as Aᵀw / Aᵀ1; NaN if it has none
    squared_lengths: float  # Σ_i a_ij² over the merged rays, on the axis


@dataclass(frozen=True, eq=False)
class Pilot:
    """The first image, and what the solver's settings need of the scan. Lengths are in mm."""

    image: Volume
    object_radius: float  # zero when the object lies within the field of view
    height: float  # of the scan, on the axis
    attenuation: float  # typical of the object: Σ x² / Σ x
    # The object's rays in classes of brightness: the mean reading of each, and its share of
    # all the attenuation that rays meet. Air has no share.
    readings: np.ndarray
    shares: np.ndarray
    usable: float  # the share of the readings that are not NaN
    work: float  # the size of each of its backprojections, relative to one of the whole scan
    bounds: Bounds = field(default_factory=Bounds)
    weights: RayWeights | None = None  # only for a local λ

    def information(self, variance: float, power: float) -> float:
        """A power mean of ȳ² / (ȳ + σ²) over the rays through the object."""
        information = self.readings**2 / (self.readings + variance)
        return float(self.shares @ information**power) ** (1 / power)


@formerly(share="local")
def make_pilot(
    local: LocalScan,
    backend: Backend,
    allow_negative: bool = False,
    most_weight: Callable[[Pilot], float] | None = None,
) -> Pilot:
    """The pilot of a whole scan. Every rank takes part, and each gets the same one.

    With `most_weight`, which gives the cap on a ray's weight, it has `weights`. They take two more
    coarse backprojections.
    """
    geometry, (photons, blank, number, *scattered) = _merged(local)
    if not number.any():
        raise InputError("the scan has no usable reading; check the flats, darks and the data")
    variance, spectrum = local.scan.sigma**2, local.scan.spectrum
    background = scattered[0] if scattered else 0.0
    photons -= background
    noise = number * variance + background
    measured = fill_gaps(-np.log(smoothed_transmission(photons, blank, noise)))
    integrals = spectrum.linearised(measured) if spectrum else measured
    object_radius = _object_radius(integrals, geometry)

    region = pilot_region(geometry, object_radius)
    columns = filtered_backprojection(
        lambda views: integrals[views],
        geometry,
        region.grid,
        backend,
        window="cosine",
        radius=region.radius,
    )
    image = backend.to_host(from_columns(columns, backend))
    image = image if allow_negative else image.clip(0)

    seen = image[_seen_slices(region.grid, geometry)][
        :, region.grid.radii() <= geometry.field_radius
    ]
    attenuation = _typical(np.abs(seen)) or 1 / (2 * geometry.field_radius)
    thickness = np.abs(integrals) if allow_negative else integrals
    weights = (thickness.clip(LEAST_INTEGRAL) * number).ravel()
    means = blank / number.clip(1) * np.exp(-measured)
    if spectrum or scattered:
        slopes = spectrum.slope(measured) if spectrum else 1.0
        means = _plain_means(means, slopes, background / number.clip(1), variance)
    means = means.ravel().clip(LEAST_MEAN)
    shares, edges = np.histogram(np.log(means, dtype=float), CLASSES, weights=weights.astype(float))
    usable = float(number.mean(dtype=np.float64) / number.max())
    readings = np.exp((edges[1:] + edges[:-1]) / 2)
    work = math.prod(geometry.shape) / math.prod(local.geometry.shape)
    first, (low, high) = Volume(image, region.grid), local.geometry.z_range(0.0)
    deviations = (blank - photons) / np.sqrt(np.where(number, blank + noise, np.nan))
    bounds = find_bounds(deviations, geometry, region, backend)
    shares /= shares.sum()
    pilot = Pilot(
        first, object_radius, high - low, attenuation, readings, shares, usable, work, bounds
    )
    if not most_weight:
        return pilot
    means = (means * means / (means + variance)).clip(max=most_weight(pilot))
    means *= number.ravel() / number.max()
    operator = Projector(geometry, region.grid, backend=backend)
    return replace(pilot, weights=_ray_weights(means.reshape(geometry.shape), operator))


def _plain_means(direct: np.ndarray, slopes: Array, background: Array, variance: float) -> Array:
    """The mean readings that tell as much with no spectrum or background: (y f′)² / (ȳ + σ²)."""
    half = (direct * slopes) ** 2 / (direct + background + variance).clip(LEAST_MEAN) / 2
    return half + np.sqrt(half * (half + 2 * variance))


def _ray_weights(information: np.ndarray, operator: Projector) -> RayWeights:
    to_host, density = operator.backend.to_host, operator.path_density
    coverage = to_host(operator.adjoint(np.ones_like(information)))
    coverage[coverage < LEAST_COVERAGE * density] = np.nan
    mean = to_host(operator.adjoint(information)) / coverage
    return RayWeights(mean, density * operator.grid.voxel_size[2])


def _typical(image: np.ndarray) -> float:
    """Σ x² / Σ x over the voxels that stand out from the noise in the air."""
    level = 0.0
    for _ in range(3):
        body = image[image > level * BODY_SHARE].astype(np.float64)
        level = float((body**2).sum() / body.sum()) if body.size else 0.0
    return level


def _seen_slices(grid: Grid, geometry: Geometry) -> slice:
    return grid.slices_within(*geometry.z_range(0.0))


class Merging(NamedTuple):
    """The pilot's boxes of rays: the first row and column of each, and its number of views."""

    rows: range
    columns: range
    views: int
    geometry: Geometry

    @classmethod
    def of(cls, whole: Geometry) -> "Merging":
        """Boxes that are about square on the detector, with the geometry of their centres."""
        step = max(2, math.ceil(whole.columns / COLUMNS)) if whole.columns >= LEAST_COLUMNS else 1
        square = round(step * whole.column_pitch / whole.row_pitch)
        tall = min(max(square, 1), max(1, whole.rows // LEAST_ROWS))
        wide = int(np.clip(whole.views_per_voxel // LEAST_VIEWS, 1, step))
        if (np.abs(np.diff(whole.axis_shifts[whole.view_order], axis=0)) > (step, tall)).any():
            wide = 1  # views that jump by more than a box would blur each other
        rows, columns = (
            range(size % box // 2, size - box + 1, box)
            for size, box in ((whole.rows, tall), (whole.columns, step))
        )
        center = float(np.clip(whole.center_column, columns.start - 0.5, columns[-1] + step - 0.5))
        geometry = whole.replaced(center_column=center).merged_views(wide)
        return cls(rows, columns, wide, geometry.window(rows, columns))


def pilot_region(merged: Geometry, object_radius: float) -> Region:
    """The pilot's voxels, of one merged pixel each, out to a radius in mm."""
    pixel = merged.column_pitch / merged.magnification
    voxel = merged.row_pitch / merged.magnification, pixel, pixel
    return Region.around(Grid(merged.default_grid().shape, voxel), merged, object_radius)


def _merged(local: LocalScan) -> tuple[Geometry, np.ndarray]:
    """Sums of the readings, their I0, their number and any background, over small boxes of rays."""
    scan, (rows, columns, wide, geometry) = local.scan, Merging.of(local.geometry)
    tall, step = rows.step, columns.step

    def boxes(frame: Array) -> Array:
        frame = sum(frame[rows.start + k :: tall][: len(rows)] for k in range(tall))
        return sum(frame[:, columns.start + k :: step][:, : len(columns)] for k in range(step))

    known = [scan.I0] if scan.background is None else [scan.I0, scan.background]
    stacks = [np.broadcast_to(frames, scan.counts.shape) for frames in known]
    has_background = max(local.comm.allgather(len(known))) > 1  # some ranks' views may have none
    sums = np.zeros((3 + has_background, *geometry.shape), np.float32)
    places = local.orbit_positions()
    for counts, place, blank, *background in zip(scan.counts, places, *stacks, strict=True):
        usable = np.isfinite(counts)
        layers = counts, blank, usable.astype(np.float32), *background
        for total, layer in zip(sums[:, place // wide], layers, strict=False):
            total += boxes(layer if usable.all() else np.where(usable, layer, 0))
    return geometry, local.comm.allreduce_sum(sums)


def smoothed_transmission(
    photons: np.ndarray, blank: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """Photons over I0, each smoothed as little as its signal-to-noise ratio allows."""
    from scipy.ndimage import gaussian_filter

    estimate = None
    for width in WIDTHS:
        widths = [width if side > 2 * width else 0 for side in photons.shape]
        mean, open_beam, noise = (
            gaussian_filter(sums, widths, mode="nearest", truncate=TRUNCATE)
            for sums in (photons, blank, variance)
        )
        averaged = math.prod(max(1.0, 2 * math.sqrt(math.pi) * w) for w in widths)
        open_beam[open_beam == 0] = np.nan
        least = np.sqrt((noise + 1) / averaged)
        sharper = np.maximum(mean, least) / open_beam
        if estimate is None:
            estimate = sharper
            continue
        # Judged by the smoother estimate, so that the choice does not follow the noise.
        expected = estimate * open_beam
        trust = (expected**2 * averaged / (expected + noise) / WANTED_SNR**2).clip(0, 1)
        estimate += np.nan_to_num(trust * (sharper - estimate))
    assert estimate is not None
    # Beside a reading of ten million times its neighbours', the blend can round to zero.
    return np.where(estimate > 0, estimate, np.nan)


def _object_radius(integrals: np.ndarray, geometry: Geometry) -> float:
    """The radius of a disc that would be cut off by the detector as badly, with a margin."""
    from scipy.ndimage import uniform_filter

    low, high = geometry.side_radii
    edges = ([0] if low > high else [-1]) if geometry.is_half_beam else [0, -1]
    at_edge = uniform_filter(integrals[:, :, edges], EDGE_BOX, mode="nearest").max()
    ratio = float(
        at_edge / max(np.percentile(integrals[:, :, ::4], PEAK_PERCENTILE), LEAST_INTEGRAL)
    )
    if ratio < CUT_OFF or at_edge < LEAST_CUT_OFF:
        return 0.0
    return geometry.field_radius * min(
        WIDEST_OBJECT, RADIUS_MARGIN / math.sqrt(1 - min(ratio, 0.99) ** 2)
    )
