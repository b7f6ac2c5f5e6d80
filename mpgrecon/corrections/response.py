"""Fitting each pixel's response: a polar image and a step on the pixels' terms, in turn."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..analytic.line_integrals import fill_gaps
from ..backend import workers
from ..calibration.cell_sums import BLOCK_VALUES
from ..distributed import Communicator
from ..finding import Diagnosis, Finding, counted
from ..geometry import Geometry
from ..model import PassingRings
from .choices import Choices
from .evidence import SURE
from .faults import bends_of, find_faults
from .model import Corrections
from .pixels import Term, fit_terms, smoothed
from .polar import HARMONICS, PolarImage, sectors_of
from .stretches import NEIGHBOURS, find_stretches

LEAST_VIEWS, LEAST_COLUMNS = 24, 16
BAND_PIXELS, BANDS_READ = 1 << 13, 4  # that are fitted together and share their priors; at a time
ROUNDS, SETTLED = 5, 0.2  # at most; the change, as a share of the terms, that ends them
BEND = 0.5  # of the image's own second differences, which it may misjudge by so much
GAIN, SCALE, OFFSET, FAULT = range(4)


class Response(NamedTuple):
    """The `terms` (4, rows, columns), True where a fault is `spared`, and the `stretches` (n, 5).

    The last have the fields of `PassingRings`, with the logarithm of its factor.
    """

    terms: np.ndarray
    spared: np.ndarray
    stretches: np.ndarray


def fit_response(
    readings: Corrections, geometry: Geometry, choices: Choices, comm: Communicator
) -> tuple[Corrections, Finding]:
    """`geometry` has the best centre and roll that are known. The ranks share the rows."""
    rows, columns = geometry.shape[1:]
    angles, shares = sectors_of(geometry, ~readings.lost)
    if (
        (~readings.lost).sum() < LEAST_VIEWS
        or columns < LEAST_COLUMNS
        or len(angles) < HARMONICS / 4
    ):
        return readings, Finding()
    plane = (
        geometry.level()
        .replaced(angles=angles, source_z=None, source_offsets=None, detector_shifts=None)
        .replaced(rows=1, center_row=0)
    )
    lean = geometry.row_offsets() * np.tan(np.radians(geometry.roll)) / geometry.column_pitch
    shared = None if geometry.roll else PolarImage(plane)

    def of_band(job: tuple[range, np.ndarray]) -> Response:
        band, sums = job
        axis = geometry.center_column + lean[band]
        image = shared or PolarImage(plane.replaced(center_column=axis.mean().clip(0, columns - 1)))
        return _Band(readings, band, shares, axis).fit(sums, image, choices)

    def with_sums(bands: list[range]) -> Iterator[tuple[range, np.ndarray]]:
        """Several bands are read together, since each frame may be a file of its own."""
        for run in workers.runs(len(bands), 1, 1 if readings.is_stored_by_row else BANDS_READ):
            both = range(bands[run][0].start, bands[run][-1].stop)
            sums = _sector_sums(readings, both, shares)
            yield from ((band, sums[:, :, np.subtract(band, both.start)]) for band in bands[run])

    count = min(rows, max(-(-rows * columns // BAND_PIXELS), int(np.ptp(lean))))
    bands = [range(part[0], part[-1] + 1) for part in np.array_split(np.arange(rows), count)]
    own = list(workers.in_order(of_band, with_sums(bands[comm.part(count)])))
    terms, spared, stretches = zip(*chain(*comm.allgather(own)), strict=True)
    found = Response(np.hstack(terms), np.vstack(spared), np.vstack(stretches))
    gain, scale, offset, fault = found.terms
    *places, logs = found.stretches.T
    passing = PassingRings._make([*np.array(places, np.int64), np.exp(logs).astype(np.float32)])
    fitted = replace(
        readings,
        pattern=np.exp(gain + fault) if (gain + fault).any() else None,
        scale=scale.copy() if scale.any() else None,
        offset=offset.copy() if offset.any() else None,
        passing=passing if logs.size else None,
    )
    return fitted, _finding(found)


def _blocks(readings: Corrections) -> list[np.ndarray]:
    views = np.arange(len(readings.lost))
    runs = workers.runs(len(views), BANDS_READ * BAND_PIXELS, BLOCK_VALUES)
    return [views] if readings.is_stored_by_row else [views[run] for run in runs]


def _sector_sums(readings: Corrections, rows: range, shares: np.ndarray) -> np.ndarray:
    """Of the usable readings, their I0 and their number: (3, sectors, rows, columns)."""
    total = None
    for views in _blocks(readings):
        counts, blank = readings.read(views, rows)
        if total is None:
            total = np.zeros((3, len(shares), *counts.shape[1:]), np.float32)
        usable, touched = ~np.isnan(counts), shares[:, views].any(axis=1)
        counts[~usable] = 0
        for sums, layer in zip(total, (counts, blank * usable, usable), strict=True):
            sums[touched] += np.tensordot(shares[touched][:, views], layer, 1)
    assert total is not None
    return total


@dataclass(frozen=True, eq=False)
class _Band:
    """Some `rows`, with the `axis`'s column in each, and the views' `shares` of the sectors."""

    readings: Corrections
    rows: range
    shares: np.ndarray
    axis: np.ndarray

    def fit(self, sums: np.ndarray, polar: PolarImage, choices: Choices) -> Response:
        photons, blank, number = sums
        blank = np.where(blank > 0, blank, np.nan)
        # A weighted sum is less noisy than a plain one of as many readings.
        spread = ((self.shares**2).sum(axis=1) / self.shares.sum(axis=1))[:, None, None]
        dark = number * np.float32(self.readings.sigma**2) + 1
        floor, each = np.sqrt(spread * dark), np.nansum(blank, 0) / number.sum(0).clip(1) + 1e-9
        flat_noise = (each + self.readings.sigma**2) / each**2 / choices.flats
        values, stretches = np.zeros((4, *photons.shape[1:]), np.float32), np.zeros((0, 5))
        image, model = np.zeros(1, np.float32), np.zeros_like(photons)
        for turn in range(ROUNDS):
            logs = np.log(np.maximum(photons - number * values[OFFSET], floor) / blank)
            integrals = fill_gaps(values[GAIN] + values[FAULT] - values[SCALE] * model - logs)
            if turn == 0:
                model += (base := polar.baseline(integrals))
            image = polar.improved(image, integrals - model)
            model = polar.project(image) + base
            mean = np.maximum(blank * np.exp(-model.clip(-SURE)), floor)
            noise = np.nan_to_num(spread * (mean + dark) / mean**2, nan=np.inf, posinf=np.inf)
            terms = {
                GAIN: Term(np.ones_like(model), flat_noise, SURE / 2),
                SCALE: Term(-model, 0.0),
                OFFSET: Term(np.nan_to_num(number / mean), choices.dark_variance),
            }
            residuals = model - integrals + sum(terms[k].basis * values[k] for k in terms)
            residuals += values[FAULT]
            before, wanted = values.copy(), (choices.rings, choices.scales, choices.offsets)
            faults = find_faults(residuals, noise, model, self.axis[:, None], self._mirror)
            values[FAULT] = faults.gains * choices.rings
            if turn == 0 and choices.rings:
                scores = np.where(faults.gains, np.inf, faults.unsteady)
                stretches = self._stretches(scores, model)
            if turn == 0:
                for row, column, first, end, step in stretches:
                    during = self.shares[:, int(first) : int(end)].sum(1) / self.shares.sum(1)
                    blank[:, int(row) - self.rows.start, int(column)] *= 1 + np.expm1(step) * during
                    values[FAULT, int(row) - self.rows.start, int(column)] = 0
                continue
            chosen = [k for k in terms if wanted[k]]
            residuals -= values[FAULT]
            noise += smoothed((BEND * bends_of(model)) ** 2, 5)
            values[chosen] = fit_terms(residuals, noise, [terms[k] for k in chosen], self._mirror)
            changes, sizes = ((each**2).sum(axis=(1, 2)) for each in (values - before, values))
            if (changes <= SETTLED**2 * sizes)[SCALE:].all():  # one step settles the gains
                break
        return Response(values, faults.spared, stretches)

    def _mirror(self, values: np.ndarray) -> np.ndarray:
        columns = np.arange(values.shape[1])
        lines = zip(self.axis, values, strict=True)
        return np.array(
            [np.interp(2 * at - columns, columns, line, np.nan, np.nan) for at, line in lines]
        )

    def _stretches(self, scores: np.ndarray, model: np.ndarray) -> np.ndarray:
        """Follows the pixels with the highest `scores` (rows, columns) from view to view."""
        best = np.argsort(-scores, axis=None)[: BLOCK_VALUES // self.shares.shape[1]]
        row, column = np.unravel_index(best[scores.flat[best] > SURE], scores.shape)
        if not row.size:
            return np.zeros((0, 5))
        near = column[:, None] + np.append(0, NEIGHBOURS)
        near = np.where((near < 0) | (near >= scores.shape[1]), 2 * column[:, None] - near, near)
        parts = []
        for views in _blocks(self.readings):
            layers = np.broadcast_arrays(*self.readings.read(views, self.rows))
            parts.append([layer[:, row[:, None], near] for layer in layers])
        counts, blank = np.concatenate(parts, axis=1)
        shares = self.shares / self.shares.sum(axis=0).clip(1e-9)
        mean = blank * np.exp(-np.tensordot(shares.T, model[:, row[:, None], near].clip(-SURE), 1))
        variance = self.readings.sigma**2 + 1
        logs = fill_gaps(np.log(np.maximum(counts, np.sqrt(variance)) / mean.clip(1e-30)))
        level = np.nan_to_num(counts).mean(axis=2).clip(1e-3)
        noise = np.where(np.isnan(counts[..., 0]), np.inf, (level + variance) / level**2)
        found = find_stretches(logs, noise)
        places = [(row[index] + self.rows.start, column[index], *rest) for index, *rest in found]
        return np.reshape(places, (-1, 5))


def _finding(found: Response) -> Finding:
    gain, scale, offset, fault = found.terms
    errors = np.append(fault[fault != 0], found.stretches[:, 4])
    largest = 100 * float(np.abs(np.expm1(errors)).max(initial=0))
    gains, scales, offsets = (float(np.sqrt(np.mean(each**2))) for each in (gain, scale, offset))
    words = {
        f"the response of {counted(errors.size, 'pixel')} is off by up to {largest:.2g}%": largest,
        f"{len(found.stretches)} for only a part of the scan": len(found.stretches),
        f"the usual pixel is off by {100 * gains:.2g}%": gains,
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
            f"the usual pixel's line integrals are off by {100 * scales:.2g}%",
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
