"""Fitting each pixel's response over a whole detector, a band of rows at a time."""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import NamedTuple, TypeVar

import numpy as np

from ..backend import workers
from ..calibration.cell_sums import BLOCK_VALUES
from ..distributed import Communicator
from ..finding import Diagnosis, Finding, counted, two_digits
from ..geometry import Geometry
from ..model import PassingRings
from .band import Band
from .choices import Choices
from .model import Corrections
from .polar import HARMONICS, PolarImage, sectors_of
from .transients import follow

LEAST_VIEWS, LEAST_COLUMNS = 24, 16
BAND_PIXELS = 1 << 13  # that are fitted together, and share their priors
READ_PIXELS, MOST_PASSES = 1 << 18, 4  # whose sums are held at a time, unless that needs more
Result = TypeVar("Result")


class Response(NamedTuple):
    """The `terms` and the faults that were `spared`, as `Band.fit` gives them, and `transients`.

    The last is (n, 5), with the fields of `PassingRings` and the logarithm of its factor.
    """

    terms: np.ndarray
    spared: np.ndarray
    transients: np.ndarray


def fit_response(
    readings: Corrections, geometry: Geometry, choices: Choices, comm: Communicator
) -> tuple[Corrections, Finding]:
    """`geometry` has the best centre and roll that are known. The ranks share the work."""
    rows, columns = geometry.shape[1:]
    angles, shares = sectors_of(geometry, ~readings.lost)
    is_small = (~readings.lost).sum() < LEAST_VIEWS or columns < LEAST_COLUMNS
    if is_small or len(angles) < HARMONICS / 4 or not (geometry.is_level or geometry.is_circular):
        return readings, Finding()
    orbit = dict.fromkeys(("source_z", "source_offsets", "detector_shifts"))
    plane = geometry.level().replaced(angles=angles, rows=1, center_row=0, **orbit)
    lean = geometry.row_offsets() * np.tan(np.radians(geometry.roll)) / geometry.column_pitch
    axis, shared = geometry.center_column + lean, None if geometry.roll else PolarImage(plane)
    is_swept = bool(np.ptp(geometry.source_z) > rows * geometry.row_pitch / geometry.magnification)

    def over(bands: list[range], sums: np.ndarray, step: Callable[[Band], Result]) -> list[Result]:
        def of_band(band: range) -> Result:
            center = axis[band].mean().clip(0, columns - 1)
            polar = shared or PolarImage(plane.replaced(center_column=center))
            own = sums[:, :, np.subtract(band, bands[0].start)]
            kind = is_swept, choices.fringes
            return step(Band(band, own, shares, axis[band], readings.sigma, polar, *kind))

        mine = list(workers.in_order(of_band, bands[comm.part(len(bands))]))
        return list(chain(*comm.allgather(mine)))

    count = min(rows, max(-(-rows * columns // BAND_PIXELS), int(np.ptp(lean))))
    bands = [range(part[0], part[-1] + 1) for part in np.array_split(np.arange(rows), count)]
    parts, transients = [], [np.zeros((0, 5))]
    # Many bands are read together, since a frame may be packed whole or be a file of its own.
    for run in workers.runs(count, 1, -(-count // passes_of(geometry))):
        some = range(bands[run][0].start, bands[run][-1].stop)
        sums = _sector_sums(readings, some, columns, shares, comm)
        if choices.rings:
            suspects = over(bands[run], sums, Band.suspects)
            transients.append(follow(readings, suspects, shares, columns, comm))
            for row, column, first, end, step in transients[-1]:
                during = shares[:, int(first) : int(end)].sum(axis=1) / shares.sum(axis=1)
                sums[1, :, int(row) - some.start, int(column)] *= 1 + np.expm1(step) * during
        parts += over(bands[run], sums, lambda band: band.fit(choices))
    terms, spared = zip(*parts, strict=True)
    found = Response(np.hstack(terms), np.vstack(spared), np.vstack(transients))
    gain, scale, offset, fault = found.terms
    *places, logs = found.transients.T
    passing = PassingRings._make([*np.array(places, np.int64), np.exp(logs).astype(np.float32)])
    fitted = replace(
        readings,
        pattern=np.exp(gain + fault) if (gain + fault).any() else None,
        scale=scale.copy() if scale.any() else None,
        offset=offset.copy() if offset.any() else None,
        passing=passing if logs.size else None,
    )
    return fitted, _finding(found)


def passes_of(geometry: Geometry) -> int:
    """In how many parts the detector's rows are added up, which bounds the sums' memory."""
    return min(-(-geometry.rows * geometry.columns // READ_PIXELS), MOST_PASSES)


def _sector_sums(
    readings: Corrections, rows: range, columns: int, shares: np.ndarray, comm: Communicator
) -> np.ndarray:
    """The sums of the usable readings, their I0 and their number: (3, sectors, rows, columns)."""
    total = np.zeros((3, len(shares), len(rows), columns), np.float32)
    mine = np.arange(shares.shape[1])[comm.part(shares.shape[1])]
    in_view = BLOCK_VALUES // len(shares.T) if readings.is_stored_by_row else total[0, 0].size
    blocks = [
        (part, mine[run])
        for part in workers.runs(len(rows), columns, in_view)
        for run in workers.runs(len(mine), len(rows[part]) * columns, BLOCK_VALUES)
    ]

    def of_block(block: tuple[slice, np.ndarray]) -> tuple[slice, np.ndarray, list[np.ndarray]]:
        part, views = block
        counts, blank = readings.read(views, rows[part])
        usable, touched = ~np.isnan(counts), np.flatnonzero(shares[:, views].any(axis=1))
        counts[~usable] = 0
        own, layers = shares[np.ix_(touched, views)], (counts, blank * usable, usable)
        return part, touched, [np.tensordot(own, layer, 1) for layer in layers]

    for part, touched, layers in workers.in_order(of_block, blocks):
        for sums, layer in zip(total, layers, strict=True):
            sums[touched, part] += layer
    return comm.allreduce_sum(total)


def _finding(found: Response) -> Finding:
    gain, scale, offset, fault = found.terms
    errors = np.append(fault[fault != 0], found.transients[:, 4])
    largest = 100 * float(np.abs(np.expm1(errors)).max(initial=0))
    gains, scales, offsets = (float(np.sqrt(np.mean(each**2))) for each in (gain, scale, offset))
    pixels = counted(errors.size, "pixel")
    words = {
        f"the response of {pixels} is off by up to {two_digits(largest)}%": largest,
        f"{len(found.transients)} for only a part of the scan": len(found.transients),
        f"the usual pixel is off by {two_digits(100 * gains)}%": gains,
    }
    spared = int(found.spared.sum())
    diagnoses = [
        Diagnosis(
            "rings",
            largest or 100 * gains,
            "%",
            ", ".join(text for text, size in words.items() if size),
            "I0 has their response",
            "--no-rings keeps the flats",
        ),
        Diagnosis(
            "pixel scales",
            100 * scales,
            "%",
            f"the usual pixel's line integrals are off by {two_digits(100 * scales)}%",
            "I0 has their scales",
            "--no-pixel-scales leaves them out",
        ),
        Diagnosis(
            "pixel offsets",
            offsets,
            "photons",
            f"the usual pixel's dark is off by {offsets:.2g} photons",
            "the dark has their offsets",
            "--no-pixel-offsets keeps the darks",
        ),
        Diagnosis(
            "stripe on the axis",
            spared,
            "pixels",
            f"a stripe on the axis, in {counted(spared, 'pixel')}, may be a wire or a pore",
            "it was kept",
        ),
    ]
    counts = {"ring_corrected_pixels": errors.size}
    return Finding(counts=counts, diagnoses=[each for each in diagnoses if each.size])
