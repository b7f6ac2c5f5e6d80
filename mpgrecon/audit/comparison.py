"""One pass over the readings, beside the means that an image predicts for them.

A residual is (ȳ - z) / ȳ, which is the line integral that the image lacks. Most sums here multiply
two halves of the residuals. The halves' noise is independent and averages out, whatever its size,
so only what both show is left.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..backend import Array, workers
from ..distributed import LocalScan
from ..geometry import Geometry
from ..paganin import reach
from ..projector import Operator
from ..spectrum import direct_photons
from ..tuning.merged_rays import Merging

BLOCK_RAYS = 1 << 21  # projected at a time
RUN_RAYS, LEAST_RUNS = (1 << 15, 1 << 18), 32  # the range of those that a thread compares at a time

CLEAR = 5.0  # the signal-to-noise ratio of a box, below which its residual fades out
NARROWEST, LEAST_BOXES = 4, 8  # columns in a box; boxes across a row
LEAST_VIEWS, LEAST_COLUMNS = 8, 4 * NARROWEST
ERRORS = 4.0  # standard errors, which are taken off each figure so that chance fails no check
TINY = 1e-15


class Boxes(NamedTuple):
    """Sums over boxes of usable readings: of z and ȳ less the background, ȳ + σ², and I0."""

    counts: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    blank: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """1 / ȳ, damped where the noise hides ȳ."""
        mean = self.mean + TINY
        return (self.mean > 0) / (mean + CLEAR**2 * self.variance / mean)

    @property
    def clarity(self) -> np.ndarray:
        """The damping: 0 where the noise hides all, and 1 where it hides nothing."""
        return self.mean * self.weights

    @property
    def residuals(self) -> np.ndarray:
        """About log(ȳ / z) times the clarity. It is linear in z, so noise gives it no bias."""
        return ((self.mean - self.counts) * self.weights).clip(-CLEAR)

    @property
    def integrals(self) -> np.ndarray:
        """log(I0 / ȳ), which is 0 in a box with no reading."""
        return np.log((self.blank + TINY) / (self.mean + TINY))


class Detail(NamedTuple):
    """Second differences along the rows, in boxes of some `width`, for each band of rows.

    `shared` is the covariance of the residuals in neighbouring views, and `noise` the rest of their
    variance. `signal` is the mean square for the image's own line integrals, over so many `boxes`.
    """

    width: int
    shared: np.ndarray
    noise: np.ndarray
    signal: np.ndarray
    boxes: int


class Comparison(NamedTuple):
    """What the checks need of the residuals r, and of the image's line integrals p.

    `halves` are the even and the odd views along the orbit, in coarse boxes with their geometry.
    `slopes` (views, 2, 2) has Σ r p′ and Σ p′² for two halves of each view, with p′ per column.
    `broad` (views, 3) has the means of r², of its variance and of p², in boxes of middling width.
    """

    halves: list[tuple[Geometry, Boxes]]
    details: list[Detail]
    slopes: np.ndarray
    broad: np.ndarray


def compare(local: LocalScan, operator: Operator, x: Array) -> Comparison:
    """Sums of the residuals of the image x (y, x, z) on the device.

    Every rank takes part, and each gets the same.
    """
    scan, geometry, add_up = local.scan, local.geometry, local.comm.allreduce_sum
    mergings = [Merging.of(geometry, slice(first, None, 2)) for first in (0, 1)]
    rows, columns, places = mergings[0].rows, mergings[0].columns, local.orbit_positions()
    levels = max(1, int(math.log2(geometry.columns / LEAST_BOXES / NARROWEST)) + 1)
    widths = [NARROWEST << level for level in range(levels)]
    halves = [np.zeros((4, *each.geometry.shape), np.float32) for each in mergings]
    steady = [np.zeros((len(rows), geometry.columns // width - 2)) for width in widths]
    by_view, sums = np.zeros((geometry.views, 7)), np.zeros((levels, 4, len(rows)))

    fringes = scan.model.fringes if scan.model else None
    gap = 0 if fringes is None else math.ceil(reach(fringes[1]) / 2 / NARROWEST)

    def of_run(job: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray, list]:
        own, integrals = job
        counts, blank, background = scan.counts[own], scan.blank(own), scan.background_at(own)
        mean = direct_photons(blank, integrals, scan.spectrum, np.float32)
        added = np.float32(0) if background is None else background
        layers = [counts - added, mean, mean + (added + np.float32(scan.sigma**2)), blank]
        if (gaps := np.isnan(counts)).any():
            layers = [np.where(gaps, np.float32(0), layer) for layer in layers]
        bands = np.stack([_added(np.broadcast_to(each, counts.shape), rows, 1) for each in layers])
        pyramid = [_added(bands, range(0, geometry.columns - NARROWEST + 1, NARROWEST), 3)]
        for _ in widths[1:]:
            pyramid.append(_added(pyramid[-1], range(0, pyramid[-1].shape[3] - 1, 2), 3))
        boxes = [Boxes(*each) for each in pyramid]
        by_view[places[own]] = np.hstack(
            [_slopes(boxes[0], gap), _broad(boxes[max(0, levels - 3)])]
        )
        firsts = np.flatnonzero(places[own][:-1] % 2 == 0)
        return own, _added(bands, columns, 3), [_detail(each, firsts) for each in boxes]

    for own, coarse, details in workers.in_order(of_run, _projected(local, operator, x)):
        for place, layers in zip(places[own], coarse.swapaxes(0, 1), strict=True):
            halves[place % 2][:, place // 2 // mergings[place % 2].views] += layers
        for level, (products, total) in enumerate(details):
            sums[level] += products
            steady[level] += total
    found = []
    for width, (pairs, *means), total in zip(
        widths, add_up(sums), map(add_up, steady), strict=True
    ):
        count = int(pairs[0]) * total.shape[1]
        shared, noise, signal = np.array(means) / max(count, 1)
        # What a pixel has in all views is a ring, which the image shows better.
        shared -= np.mean((total / max(2 * pairs[0], 1)) ** 2, axis=1)
        found.append(Detail(width, shared, noise, signal, count))
    boxed = [(m.geometry, Boxes(*add_up(half))) for m, half in zip(mergings, halves, strict=True)]
    by_view = add_up(by_view)
    return Comparison(boxed, found, by_view[:, :4].reshape(-1, 2, 2), by_view[:, 4:])


def run_rays(geometry: Geometry) -> int:
    """How many a thread compares at a time. Short runs would wait for Python's lock, and long ones
    would add much to the memory of a small scan."""
    pair = 2 * geometry.rows * geometry.columns
    return max(pair, int(np.clip(math.prod(geometry.shape) // LEAST_RUNS, *RUN_RAYS)))


def _projected(
    local: LocalScan, operator: Operator, x: Array
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Runs of this rank's views with their line integrals, along the orbit and in whole pairs."""
    places, pair = local.orbit_positions(), 2 * local.geometry.rows * local.geometry.columns
    order = np.argsort(places)
    starts = np.unique([0, *np.flatnonzero(places[order] % 2 == 0)])
    runs = np.split(order, starts[:: run_rays(local.geometry) // pair][1:])
    most = max(BLOCK_RAYS, operator.least_views * pair // 2)
    for block in workers.runs(len(runs), run_rays(local.geometry), most):
        views = local.views[np.concatenate(runs[block])]
        integrals = operator.backend.to_host(operator[views].project(x))
        ends = np.cumsum([len(run) for run in runs[block]])
        yield from zip(runs[block], np.split(integrals, ends[:-1]), strict=True)


def _added(array: np.ndarray, starts: range, axis: int) -> np.ndarray:
    """The sums of runs along an axis. Strided slices add up faster than a reshaped array."""
    lines = np.moveaxis(array, axis, 0)
    total = lines[starts.start :: starts.step][: len(starts)].copy("K")
    for offset in range(1, starts.step):
        total += lines[starts.start + offset :: starts.step][: len(starts)]
    return np.moveaxis(total, 0, axis)


def _least_clarity(boxes: Boxes) -> np.ndarray:
    """The least clarity of each three boxes along a row."""
    clarity = boxes.clarity
    return np.minimum(np.minimum(clarity[..., 2:], clarity[..., :-2]), clarity[..., 1:-1])


def _detail(boxes: Boxes, firsts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number of pairs of views and their sums for a `Detail`, and each box's own sum."""
    clarity = _least_clarity(boxes)
    r = np.diff(boxes.residuals, 2) * (clarity > 0)
    a, b, p = r[firsts], r[firsts + 1], (np.diff(boxes.integrals, 2) * clarity)[firsts]
    sums = [each.sum(axis=(0, 2)) for each in (a * b, (a - b) ** 2 / 2, p * p)]
    return np.array([np.full(r.shape[1], len(firsts)), *sums]), (a + b).sum(axis=0)


def _slopes(boxes: Boxes, gap: int) -> np.ndarray:
    """The halves are alternate stretches of the row, long enough for a detector's blur to end.

    Phase retrieval spreads the noise farther, so a `gap` of so many boxes then parts them.
    """
    p, r = boxes.integrals, boxes.residuals[..., 1:-1]
    slope = (p[..., 2:] - p[..., :-2]) * _least_clarity(boxes) / (2 * NARROWEST)
    sums = np.stack([(r * slope).sum(axis=1), (slope * slope).sum(axis=1)], axis=1)
    gap = min(gap, r.shape[2] // 4)
    stretch, place = np.divmod(range(r.shape[2]), max(1, r.shape[2] // LEAST_BOXES, 2 * gap))
    return np.hstack([sums[..., (stretch % 2 == k) & (place >= gap)].sum(axis=2) for k in (0, 1)])


def _broad(boxes: Boxes) -> np.ndarray:
    noise, p = np.sqrt(boxes.variance) * boxes.weights, boxes.integrals * boxes.clarity
    return np.stack([(each**2).mean(axis=(1, 2)) for each in (boxes.residuals, noise, p)], axis=1)
