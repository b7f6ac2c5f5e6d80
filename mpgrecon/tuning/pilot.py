"""A coarse, smooth and nearly unbiased first look at the object.

Readings are added up before the logarithm until each sum stands clear of its noise, so zero and
negative readings need no clipping. The result starts the solver and sets its parameters.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..analytic import filtered_backprojection
from ..analytic.fbp import Share
from ..analytic.line_integrals import fill_gaps
from ..backend import Array, Backend, workers
from ..distributed import Communicator, LocalScan
from ..distributed.volumes import shared_adjoint
from ..errors import InputError
from ..geometry import Geometry
from ..grid import Grid
from ..projector import Bounds, Operator, Region, from_columns, make_operator
from ..renaming import formerly
from ..volume import Volume
from .bounds import find_bounds

COLUMNS = 256  # at most, after merging
RUN_VALUES = 1 << 19  # readings that a thread takes at a time
# Too few to merge: columns before it, and rows and views of a voxel after it.
LEAST_COLUMNS, LEAST_ROWS, LEAST_VIEWS = 64, 4, 120
WIDTHS = (4.0, 2.0, 1.0, 0.5, 0.0)  # of the Gaussians tried, in merged pixels
SMOOTHED_VIEWS = 32  # at a time, or more if they are small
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
        raise InputError("the scan has no usable reading", "check the flats, darks and the data")
    variance, spectrum = local.scan.sigma**2, local.scan.spectrum
    background = scattered[0] if scattered else 0.0
    photons -= background
    noise = number * variance + background
    measured = fill_gaps(-np.log(_smoothed(photons, blank, noise, local.comm)))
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
        share=Share(local.comm, np.arange(geometry.views)[local.comm.part(geometry.views)]),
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
    shares, edges = _classes(means, weights)
    usable = float(number.mean(dtype=np.float64) / number.max())
    readings = np.exp((edges[1:] + edges[:-1]) / 2)
    work = math.prod(geometry.shape) / math.prod(local.geometry.shape)
    first, (low, high) = Volume(image, region.grid), local.geometry.z_range(0.0)
    deviations = (blank - photons) / np.sqrt(np.where(number, blank + noise, np.nan))
    bounds = find_bounds(deviations, geometry, region, backend, local.comm)
    shares /= shares.sum()
    pilot = Pilot(
        first, object_radius, high - low, attenuation, readings, shares, usable, work, bounds
    )
    if not most_weight:
        return pilot
    means = (means * means / (means + variance)).clip(max=most_weight(pilot))
    means *= number.ravel() / number.max()
    operator = make_operator(geometry, region.grid, backend)
    return replace(pilot, weights=_ray_weights(means.reshape(geometry.shape), operator, local.comm))


def _classes(means: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The histogram of the means' logarithms, and its edges."""
    ends = math.log(means.min()), math.log(means.max())

    def count(run: slice) -> np.ndarray:
        logs = np.log(means[run], dtype=float).clip(*ends)
        return np.histogram(logs, CLASSES, ends, weights=weights[run].astype(float))[0]

    counts = list(workers.in_order(count, workers.runs(means.size, 4, RUN_VALUES)))
    return np.sum(counts, axis=0), np.histogram_bin_edges([], CLASSES, ends)


def _plain_means(direct: np.ndarray, slopes: Array, background: Array, variance: float) -> Array:
    """The mean readings that tell as much with no spectrum or background: (y f′)² / (ȳ + σ²)."""
    half = (direct * slopes) ** 2 / (direct + background + variance).clip(LEAST_MEAN) / 2
    return half + np.sqrt(half * (half + 2 * variance))


def _ray_weights(information: np.ndarray, operator: Operator, comm: Communicator) -> RayWeights:
    density = operator.path_density
    coverage = shared_adjoint(operator, np.ones_like(information), comm)
    coverage[coverage < LEAST_COVERAGE * density] = np.nan
    mean = shared_adjoint(operator, information, comm) / coverage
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
    # With no gap in a view, its number and a steady I0 need not be added up again.
    steady = [boxes(scan.I0[0]) if len(scan.I0) == 1 else None, tall * step]

    def add(run: slice) -> None:
        for view in np.flatnonzero((run.start <= places // wide) & (places // wide < run.stop)):
            counts, (blank, *background) = scan.counts[view], (stack[view] for stack in stacks)
            usable = np.isfinite(counts)
            layers, whole = (counts, blank, usable, *background), usable.all()
            ready = (None, *steady, None) if whole else (None,) * 4
            for total, layer, same in zip(
                sums[:, places[view] // wide], layers, ready, strict=False
            ):
                layer = layer if whole else np.where(usable, layer, np.float32(0))
                total += boxes(layer) if same is None else same

    workers.for_each(add, workers.runs(geometry.views, wide * scan.counts[0].size, RUN_VALUES))
    return geometry, local.comm.allreduce_sum(sums)


def smoothed_transmission(
    photons: np.ndarray, blank: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """Photons over I0, each smoothed as little as its signal-to-noise ratio allows."""
    return _smoothed(photons, blank, variance, Communicator())


def _smoothed(
    photons: np.ndarray, blank: np.ndarray, variance: np.ndarray, comm: Communicator
) -> np.ndarray:
    """The ranks and their threads share runs of views, each with the views that its blur reads."""
    result, reach = (
        np.zeros_like(photons, np.result_type(photons, blank, variance, np.float32), "C"),
        math.ceil(TRUNCATE * WIDTHS[0]),
    )

    def smooth(run: slice) -> None:
        wider = slice(max(run.start - reach, 0), run.stop + reach)
        own = slice(run.start - wider.start, run.stop - wider.start)
        result[run] = _blend(photons[wider], blank[wider], variance[wider], own, photons.shape)

    runs = workers.runs(len(photons), 1, max(SMOOTHED_VIEWS, RUN_VALUES // 4 // photons[0].size))
    workers.for_each(smooth, runs[comm.part(len(runs))])
    return comm.allreduce_sum(result)


def _blend(
    photons: np.ndarray, blank: np.ndarray, variance: np.ndarray, own: slice, whole: tuple[int, ...]
) -> np.ndarray:
    """The transmission in the views `own` of a part of a scan that has the shape `whole`."""
    from scipy.ndimage import gaussian_filter

    blur, estimate = partial(gaussian_filter, mode="nearest", truncate=TRUNCATE), None
    for width in WIDTHS:
        widths = [width if side > 2 * width else 0 for side in whole]
        mean, open_beam, noise = (
            blur(blur(sums, (widths[0], 0, 0))[own], (0, *widths[1:]))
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
