"""A coarse image of the whole object, against which a part of it is solved.

A ray's line integral is A x over the part, plus the coarse image's over the rest. The coarse image
lacks only fine detail, whose backprojection hardly reaches past that detail itself.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..audit.measure import Audit
from ..backend import Backend, workers
from ..distributed import LocalScan, local_views
from ..geometry import Geometry
from ..grid import Grid
from ..projector import Bounds, Region, make_operator
from ..projector.factory import USUAL_CALLS
from ..projector.orbit import ALIGNED
from ..projector.region import OVERLAP
from ..resampling import RUN_VOXELS, Resampled, diffuse
from ..scan import Scan
from ..settings import Settings
from ..solvers.rays import BLOCK_RAYS
from ..tuning.dense_matter import DenseMatter
from ..tuning.merged_rays import LEAST_MEAN, Merging, merged_sums
from ..tuning.pilot import Pilot
from ..volume import Volume

SMALL = 1 / 4  # of the field's voxels; a larger part would save too little to pay for an overview
LEAST_COLUMNS = 128  # of the coarse scan around a small part; fewer leave out more than detail
MOST_BINNING = 4
INTERPOLATION_BLUR = 1 / 8  # the share of a voxel that linear interpolation gives each neighbour
STRIPE_VOLUMES = 4  # of the part: the rest is projected so many voxels at a time


@dataclass(frozen=True)
class Overview:
    """What a part takes from the whole scan. `audit` is that of the coarse `image`.

    FBP needs no `pilot`, and of the image only its audit. Any `drafts` are rough images in the
    part's own voxels, which replace the coarse one where they lie. Their data may stay in files.
    """

    image: Volume
    audit: Audit
    pilot: Pilot | None
    dense: DenseMatter | None
    drafts: tuple[Volume, ...] = ()

    def columns(self, grid: Grid) -> np.ndarray:
        """The object on a grid, as (y, x, z)."""
        columns = columns_on(self.image, grid)
        for draft in self.drafts:
            z, y, x = grid.index_within(draft.grid)
            if columns[y, x, z].size:
                columns_on(draft, grid.part(z, y, x), out=columns[y, x, z])
        return columns

    def outside(self, local: LocalScan, part: Region, backend: Backend) -> np.ndarray:
        """The line integrals of all but a part, at a rank's rays: (views, rows, columns).

        The image is first interpolated to the pixel's size. The steps between its own voxels would
        alias, and cover the part with fine streaks.
        """
        geometry, grid = local.geometry, _fine_lattice(self.image.grid, part, local.geometry)
        integrals, frame = np.zeros_like(local.scan.counts), local.scan.counts[0].size
        nz, ny, nx = grid.shape
        for lines in workers.runs(ny, nz * nx, max(STRIPE_VOLUMES * part.grid.size, RUN_VOXELS)):
            stripe = grid.part(slice(None), lines, slice(None))
            columns, (z, y, x) = self.columns(stripe), stripe.index_within(part.grid)
            columns[y, x, z] = 0
            columns = backend.to_device(columns)
            pair = make_operator(geometry, stripe, backend, radius=part.radius, calls=USUAL_CALLS)
            most = max(BLOCK_RAYS, pair.least_views * frame)
            for run in workers.runs(len(integrals), frame, most):
                integrals[run] += backend.to_host(pair[local.views[run]].project(columns))
            del columns
        return integrals


def columns_on(
    volume: Volume, grid: Grid, *, extend: bool = True, out: np.ndarray | None = None
) -> np.ndarray:
    """A volume `Resampled` to a grid, as (y, x, z). It is read a few lines of y at a time."""
    resampled, (nz, ny, nx) = Resampled(volume.data, volume.grid, grid, extend), grid.shape
    columns = np.empty((ny, nx, nz), np.float32) if out is None else out

    def fill(run: slice) -> None:
        columns[run] = resampled.lines(run).transpose(1, 2, 0)

    workers.for_each(fill, workers.runs(ny, nx * nz, RUN_VOXELS))
    return columns


def sharpened(image: Volume, fine: Grid) -> Volume:
    """Sharpen a coarse image in place, so that its linear interpolation to a finer grid keeps each
    voxel's mean."""
    data, factors = image.data, np.divide(image.grid.voxel_size, fine.voxel_size)
    for axis in np.flatnonzero(factors > 1 + ALIGNED):
        for lines in np.moveaxis(data, axis, 1):
            diffuse(lines, -INTERPOLATION_BLUR)
    return image


def _fine_lattice(coarse: Grid, part: Region, geometry: Geometry) -> Grid:
    """What the rays cross of a coarse grid, in voxels that tile the part. They are its own, or
    about as large as a pixel if that is larger."""
    sides = np.multiply(part.grid.shape, part.grid.voxel_size)
    shape = np.minimum(part.grid.shape, np.ceil(sides / _pixels(geometry) - ALIGNED).clip(1))
    origin = part.grid.start + (sides / shape - part.grid.voxel_size) / 2
    lattice = Grid(shape, sides / shape, origin)
    y, x = (
        (axis[0] - size / 2, axis[-1] + size / 2)
        for axis, size in zip(coarse.coordinates()[1:], coarse.voxel_size[1:], strict=True)
    )
    return Region.around(lattice, geometry, part.radius, Bounds(part.radius, y, x)).grid


def _pixels(geometry: Geometry) -> np.ndarray:
    """A pixel's size at the axis, along z, y and x."""
    return np.array([geometry.row_pitch, *[geometry.column_pitch] * 2]) / geometry.magnification


class Coarse(NamedTuple):
    """The boxes of rays that make a coarse scan, and the region that it is solved on."""

    merging: Merging
    region: Region

    @classmethod
    def of(cls, geometry: Geometry, region: Region, binning: int) -> "Coarse":
        """The coarse rays and voxels for the region of a whole solve.

        A coarse voxel is a box of its voxels.
        """
        most = math.ceil(geometry.columns / binning)
        rows_too = not (geometry.has_independent_rows or is_narrow(region.wanted, geometry))
        merging, grid = Merging.of(geometry, most=most, rows_too=rows_too), region.grid
        steps = np.array([merging.rows.step, *[merging.columns.step] * 2])
        factors = steps * (_pixels(geometry) / grid.voxel_size).clip(1)
        factors = factors.round().clip(1, grid.shape)
        origin = grid.start + (factors - 1) / 2 * grid.voxel_size
        coarse = Grid(np.ceil(grid.shape / factors), factors * grid.voxel_size, origin)
        return cls(merging, Region(coarse, region.radius, coarse))


def merged_scan(local: LocalScan, merging: Merging) -> LocalScan:
    """The sums of the readings, which follow the same model. Every rank takes part."""
    geometry, sums = merged_sums(local, merging)
    scan, most, own = local.scan, sums[2].max(), local_views(local.comm, geometry)
    counts, blank, *background = (sums[k, own] for k in range(len(sums)) if k != 2)
    counts[sums[2, own] == 0] = np.nan
    if (model := scan.model) is not None:
        steps = np.array([merging.rows.step, merging.columns.step])
        fringes = None if model.fringes is None else model.fringes / steps**2
        model = replace(model, geometry=geometry, fringes=fringes, bone=False, metal=False)
    merged = Scan(
        counts,
        geometry[own],
        np.maximum(blank, LEAST_MEAN, out=blank),
        scan.sigma * math.sqrt(most),
        spectrum=scan.spectrum and scan.spectrum.window(merging.columns),
        background=next(iter(background), None),
        model=model,
    )
    return LocalScan(merged, geometry, local.comm)


def coarse_settings(settings: Settings) -> Settings:
    """The user's data term, with the default prior and solver, and voxels that fit the readings."""
    if not settings.is_iterative:
        return replace(settings, noise_map=False)
    kept = {name: getattr(settings, name) for name in ("method", "epsilon", "allow_negative")}
    return Settings(**kept, voxel_means=False)


def is_narrow(wanted: Grid, geometry: Geometry) -> bool:
    """Whether a grid's slices are so small that the rest of each is left to the overview.

    That then keeps the rows apart. Rays run along the slices, and would pile all that it lacks of a
    thin layer into the part.
    """
    sides = np.add(wanted.shape[1:], 2 * OVERLAP) * wanted.voxel_size[1:]
    area = sides.clip(max=2 * geometry.field_radius).prod() / (2 * geometry.field_radius) ** 2
    return geometry.columns >= 2 * LEAST_COLUMNS and area <= SMALL


def binning_around(geometry: Geometry) -> int:
    """The binning of the overview around a small part. A wide detector can spare more."""
    return int(np.clip(geometry.columns // (2 * LEAST_COLUMNS), 2, MOST_BINNING))


def part_of(region: Region, geometry: Geometry, coarse: Grid) -> Region:
    """What is solved of a region, against an overview on a `coarse` grid."""
    return region.near(coarse, is_narrow(region.wanted, geometry))


def is_small(wanted: Grid, geometry: Geometry, settings: Settings) -> bool:
    """Whether a grid is better solved against an overview than with all that its rays cross."""
    if not settings.is_iterative or settings.object_radius is not None:
        return False
    field = Region.around(wanted, geometry)
    part = part_of(field, geometry, field.grid)
    return geometry.columns >= 2 * LEAST_COLUMNS and part.grid.size <= SMALL * field.grid.size
