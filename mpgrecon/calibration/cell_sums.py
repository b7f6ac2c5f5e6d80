"""One pass over the readings, which finds the outliers and adds up all that the other fits need."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..analytic.line_integrals import fill_gaps
from ..analytic.spot import spot_positions
from ..backend import workers
from ..distributed import Communicator
from ..geometry import Geometry
from ..offsets import moved_back
from ..paganin import retrieved
from ..raw.frames import in_stored_order
from .outliers import HALO, Rule, find_outliers, search_window
from .photons import Readings

MOST_COLUMNS, MOST_ROWS, MOST_CELLS = 128, 16, 1 << 20
LEAST_COLUMNS, LEAST_ROWS = 64, 4  # which a scan of very many views gets all the same
BLOCK_VALUES, FRAME_VALUES = 1 << 19, 1 << 16  # read at a time, and of them in one view
Result = TypeVar("Result")


class Block(NamedTuple):
    """A block of readings: its places along the orbit, its rows, its counts and its I0.

    The arrays have more views on both sides, and `own` finds the places in them.
    """

    places: slice
    rows: range
    own: slice
    counts: np.ndarray
    blank: np.ndarray


@dataclass(frozen=True)
class Cells:
    """Boxes of pixels. `rows` and `columns` hold the first of each, and their steps its sides."""

    rows: range
    columns: range

    @classmethod
    def of(cls, geometry: Geometry) -> "Cells":
        """Small enough to place an edge, and few enough to keep one frame of them for each view."""
        views, rows, columns = geometry.shape
        each = MOST_CELLS // views
        wide = math.ceil(
            columns / np.clip(each // min(rows, MOST_ROWS // 2), LEAST_COLUMNS, MOST_COLUMNS)
        )
        tall = math.ceil(rows / np.clip(each // (columns // wide), LEAST_ROWS, MOST_ROWS))
        sides = (rows, tall), (columns, wide)
        return cls(*(range(size % box // 2, size - box + 1, box) for size, box in sides))

    @property
    def pixels(self) -> int:
        """How many each has."""
        return self.rows.step * self.columns.step

    def add(self, frames: np.ndarray, rows: range, sums: np.ndarray) -> None:
        """Add frames that hold `rows` of the detector to `sums` (frames, cell rows, columns)."""
        first, wide, count = self.columns.start, self.columns.step, len(self.columns)
        for band, top in enumerate(self.rows):
            low, high = max(top, rows.start), min(top + self.rows.step, rows.stop)
            if low < high:
                line = frames[:, low - rows.start : high - rows.start].sum(axis=1)
                sums[:, band] += sum(line[:, first + k :: wide][:, :count] for k in range(wide))

    def means(self, frame: np.ndarray) -> np.ndarray:
        """The mean of a (rows, columns) array in each."""
        sums = np.zeros((1, len(self.rows), len(self.columns)))
        self.add(frame[None], range(len(frame)), sums)
        return sums[0] / self.pixels


@dataclass(frozen=True, eq=False)
class Survey:
    """Sums of the usable readings, and of their I0, in photons.

    `photons` and `blank` are (view, cell row, cell column), for the `views` that are not lost, in
    their order along the orbit. `outliers` are as in `Corrections`. `sectors` is no longer used.
    """

    cells: Cells
    views: np.ndarray
    photons: np.ndarray
    blank: np.ndarray
    sigma: float
    outliers: np.ndarray
    sectors: np.ndarray | None = None

    @property
    def dark_variance(self) -> float:
        """The electronic noise's, in one cell of one view."""
        return self.cells.pixels * self.sigma**2

    def strips(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The photons and I0 (view, strip) in so many upright strips of the detector."""
        starts = np.arange(count) * self.blank.shape[2] // count
        photons, blank = (
            np.add.reduceat(layer.sum(axis=1, dtype=float), starts, axis=1)
            for layer in (self.photons, self.blank)
        )
        return photons, blank

    def without_shifts(self, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
        """The photons and I0 as if the offsets had not moved the axis's shadow."""
        shifts = geometry.axis_shifts[self.views] / (self.cells.columns.step, self.cells.rows.step)
        photons, blank = (
            moved_back(moved_back(layer, shifts[:, 0], axis=2), shifts[:, 1], axis=1)
            for layer in (self.photons, self.blank)
        )
        return photons, blank

    def without_fringes(self, areas: np.ndarray | None) -> "Survey":
        """The survey after Paganin's filter, whose `areas` are for single pixels.

        None leaves it as it is.
        """
        if areas is None:
            return self
        steps = np.array([self.cells.rows.step, self.cells.columns.step])
        passed = self.photons / np.where(self.blank > 0, self.blank, np.float32(np.nan))
        return replace(self, photons=retrieved(fill_gaps(passed), areas / steps**2) * self.blank)

    def corrected(self, corrections: Any) -> "Survey":
        """The survey with the terms of some `Corrections`, as a new pass would nearly give it."""
        return corrections.in_survey(self)


def take_survey(
    readings: Readings,
    geometry: Geometry,
    lost: np.ndarray,
    comm: Communicator,
    *,
    outliers: bool,
    rule: Rule,
) -> Survey:
    """The ranks share the pass, and each gets the whole result. Outliers follow the `rule`."""
    views, cells = _along_orbit(geometry), Cells.of(geometry)
    views = views[~lost[views]]
    sums = np.zeros((2, len(views), len(cells.rows), len(cells.columns)), np.float32)
    # A flying spot's views are compared with those from the same place.
    positions, spots = spot_positions(geometry), np.zeros(geometry.views, int)
    for number, some in enumerate(positions):
        spots[some] = number
    window, found = search_window(geometry[positions[0]]), [np.zeros((3, 0), np.int64)]
    halo = HALO * len(positions)
    mine = range(len(views))[comm.part(len(views))]

    def add_up(block: Block) -> tuple[slice, np.ndarray, np.ndarray]:
        places, rows, own, counts, blank = block
        if outliers:
            held = spots[views[places.start - own.start :][: len(counts)]]
            hits = _outliers_by_spot(counts, blank, held, readings.sigma, window, rule)
            hits = hits[:, (own.start <= hits[0]) & (hits[0] < own.stop)]
        else:
            hits = np.zeros((3, 0), np.int64)
        counts, blank = counts[own], blank[own if len(blank) > 1 else slice(None)]
        unusable = np.isnan(counts)
        unusable[hits[0] - own.start, hits[1], hits[2]] = True
        hits = np.stack([views[places][hits[0] - own.start], hits[1] + rows.start, hits[2]])
        if unusable.any():
            counts, blank = np.where(unusable, 0, counts), np.where(unusable, 0, blank)
        in_cells = np.zeros_like(sums[:, places])
        for layer, frames in enumerate((counts, blank)):
            cells.add(frames, rows, in_cells[layer])
        return places, hits, in_cells

    for places, hits, in_cells in _over_blocks(add_up, readings, geometry, views, mine, halo):
        found.append(hits)
        sums[:, places] += in_cells
    photons, blank = comm.allreduce_sum(sums)
    everyones = np.concatenate(comm.allgather(np.concatenate(found, axis=1)), axis=1)
    return Survey(cells, views, photons, blank, readings.sigma, everyones)


def _outliers_by_spot(
    counts: np.ndarray,
    blank: np.ndarray,
    spots: np.ndarray,
    sigma: float,
    window: list[tuple[int, int]],
    rule: Rule,
) -> np.ndarray:
    if not spots.any():
        return find_outliers(counts, blank, sigma, window, rule)
    found = []
    for own in (np.flatnonzero(spots == spot) for spot in np.unique(spots)):
        hits = find_outliers(
            counts[own], blank[own] if len(blank) > 1 else blank, sigma, window, rule
        )
        found.append(np.stack([own[hits[0]], *hits[1:]]))
    return np.concatenate(found, axis=1)


def _along_orbit(geometry: Geometry) -> np.ndarray:
    """The views by angle. A closed circle is cut where the scan began, so that time runs on."""
    order = geometry.view_order
    if geometry.is_helical or not geometry.is_full_turn:
        return order
    return np.roll(order, -np.abs(order - np.roll(order, 1)).argmax())


def _over_blocks(
    function: Callable[[Block], Result],
    readings: Readings,
    geometry: Geometry,
    views: np.ndarray,
    places: range,
    halo: int,
) -> Iterator[Result]:
    """A function of each block of `views[places]`, in that order, with `halo` views on both sides.

    It runs on several threads.
    """
    in_view = BLOCK_VALUES // len(views) if readings.is_stored_by_row else FRAME_VALUES
    tall = int(np.clip(in_view // geometry.columns, 1, geometry.rows))
    deep = max(1, BLOCK_VALUES // (tall * geometry.columns))

    def of_block(corner: tuple[int, int]) -> Result:
        first, top = corner
        rows = range(top, min(top + tall, geometry.rows))
        end, start = min(first + deep, places.stop), max(0, first - halo)
        wanted = views[start : end + halo]
        rising = np.argsort(wanted)
        counts, blank = readings.read(wanted[rising], rows)
        if (np.diff(wanted) < 0).any():
            back = np.argsort(rising)
            counts, blank = counts[back], blank[back] if len(blank) > 1 else blank
        own = slice(first - start, end - start)
        return function(Block(slice(first, end), rows, own, counts, blank))

    corners = in_stored_order(
        places[::deep], range(0, geometry.rows, tall), readings.is_stored_by_row
    )
    return workers.in_order(of_block, corners)
