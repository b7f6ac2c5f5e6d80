"""Each pixel's response: finding steady and passing rings over a whole detector."""

from dataclasses import replace

import numpy as np

from ..backend import workers
from ..distributed import Communicator
from ..finding import Diagnosis, Finding, counted
from ..geometry import Geometry
from .model import Corrections, PassingRings
from .passing_rings import Spells, find_spells
from .rings import COHERENT_ROWS, find_rings
from .stripes import SIDE, Neighbourhoods, log_ratios
from .survey import SECTORS, Stretch, Survey, over_stretches

LEAST_VIEWS, LEAST_COLUMNS = 2 * SECTORS, 16
BLOCK_VALUES = 1 << 14  # pixels at a time, since each step makes an array for every sector
BAND_ROWS = 16  # added up to find a faulty column that is too faint in any one row
OVER_BAND = 2.5  # a pixel's offset over its band's, if the fault is that pixel's alone
SERIES_VALUES, LEAST_TIMES = 1 << 19, 4 * SECTORS  # of the suspects' readings over time


def check_rings(
    corrections: Corrections, survey: Survey, geometry: Geometry, flats: float, comm: Communicator
) -> tuple[Corrections, Finding]:
    """`geometry` has the best centre and roll that are known, and `flats` gave I0."""
    rows, columns = geometry.shape[1:]
    if survey.sectors is None or len(survey.views) < LEAST_VIEWS or columns < LEAST_COLUMNS:
        return corrections, Finding()
    lean = geometry.row_offsets() * np.tan(np.radians(geometry.roll)) / geometry.column_pitch
    axis = geometry.center_column + lean
    dark = survey.sigma**2 * len(survey.views) / SECTORS

    def usual(blank: np.ndarray) -> np.ndarray:
        in_view = (blank.sum(axis=0) / len(survey.views)).clip(1)
        return (1 + 2 * survey.sigma**2 / in_view) / in_view / flats

    faulty, others = np.zeros((2, rows, columns), np.float32)
    suspects, spared = np.zeros((2, rows, columns), bool)
    sectors = survey.sectors

    def search(part: np.ndarray) -> None:
        photons, blank = sectors[:, :, part]
        found = find_rings(photons, blank, dark, axis[part], usual(blank))
        faulty[part], others[part], suspects[part], spared[part] = found

    count = min(rows, -(-rows * columns // BLOCK_VALUES))
    workers.for_each(search, np.array_split(np.arange(rows), count))
    pixels = [(row, row + 1, column) for row, column in np.argwhere(suspects).tolist()]

    for part in np.array_split(np.arange(rows), -(-rows // BAND_ROWS)) if rows > 1 else ():
        sums = survey.sectors[:, :, part]
        sums[1] *= np.exp(faulty[part] + others[part])
        photons, blank = sums.sum(axis=2, keepdims=True)
        band = find_rings(
            photons, blank, dark * len(part), axis[part].mean(keepdims=True), usual(blank)
        )
        fresh = (faulty[part] == 0) & ~spared[part]
        faulty[part] += (band.faulty + others[part] * (band.faulty != 0)) * fresh
        others[part] += band.others * (rows >= COHERENT_ROWS)
        spared[part] |= band.spared
        pixels += [(part[0], part[-1] + 1, int(at)) for at in np.flatnonzero(band.suspects[0])]

    faulty, others, spared, pixels = comm.broadcast((faulty, others, spared, pixels))
    passing = _passing(corrections, survey, geometry, pixels, faulty != 0, comm) if pixels else None
    passing = comm.broadcast(passing)
    if passing is not None:
        faulty[passing.row, passing.column] = 0
        others[passing.row, passing.column] = 0
    logs = faulty + others * (faulty == 0)
    pattern = np.exp(logs) if logs.any() else None
    finding = _finding(faulty, others, passing, spared)
    return replace(corrections, pattern=pattern, passing=passing), finding


def _passing(
    corrections: Corrections,
    survey: Survey,
    geometry: Geometry,
    pixels: list[tuple[int, int, int]],
    unsound: np.ndarray,
    comm: Communicator,
) -> PassingRings | None:
    """A second pass follows the suspects, each some rows of a column, from view to view."""
    views, width = survey.views, 1 + 2 * SIDE
    # Each is tried alone, and with a suspect on either side left out of its neighbours.
    known, pixels = set(pixels), sorted(pixels, key=lambda each: each[0] - each[1])  # bands first
    beside = [(*each, 0) for each in pixels]
    beside += [
        (a, b, c, side) for a, b, c in pixels for side in (-1, 1) if (a, b, c + side) in known
    ]
    top, end, column, skipped = np.array(beside[: SERIES_VALUES // (width * LEAST_TIMES)]).T
    near = Neighbourhoods.of((top + end) // 2, column, unsound, skipped)
    times = int(np.clip(SERIES_VALUES // near.columns.size, 1, len(views)))
    time_of = np.argsort(np.argsort(views)) * times // len(views)
    owner = np.repeat(np.arange(len(top)), end - top)
    row = np.concatenate([np.arange(*ends) for ends in zip(top, end, strict=True)])
    sums = np.zeros((2, times, *near.columns.shape), np.float32)
    mine = range(len(views))[comm.part(len(views))]

    def follow(stretch: Stretch) -> tuple[slice, np.ndarray, list[np.ndarray]]:
        places, rows, _, counts, blank = stretch
        here = (rows.start <= row) & (row < rows.stop)
        at = slice(None), row[here, None] - rows.start, near.columns[owner[here]]
        layers = np.nan_to_num(counts[at]), blank[at] * ~np.isnan(counts[at])
        owners, starts = np.unique(owner[here], return_index=True)
        return places, owners, [np.add.reduceat(layer, starts, axis=1) for layer in layers]

    for places, owners, layers in over_stretches(follow, corrections, geometry, views, mine, 0):
        for total, by_owner in zip(sums, layers, strict=True):
            for time, values in zip(time_of[places], by_owner, strict=True):
                total[time, owners] += values
    dark = survey.sigma**2 * len(views) / times * (end - top)[:, None]
    photons, blank = comm.allreduce_sum(sums)
    spells = find_spells(near.departures(*log_ratios(photons, blank, dark)))

    # One faulty pixel shows faintly in its whole band.
    alone = np.zeros(geometry.shape[1:])
    single = (end - top == 1) & (spells.offset != 0)
    alone[top[single], column[single]] = np.abs(spells.offset[single])
    strongest = np.maximum.reduceat(alone[row, column[owner]], np.cumsum(end - top) - (end - top))
    spells.offset[strongest > OVER_BAND * np.abs(spells.offset)] = 0

    # A pixel's own spell is the better measured. Its column's stands in where it has none.
    real = np.flatnonzero(spells.offset[owner])
    real = real[np.argsort((end - top)[owner[real]], kind="stable")]
    real = real[np.unique(row[real] * geometry.columns + column[owner[real]], return_index=True)[1]]
    if not real.size:
        return None
    starts = np.sort(views)[np.searchsorted(np.sort(time_of), np.arange(times))]
    own = Spells(*(each[owner[real]] for each in spells))
    return _in_views(row[real], column[owner[real]], own, np.append(starts, geometry.views))


def _in_views(
    row: np.ndarray, column: np.ndarray, spells: Spells, starts: np.ndarray
) -> PassingRings:
    """Each pixel's spell as a range of views. `starts` has each time's first view, and the end."""
    first, end = starts[spells.first], starts[spells.end]
    factor = np.exp(spells.offset).astype(np.float32)
    # A spell that wraps around is two: to the scan's end, and from its start.
    wraps = first > end
    late = row, column, first, np.where(wraps, starts[-1], end), factor
    early = (each[wraps] for each in (row, column, np.zeros_like(first), end, factor))
    return PassingRings._make(map(np.concatenate, zip(late, early, strict=True)))


def _finding(
    faulty: np.ndarray, others: np.ndarray, passing: PassingRings | None, spared: np.ndarray
) -> Finding:
    errors = np.concatenate([faulty[faulty != 0], np.log(passing.factor) if passing else []])
    largest = 100 * float(np.abs(np.expm1(errors)).max(initial=0))
    usual = 100 * float(np.sqrt(np.mean(others**2)))
    words, diagnoses = [], []
    if errors.size:
        pixels = counted(errors.size, "pixel")
        words.append(f"the response of {pixels} is off by up to {largest:.2g}%")
    if passing:
        words.append(f"{len(passing.row)} for only a part of the scan")
    if usual:
        words.append(f"the usual pixel is off by {usual:.2g}%")
    if words:
        done, remedy = "I0 has their response", "--no-rings keeps the flats"
        diagnoses.append(Diagnosis("rings", largest or usual, "%", ", ".join(words), done, remedy))
    if count := int(spared.sum()):
        text = f"a stripe on the axis, in {counted(count, 'pixel')}, may be a wire or a pore"
        diagnoses.append(Diagnosis("stripe on the axis", count, "pixels", text, done="it was kept"))
    return Finding(counts={"ring_corrected_pixels": errors.size}, diagnoses=diagnoses)
