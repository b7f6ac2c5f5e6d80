"""Readings added up in small boxes, and smoothed until each stands clear of its noise."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..analytic.fbp import Share
from ..analytic.line_integrals import fill_gaps
from ..analytic.rough import rough_image
from ..backend import Array, Backend, workers
from ..distributed import Communicator, LocalScan
from ..geometry import Geometry
from ..projector import Region, from_columns
from ..spectrum import Spectrum

COLUMNS = 256  # at most, after merging
RUN_VALUES = 1 << 19  # readings that a thread takes at a time
# Too few to merge: columns before it, and rows and views of a voxel after it.
LEAST_COLUMNS, LEAST_ROWS, LEAST_VIEWS = 64, 4, 120
WIDTHS = (4.0, 2.0, 1.0, 0.5, 0.0)  # of the Gaussians tried, in merged pixels
SMOOTHED_VIEWS = 32  # at a time, or more if they are small
TRUNCATE = 2.5  # widths, at which a Gaussian ends
WANTED_SNR = 12.0  # the logarithm's bias is then a third of a percent
LEAST_INTEGRAL, LEAST_MEAN = 1e-6, 1e-3  # keep the weight of air, and logarithms, finite
EDGE_BOX = 9, 3, 1  # views and rows averaged at the edge, against noise


class MergedRays(NamedTuple):
    """The pilot's boxes of rays, each array (views, rows, columns) or that flattened.

    `photons`, `blank` and the `noise`'s variance are sums over a box's `number` of readings.
    `integrals` are smoothed. `means` are a single reading's, and `weights` each box's part of all
    the attenuation that rays meet.
    """

    photons: np.ndarray
    blank: np.ndarray
    number: np.ndarray
    noise: np.ndarray
    integrals: np.ndarray
    means: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(
        cls,
        sums: np.ndarray,
        variance: float,
        spectrum: Spectrum | None,
        allow_negative: bool,
        comm: Communicator,
    ) -> "MergedRays":
        """The rays from the `merged_sums`, which it takes over, and the electronic noise's
        variance."""
        photons, blank, number, *scattered = sums
        background = scattered[0] if scattered else 0.0
        photons -= background
        noise = number * variance + background
        measured = fill_gaps(-np.log(_smoothed(photons, blank, noise, comm)))
        integrals = spectrum.linearised(measured) if spectrum else measured
        thickness = np.abs(integrals) if allow_negative else integrals
        weights = (thickness.clip(LEAST_INTEGRAL) * number).ravel()
        means = blank / number.clip(1) * np.exp(-measured)
        if spectrum or scattered:
            slopes = spectrum.slope(measured) if spectrum else 1.0
            means = _plain_means(means, slopes, background / number.clip(1), variance)
        return cls(
            photons, blank, number, noise, integrals, means.ravel().clip(LEAST_MEAN), weights
        )

    def at_edge(self, geometry: Geometry) -> float:
        """The largest line integral at an edge of the detector that the object should not reach."""
        from scipy.ndimage import uniform_filter

        low, high = geometry.side_radii
        edges = ([0] if low > high else [-1]) if geometry.is_half_beam else [0, -1]
        return uniform_filter(self.integrals[:, :, edges], EDGE_BOX, mode="nearest").max()

    def thicknesses(self) -> np.ndarray:
        """A sample of the line integrals."""
        return self.integrals[:, :, ::4]

    def deviations(self) -> np.ndarray:
        """(I0 - reading) over its standard deviation in air; NaN where there is no reading."""
        variance = np.where(self.number, self.blank + self.noise, np.nan)
        return (self.blank - self.photons) / np.sqrt(variance)

    def image(
        self,
        geometry: Geometry,
        region: Region,
        backend: Backend,
        allow_negative: bool,
        comm: Communicator,
    ) -> np.ndarray:
        """Their `rough_image`, (z, y, x) on the host."""
        columns = rough_image(
            self.integrals,
            geometry,
            region.grid,
            backend,
            window="cosine",
            radius=region.radius,
            share=Share(comm, np.arange(geometry.views)[comm.part(geometry.views)]),
            is_signed=allow_negative,
        )
        image = backend.to_host(from_columns(columns, backend))
        return image if allow_negative else image.clip(0)


def _plain_means(direct: np.ndarray, slopes: Array, background: Array, variance: float) -> Array:
    """The mean readings that tell as much with no spectrum or background: (y f′)² / (ȳ + σ²)."""
    half = (direct * slopes) ** 2 / (direct + background + variance).clip(LEAST_MEAN) / 2
    return half + np.sqrt(half * (half + 2 * variance))


class Merging(NamedTuple):
    """The pilot's boxes of rays: the first row and column of each, and its number of views."""

    rows: range
    columns: range
    views: int
    geometry: Geometry

    @classmethod
    def of(
        cls,
        whole: Geometry,
        some: slice = slice(None),
        most: float = COLUMNS,
        rows_too: bool = True,
    ) -> "Merging":
        """Boxes that are about square on the detector, with the geometry of their centres.

        They hold all views, or those at `some` places along the orbit, and `most` span a row.
        """
        step = max(2, math.ceil(whole.columns / most)) if whole.columns >= LEAST_COLUMNS else 1
        square = round(step * whole.column_pitch / whole.row_pitch)
        tall = min(max(square, 1), max(1, whole.rows // LEAST_ROWS)) if rows_too else 1
        wide = int(np.clip(whole.views_per_voxel / (some.step or 1) // LEAST_VIEWS, 1, step))
        jumps = np.abs(np.diff(whole.axis_shifts[whole.view_order], axis=0)) > (step, tall)
        if jumps.any() or whole.gantry is not None:
            wide = 1  # views that may jump by more than a box would blur each other
        rows, columns = (
            range(size % box // 2, size - box + 1, box)
            for size, box in ((whole.rows, tall), (whole.columns, step))
        )
        return cls(rows, columns, wide, binned(whole.merged_views(wide, some), rows, columns))


def binned(geometry: Geometry, rows: range, columns: range) -> Geometry:
    """Its `window`, even if the axis lies in the few columns that fill no bin."""
    center = np.clip(geometry.center_column, columns.start - 0.5, columns[-1] + columns.step - 0.5)
    return geometry.replaced(center_column=center).window(rows, columns)


def merged_sums(local: LocalScan, merging: Merging | None = None) -> tuple[Geometry, np.ndarray]:
    """Sums of the readings, their I0, their number and any background, over small boxes of rays."""
    merging = merging or Merging.of(local.geometry)
    # The last layer takes no memory unless some view has a background.
    sums, has_background = np.zeros((4, *merging.geometry.shape), np.float32), False
    for chunk in local.chunks():
        _add_up(chunk, merging, sums)
        has_background |= chunk.scan.background is not None
        del chunk
    layers = 3 + any(local.comm.allgather(has_background))
    return merging.geometry, local.comm.allreduce_sum(sums[:layers])


def _add_up(local: LocalScan, merging: Merging, sums: np.ndarray) -> None:
    scan, (rows, columns, wide, _) = local.scan, merging
    tall, step = rows.step, columns.step

    def boxes(frame: Array) -> Array:
        frame = sum(frame[rows.start + k :: tall][: len(rows)] for k in range(tall))
        return sum(frame[:, columns.start + k :: step][:, : len(columns)] for k in range(step))

    known = [scan.I0] if scan.background is None else [scan.I0, scan.background]
    places = local.orbit_positions() // wide
    # With no gap in a view, its number and a steady I0 need not be added up again.
    steady = [boxes(scan.I0[0]) if len(scan.I0) == 1 else None, tall * step]

    def add(merged: np.ndarray) -> None:
        for view in np.flatnonzero((merged[0] <= places) & (places <= merged[-1])):
            counts = scan.counts[view]
            blank, *background = (frames[view if len(frames) > 1 else 0] for frames in known)
            usable = np.isfinite(counts)
            layers, whole = (counts, blank, usable, *background), usable.all()
            ready = (None, *steady, None) if whole else (None,) * 4
            for total, layer, same in zip(sums[:, places[view]], layers, ready, strict=False):
                layer = layer if whole else np.where(usable, layer, np.float32(0))
                total += boxes(layer) if same is None else same

    own = np.unique(places)
    runs = workers.runs(len(own), wide * scan.counts[0].size, RUN_VALUES)
    workers.for_each(add, [own[run] for run in runs])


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

    if blank.min() > 0:  # where even the darkest sum is clear of its noise, none is smoothed
        passed = photons / blank
        least = passed.min() * blank
        if ((least > 0) & (least**2 >= WANTED_SNR**2 * (least + variance))).all():
            return passed[own]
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
