"""From readings to the logarithms that FBP needs."""

import numpy as np


def line_integrals(counts: np.ndarray, blank: np.ndarray, epsilon: float) -> np.ndarray:
    """p = log(I0 / max(z, ε)), shape (views, rows, columns), with NaN readings filled in."""
    integrals = np.maximum(counts, np.float32(epsilon))
    np.divide(blank, integrals, out=integrals)
    return fill_gaps(np.log(integrals, out=integrals))


def fill_gaps(frames: np.ndarray) -> np.ndarray:
    """Replace NaN in place from its neighbours: along columns, else rows, else views."""
    for axis in (2, 1, 0):
        gaps = np.isnan(frames)
        if not gaps.any():
            return frames
        lines, gaps = np.moveaxis(frames, axis, -1), np.moveaxis(gaps, axis, -1)
        places = np.arange(lines.shape[-1])
        for index in zip(*np.nonzero(gaps.any(-1) & ~gaps.all(-1)), strict=True):
            line, gap = lines[index], gaps[index]
            line[gap] = np.interp(places[gap], places[~gap], line[~gap])
    return np.nan_to_num(frames, copy=False)
