"""Transient faults: pixels whose gain is off for a part of the scan.

Detail of the object also lingers on a pixel, at the turn of its path. But it comes and goes
gradually, and a fault starts or stops within a view.
"""

from typing import NamedTuple

import numpy as np

from ..analytic.line_integrals import fill_gaps
from ..backend import workers
from ..calibration.cell_sums import BLOCK_VALUES
from ..distributed import Communicator
from .model import Corrections
from .significance import SURE

NEIGHBOURS = np.array([-3, -2, -1, 1, 2, 3])  # columns, whose median a pixel is compared with
SHORTEST = 0.08  # of the scan, for a transient and for the rest
FLANK, JUMP_ERROR = 0.25, 0.3  # of the transient, in which to see its jump; of that jump
BLOCKS = 24  # of the views: the first search's steps, and the runs whose scatter gives the error


class Suspects(NamedTuple):
    """Pixels with their `scores` and `row`, and the `columns` (n, 7) of each and its `NEIGHBOURS`.

    `model` (n, sectors, 7) has the image's line integrals there.
    """

    scores: np.ndarray
    row: np.ndarray
    columns: np.ndarray
    model: np.ndarray


def follow(
    readings: Corrections, found: list[Suspects], shares: np.ndarray, width: int, comm: Communicator
) -> np.ndarray:
    """The row, column, first and end view, and log gain of each transient; shape (n, 5).

    The ranks share one more pass over rows of that `width`, for as many suspects as a few blocks
    hold.
    """
    views = np.arange(shares.shape[1])
    scores, *rest = map(np.concatenate, zip(*found, strict=True))
    best = np.argsort(-scores, kind="stable")[: BLOCK_VALUES // len(views) // 2]
    if not best.size:
        return np.zeros((0, 5))
    row, columns, model = (each[best] for each in rest)
    rows, mine = range(row.min(), row.max() + 1), views[comm.part(len(views))]
    series = np.zeros((2, len(views), *columns.shape), np.float32)

    def read(run: slice) -> None:
        layers = np.broadcast_arrays(*readings.read(mine[run], rows))
        series[:, mine[run]] = [layer[:, row[:, None] - rows.start, columns] for layer in layers]

    workers.for_each(read, workers.runs(len(mine), len(rows) * width, BLOCK_VALUES))
    series, real = comm.allreduce_sum(series), []
    variance, sectors = readings.sigma**2 + 1, shares / shares.sum(axis=0).clip(1e-9)
    for run in workers.runs(len(best), series[0, :, 0].size, BLOCK_VALUES // 8):
        (counts, blank), places = series[:, :, run], np.stack([row[run], columns[run, 0]], 1)
        integrals = np.einsum("kv,nki->vni", sectors, model[run])
        logs = fill_gaps(np.log(np.maximum(counts, np.sqrt(variance)) / blank) + integrals)
        level = np.nan_to_num(counts).mean(axis=2).clip(1e-3)
        noise = np.where(np.isnan(counts[..., 0]), np.inf, (level + variance) / level**2)
        real += [(*places[index], *span) for index, *span in find_transients(logs, noise)]
    return np.reshape(real, (-1, 5))


def find_transients(logs: np.ndarray, noise: np.ndarray) -> list[tuple[int, int, int, float]]:
    """The index, the first and the end view, and the logarithm of the gain, of each real one.

    `logs` (views, n, 7) are the residuals of n pixels, each followed by its `NEIGHBOURS`, in the
    order of time. `noise` (views, n) is a pixel's own variance, and infinite with no reading.
    """
    level = np.median(logs[..., 1:], axis=2)
    offsets, views = logs[..., 0] - level, len(logs)
    # The second largest, since one neighbour may share the fault. Noise alone gives about 1.3.
    detail = np.sort((logs[..., 1:] - level[..., None]) ** 2, axis=2)[..., -2]
    weights = 1 / np.maximum(noise * 1.3, detail)
    # No view counts for much more than the usual one, or a few views of air would decide.
    weights = np.minimum(weights, np.quantile(weights, 0.7, axis=0)).astype(float) + 1e-30
    firsts, ends = _best_steps(offsets, weights)
    during = (firsts <= np.arange(views)[:, None]) & (np.arange(views)[:, None] < ends)
    totals = np.array([(weights * part).sum(axis=0) for part in (during, ~during)]) + 1e-30
    inside, outside = [
        (weights * part * offsets).sum(axis=0) for part in (during, ~during)
    ] / totals
    steps, starts = inside - outside, np.arange(BLOCKS) * views // BLOCKS
    rest = weights * (offsets - outside - steps * during)
    scatter = np.add.reduceat(rest, starts) ** 2 / np.add.reduceat(weights, starts)
    variances = (1 / totals).sum(axis=0) * scatter.mean(axis=0).clip(1)
    variances += np.quantile(detail - 2 * noise.clip(max=1), 0.7, axis=0).clip(0) * JUMP_ERROR
    # At a high dose the object's detail hides a level, but not a jump between two views.
    changes, found = np.diff(offsets, axis=0), []
    is_stark = steps**2 > SURE**2 * (changes**2).mean(axis=0)
    for index in np.flatnonzero(is_stark | (steps**2 > SURE**2 * variances)):
        first, end, step = firsts[index], ends[index], steps[index]
        longest = int(FLANK * min(end - first, views - end + first))
        series = logs[:, index], noise[:, index], step, longest
        edges = [(at, sign) for at, sign in ((first, 1), (end, -1)) if 0 < at < views]
        misses = [
            abs(sign * changes[view, index] / step - (view == at - 1))
            for at, sign in edges
            for view in range(max(at - 2, 0), min(at + 1, views - 1))
        ]
        is_sure = step**2 > SURE**2 * variances[index]
        sudden = [_jumps(*series, *edge) for edge in edges if is_sure]
        if (is_stark[index] and max(misses, default=1) < JUMP_ERROR) or (
            True in sudden and False not in sudden
        ):
            spans = [(0, first, -step), (end, views, -step)]
            spans = [(first, end, step)] if abs(inside[index]) > abs(outside[index]) else spans
            found += [(int(index), *span) for span in spans if span[0] < span[1]]
    return found


def _best_steps(offsets: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and the end view of the transient whose own level takes most from Σ w offset²."""
    views, pixels = len(offsets), np.arange(offsets.shape[1])
    offsets = offsets - np.average(offsets, 0, weights)
    sums, totals = (
        np.pad(np.cumsum(each, axis=0, dtype=float), ((1, 0), (0, 0)))
        for each in (weights * offsets, weights)
    )

    def score(first: np.ndarray, end: np.ndarray) -> np.ndarray:
        rhs, total = (each[end, pixels] - each[first, pixels] for each in (sums, totals))
        is_long = np.abs((end - first) / views - 0.5) <= 0.5 - SHORTEST
        return rhs**2 / (total * (1 - total / totals[-1])).clip(1e-30) * is_long

    grid = np.linspace(0, views, BLOCKS + 1).round().astype(int)
    scores = np.concatenate([score(start, grid[:, None]) for start in grid])
    end, every = grid[scores.argmax(axis=0) % len(grid)], np.arange(views + 1)[:, None]
    first = score(every, end).argmax(axis=0)
    return first, score(first, every).argmax(axis=0)


def _jumps(
    logs: np.ndarray, noise: np.ndarray, step: float, longest: int, at: int, sign: int
) -> bool | None:
    """Whether a pixel alone makes its step at a view, to judge by as few views as the noise allows.

    The answer is None if even the `longest` flanks are too noisy.
    """
    count = min(longest, at, len(logs) - at)
    flanks = np.array([at - 1 - np.arange(count), at + np.arange(count)], int)
    weights = 1 / noise[flanks] + 1e-30
    errors = np.sqrt((1 / weights.cumsum(axis=1)).sum(axis=0)) / abs(step)
    if not (errors < JUMP_ERROR / 2).any():
        return None
    count = min(count, int((errors > JUMP_ERROR / 3).sum()) + 1)
    before, after = (
        np.average(logs[f[:count]], 0, w[:count]) for f, w in zip(flanks, weights, strict=True)
    )
    jumps = sign * (after - before - np.median((after - before)[1:])) / step
    others = np.sort(np.abs(jumps[1:]))[-2]  # one neighbour may share the fault
    error = errors[count - 1]
    return bool(abs(jumps[0] - 1) < JUMP_ERROR + error and others < JUMP_ERROR / 3 + 2 * error)
