"""A scan's rays under the model of its bone and metal."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from ..backend import Array, Backend, workers
from ..distributed import LocalScan
from ..geometry import Geometry
from ..grid import Grid
from ..projector import make_operator, to_columns
from ..scan import Scan
from ..tuning.dense_matter import GUESS, Coarse, DenseMatter, fit_dense_matter
from ..tuning.merged_rays import COLUMNS, MergedRays, Merging, merged_sums
from ..volume import Volume

DOUBT = 0.2  # of δ, which the model of metal may be off by
PARTIAL = 0.25  # times the squared step in v from pixel to pixel: a pixel averages light, not v
METAL_COLUMNS = 512  # since fillings and screws are small
MOST = 15.0  # of δ; no photon is left long before
UNCLIPPED = 10.0  # photons, to which FBP's dark rays are scaled so that it clips none
RUN_RAYS = 1 << 18
MOST_PIECES = 32  # of metal, that are listed


@dataclass(frozen=True)
class Modelled:
    """The scan to solve, any `dense` matter that was fitted in it, and what to report."""

    local: LocalScan
    dense: DenseMatter | None = None
    figures: dict[str, float] = field(default_factory=dict)

    @property
    def metal(self) -> DenseMatter | None:
        """The dense matter, if some of it is metal."""
        return self.dense if self.figures.get("metal volume") else None

    @property
    def pieces(self) -> dict[str, list]:
        """The volumes and the boxes of the metal's largest pieces."""
        return _pieces(self.metal) if self.metal else {}


class DenseRays:
    """What fitted dense matter does to the rays of a scan, in any views of its whole geometry."""

    def __init__(self, local: LocalScan, dense: DenseMatter, backend: Backend) -> None:
        self.dense, self.spectrum = dense, local.scan.spectrum
        self._projector = partial(_projector_of, geometry=local.geometry, backend=backend)
        self.excess, self.body = map(self._projector, (_refined(dense.excess), dense.body))

    @cached_property
    def first_image(self) -> Callable[[np.ndarray], Array]:
        """The line integrals of the image that the dense matter was fitted with."""
        return self._projector(self.dense.image)

    def at(self, views: np.ndarray) -> tuple[Array, Array, Array]:
        """v, δ, and the variance that an edge within the pixel gives the logarithm."""
        v = self.excess(views)
        shortfall = self.dense.shortfall(v, self.body(views), self.spectrum).clip(None, MOST)
        steps = sum(np.gradient(v, axis=axis) ** 2 for axis in (1, 2) if v.shape[axis] > 1)
        return v, shortfall, (PARTIAL * steps) ** 2


def _projector_of(
    volume: Volume, geometry: Geometry, backend: Backend
) -> Callable[[np.ndarray], np.ndarray]:
    """Gives a volume's line integrals in some views, on the host."""
    operator = make_operator(geometry, volume.grid, backend)
    columns = to_columns(volume.data[:], backend)
    return lambda views: backend.to_host(operator[views].project(columns))


def merging_for(geometry: Geometry, metal: bool, most_columns: float = math.inf) -> Merging:
    """The boxes of rays in which dense matter is fitted."""
    return Merging.of(geometry, most=min(METAL_COLUMNS if metal else COLUMNS, most_columns))


def find_dense_matter(local: LocalScan, backend: Backend) -> DenseMatter | None:
    """The fitted bone or metal, whichever the scan's model looks for.

    Every rank takes part, and each gets the same fit.
    """
    scan, model, comm = local.scan, local.scan.model, local.comm
    if not (model and (model.bone or model.metal)):
        return None
    merging = merging_for(local.geometry, model.metal, local.most_columns)
    geometry, sums = merged_sums(local, merging)
    if not sums[2].any():
        return None
    spectrum = scan.spectrum and scan.spectrum.window(merging.columns)
    rays = MergedRays.of(sums, scan.sigma**2, spectrum, False, comm)
    coarse = Coarse.of(rays, geometry, backend, spectrum)
    return comm.broadcast(fit_dense_matter(coarse, model.bone, model.metal))


def with_dense_matter(
    local: LocalScan, dense: DenseMatter | None, backend: Backend, weighs_rays: bool
) -> Modelled:
    """Every rank takes part.

    I0 takes the factor exp(δ). If the method `weighs_rays`, those through metal get a larger gain,
    which gives them the variance of the model's own error. FBP has no weights, so for it they
    move towards the first image's by as much as they are in doubt.
    """
    if dense is None:
        return Modelled(local)
    rays, largest = DenseRays(local, dense, backend), [0.0]

    def change(chunk: LocalScan) -> Scan:
        scan, shortfall = _applied(chunk, rays, weighs_rays)
        largest.append(shortfall)
        return scan

    modelled = local.mapped(change)
    figures = {
        "dense hardening": max(local.comm.allgather(max(largest))),
        "metal volume": float(dense.mask.sum() * np.prod(dense.image.grid.voxel_size)),
    }
    return Modelled(modelled, dense, figures)


def _applied(local: LocalScan, rays: DenseRays, weighs_rays: bool) -> tuple[Scan, float]:
    """The scan with new arrays, and the largest δ in it."""
    scan, variance, largest = local.scan, np.float32(local.scan.sigma**2), 0.0
    is_metal = rays.dense.mask.any()
    counts, blank = scan.counts.copy() if is_metal else scan.counts, np.empty_like(scan.counts)
    background = scan.background
    if is_metal and background is not None:
        background = np.broadcast_to(background, counts.shape).copy()
    for run in workers.runs(len(counts), counts[0].size, RUN_RAYS):
        v, shortfall, at_edges = rays.at(local.views[run])
        blank[run], largest = scan.blank(run) * np.exp(shortfall), max(largest, shortfall.max())
        if not is_metal:
            continue
        u = rays.first_image(local.views[run])
        exponent = scan.spectrum.hardened(u) if scan.spectrum else u
        mean = (blank[run] * np.exp(-exponent.clip(0))).clip(1e-6)
        doubt = (DOUBT * shortfall) ** 2 + at_edges
        error = (mean + variance) / mean / mean + doubt
        if weighs_rays:  # a gain g gives the logarithm the variance (ȳ / g + σ²) / (ȳ / g)²
            half = 0.5 / error
            share = np.where(doubt > 0, (half + np.sqrt(half * (half + 2 * variance))) / mean, 1)
        else:
            added = 0 if background is None else background[run]
            moved = mean * ((counts[run] - added).clip(1) / mean) ** (GUESS**2 / (GUESS**2 + error))
            counts[run] = np.where(v > 0, moved + added, counts[run])
            share = np.where(v > 0, (UNCLIPPED / mean).clip(1), 1)
        for layer in (counts, blank) if background is None else (counts, blank, background):
            layer[run] *= share
    return replace(scan, counts=counts, I0=blank, background=background), float(largest)


def _refined(coarse: Volume) -> Volume:
    """A coarse volume in voxels half as wide, whose shadows have no steps, and without the empty
    ones around."""
    grid, used = coarse.grid, np.nonzero(coarse.data[:])
    if not used[0].size:
        return coarse
    shape, size, origin = [grid.shape[0]], [grid.voxel_size[0]], [grid.start[0]]
    for places, side, start in zip(used[1:], grid.voxel_size[1:], grid.start[1:], strict=True):
        shape.append(2 * (int(np.ptp(places)) + 3))
        size.append(side / 2)
        origin.append(start + (places.min() - 1.25) * side)
    return coarse.resampled(Grid(shape, size, origin))


def _pieces(dense: DenseMatter) -> dict[str, list]:
    """The largest connected pieces of metal: their volumes, and their boxes in (z, y, x)."""
    from scipy import ndimage

    labels, grid = ndimage.label(dense.mask)[0], dense.image.grid
    boxes, sizes = ndimage.find_objects(labels), np.bincount(labels.ravel())[1:]

    def corner(indices: list[int]) -> list[float]:
        return (grid.start + (np.array(indices) - 0.5) * grid.voxel_size).tolist()

    largest = np.argsort(-sizes, kind="stable")[:MOST_PIECES]
    return {
        "volumes": (sizes[largest] * np.prod(grid.voxel_size)).tolist(),
        "from": [corner([side.start for side in boxes[k]]) for k in largest],
        "to": [corner([side.stop for side in boxes[k]]) for k in largest],
    }
