"""A coarse, smooth and nearly unbiased first look at the object.

Readings are added up before the logarithm until each sum stands clear of its noise, so zero and
negative readings need no clipping. The result starts the solver and sets its parameters.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..backend import Backend, CpuBackend, workers
from ..compat.finder import keep_moved_names
from ..distributed import Communicator, LocalScan
from ..distributed.volumes import shared_adjoint
from ..errors import InputError
from ..geometry import Geometry
from ..grid import Grid
from ..model import excess_of, noise_kept
from ..projector import Bounds, Operator, Region, make_operator
from ..renaming import formerly
from ..volume import Volume
from .bounds import LEAST_COVERAGE, find_bounds
from .hull import find_hull
from .merged_rays import COLUMNS, LEAST_INTEGRAL, RUN_VALUES, MergedRays, Merging, merged_sums
from .plate import find_plate

keep_moved_names(__name__)

CLASSES = 64  # of the rays' mean readings
BODY_SHARE = 1 / 4  # of the typical attenuation: less is noise in the air
CUT_OFF = 0.05  # of the largest line integral: more at the detector's edge means a wider object
LEAST_CUT_OFF = 0.02  # a line integral that an error of the flat could make as well
PEAK_PERCENTILE = 99
REACH = 4  # slices of the pilot, of the blurs that are made of it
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
    excess: float = 1.0  # the measured variance over the model's, which a local λ allows for

    def information(self, variance: float, power: float) -> float:
        """A power mean of ȳ² / (ȳ + σ²) over the rays through the object."""
        information = self.readings**2 / (self.readings + variance)
        return float(self.shares @ information**power) ** (1 / power)

    def near(self, grid: Grid) -> "Pilot":
        """The pilot with only the slices of its image and its weights that bear on a grid."""
        own = self.image.grid
        reach = grid.voxel_size[0] + REACH * own.voxel_size[0]
        kept = own.slices_within(*grid.coordinates()[0][[0, -1]] + (-reach, reach))
        image = Volume(self.image.data[kept], own.slab(kept.start, kept.stop))
        weights = self.weights and self.weights._replace(mean=self.weights.mean[kept])
        return replace(self, image=image, weights=weights)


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
    merging = Merging.of(local.geometry, most=min(COLUMNS, local.most_columns))
    geometry, sums = merged_sums(local, merging)
    if not sums[2].any():
        raise InputError("the scan has no usable reading", "check the flats, darks and the data")
    scan, comm = local.scan, local.comm
    spectrum = scan.spectrum and scan.spectrum.window(merging.columns)
    rays = MergedRays.of(sums, scan.sigma**2, spectrum, allow_negative, comm)
    object_radius = radius_of_object(rays.at_edge(geometry), rays.thicknesses(), geometry)
    region = pilot_region(geometry, object_radius)
    if geometry.is_orbit:
        bounds = find_bounds(rays.deviations(), geometry, region, backend, comm)
    else:
        bounds, object_radius = comm.broadcast(
            _off_orbit(rays, geometry, object_radius, allow_negative)
        )
        region = Region.around(region.wanted, geometry, object_radius, bounds)
    image = rays.image(geometry, region, backend, allow_negative, comm)
    attenuation = typical_attenuation(seen_voxels(image, region, geometry), geometry)
    readings, shares = brightness_classes(rays.means, rays.weights)
    number, means, variance = rays.number, rays.means, scan.sigma**2
    usable = float(number.mean(dtype=np.float64) / number.max())
    work = math.prod(geometry.shape) / math.prod(local.geometry.shape)
    low, high = np.clip(bounds.z, *local.geometry.z_range(0.0)).tolist()
    pilot = Pilot(
        Volume(image, region.grid),
        object_radius,
        high - low,
        attenuation,
        readings,
        shares,
        usable,
        work,
        bounds,
        excess=math.sqrt(excess_of(scan.model)[1:].prod()) * noise_kept(scan.model),
    )
    if not most_weight:
        return pilot
    means = (means * means / (means + variance)).clip(max=most_weight(pilot))
    means *= number.ravel() / number.max()
    operator = make_operator(geometry, region.grid, backend)
    return replace(pilot, weights=_ray_weights(means.reshape(geometry.shape), operator, local.comm))


def _off_orbit(
    rays: MergedRays, geometry: Geometry, radius: float, is_signed: bool
) -> tuple[Bounds, float]:
    """The bounds and the object's radius. They are found on the host, so that devices agree."""
    host, region = CpuBackend(workers.allowed()), pilot_region(geometry, radius)
    operator = make_operator(geometry, region.grid, host, radius=region.radius)
    hull = find_hull(rays.deviations(), operator)
    if radius and not (geometry.is_level or is_signed):
        region = Region.around(region.wanted, geometry, radius, hull)
        if plate := find_plate(rays.integrals, geometry, region, host):
            return plate, plate.radius
    return hull, radius


def brightness_classes(means: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `readings` and `shares` of a pilot: a weighted histogram of the means' logarithms."""
    ends = math.log(means.min()), math.log(means.max())

    def count(run: slice) -> np.ndarray:
        logs = np.log(means[run], dtype=float).clip(*ends)
        return np.histogram(logs, CLASSES, ends, weights=weights[run].astype(float))[0]

    counts = list(workers.in_order(count, workers.runs(means.size, 4, RUN_VALUES)))
    shares, edges = np.sum(counts, axis=0), np.histogram_bin_edges([], CLASSES, ends)
    return np.exp((edges[1:] + edges[:-1]) / 2), shares / shares.sum()


def _ray_weights(information: np.ndarray, operator: Operator, comm: Communicator) -> RayWeights:
    density = operator.path_density
    coverage = shared_adjoint(operator, np.ones_like(information), comm)
    coverage[coverage < LEAST_COVERAGE * density] = np.nan
    mean = shared_adjoint(operator, information, comm) / coverage
    return RayWeights(mean, density * operator.grid.voxel_size[2])


def typical_attenuation(image: np.ndarray, geometry: Geometry) -> float:
    """Σ x² / Σ x over the voxels that stand out from the noise in the air."""
    level = 0.0
    for _ in range(3):
        body = image[image > level * BODY_SHARE].astype(np.float64)
        level = float((body**2).sum() / body.sum()) if body.size else 0.0
    return level or 1 / (2 * geometry.field_radius)


def seen_voxels(image: np.ndarray, region: Region, geometry: Geometry) -> np.ndarray:
    """The sizes of the values of an image (z, y, x) within the field of view."""
    slices = region.grid.slices_within(*geometry.z_range(0.0))
    return np.abs(image[slices][:, region.grid.radii() <= geometry.field_radius])


def pilot_region(merged: Geometry, object_radius: float) -> Region:
    """The pilot's voxels, of one merged pixel each, out to a radius in mm."""
    pixel = merged.column_pitch / merged.magnification
    voxel = merged.row_pitch / merged.magnification, pixel, pixel
    return Region.around(Grid(merged.default_grid().shape, voxel), merged, object_radius)


def radius_of_object(at_edge: float, thicknesses: np.ndarray, geometry: Geometry) -> float:
    """The radius of a disc that would be cut off by the detector as badly, with a margin."""
    ratio = float(at_edge / max(np.percentile(thicknesses, PEAK_PERCENTILE), LEAST_INTEGRAL))
    if ratio < CUT_OFF or at_edge < LEAST_CUT_OFF:
        return 0.0
    return geometry.field_radius * min(
        WIDEST_OBJECT, RADIUS_MARGIN / math.sqrt(1 - min(ratio, 0.99) ** 2)
    )
