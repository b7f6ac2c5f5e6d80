"""A few coarse 2-D scans, cut from the survey of a scan of any geometry."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..calibration.cell_sums import Survey
from ..geometry import Geometry
from ..tuning.logarithms import sharp_logarithms

MOST_PLANES, MOST_VIEWS, LEAST_VIEWS, LEAST_COLUMNS = 2, 120, 40, 32
THICKNESS = 3  # widths of a cell: rows are added up to this, against the noise


class Plane(NamedTuple):
    """Line integrals (views, columns), their noise before any smoothing, and their geometry.

    `shares` (n, views, columns) are some further photons over those that were read.
    """

    geometry: Geometry
    integrals: np.ndarray
    deviations: np.ndarray
    shares: np.ndarray


def can_be_imaged(survey: Survey, geometry: Geometry) -> bool:
    """Whether it has enough cells and views for a coarse image, and sees planes about the axis."""
    columns = survey.cells.columns
    inside = columns.start < geometry.center_column < columns[-1]
    is_large = len(columns) >= LEAST_COLUMNS and len(survey.views) >= LEAST_VIEWS
    return is_large and inside and geometry.is_level


def planes_of(survey: Survey, geometry: Geometry, further: np.ndarray) -> list[Plane]:
    """Near the source's plane in a cone, where the object is thickest in a parallel beam, and
    from single turns of a helix. There are none if the scan is too small.

    `further` (n, views, rows, columns) are photons in the survey's cells.
    """
    cells, columns = survey.cells, survey.cells.columns
    if not can_be_imaged(survey, geometry):
        return []
    coarse = geometry[survey.views].window(cells.rows, columns)
    more = (replace(survey, photons=each).without_shifts(geometry)[0] for each in further)
    layers = np.array([*survey.without_shifts(geometry), *more])
    tall = int(np.clip(THICKNESS * coarse.column_pitch // coarse.row_pitch, 1, coarse.rows))
    planes = []
    for views, rows in _cuts(coarse, layers[:2], tall):
        flat = (
            coarse[views]
            .level()
            .replaced(
                rows=1, center_row=0, source_z=None, source_offsets=None, detector_shifts=None
            )
        )
        if flat.views < LEAST_VIEWS:
            continue
        # Each row's share of a band `tall` rows high
        shares = ((tall + 1) / 2 - np.abs(np.arange(coarse.rows) - rows[:, None])).clip(0, 1)
        sums = np.einsum("lvrc,vr->lvc", layers[:, views], shares.astype(np.float32))
        count = -(-flat.views // MOST_VIEWS)
        starts = np.arange(0, flat.views, count)
        sums = np.add.reduceat(sums[:, flat.view_order], starts, axis=1)
        photons, blank = sums[:2, :, None]
        dark = np.full_like(photons, survey.dark_variance * tall * count)
        integrals, deviations = (each[:, 0] for each in sharp_logarithms(photons, blank, dark))
        shares = sums[2:] * np.exp(integrals) / sums[1].clip(1e-30)
        planes.append(Plane(flat.merged_views(count), _means(integrals), deviations, shares))
    return planes


def _means(integrals: np.ndarray) -> np.ndarray:
    """The mean line integral in each cell, from the logarithm of its mean light.

    That logarithm is too low by half their variance within the cell, which would pass for
    hardening. A step Δ from cell to cell gives the variance Δ² / 12.
    """
    means = integrals.copy()
    for own, lines in ((means, integrals), (means.T, integrals.T)):
        squares = np.diff(lines, axis=0) ** 2 / 48
        own[1:] += squares
        own[:-1] += squares
    return means


def _cuts(coarse: Geometry, layers: np.ndarray, tall: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each plane's views, and the row that it crosses in each."""
    views, ends = np.arange(coarse.views), ((tall - 1) / 2, coarse.rows - (tall + 1) / 2)
    if coarse.is_helical:
        order, angles = coarse.view_order, coarse.unwrapped_angles
        count = int(np.clip(np.ptp(angles) // 360, 1, 2 * MOST_PLANES))
        cuts = []
        for middle in angles[0] + np.ptp(angles) * (np.arange(count) + 0.5) / count:
            turn = order[np.abs(angles - middle) < 180]
            heights = coarse.source_z[turn]
            rises = (heights.mean() - heights) * coarse.magnification / coarse.row_pitch
            cuts.append((turn, ((coarse.rows - 1) / 2 + rises).clip(*ends)))
        return cuts
    rows = np.arange(ends[0], ends[1] + 0.5, tall)
    if coarse.is_cone:
        rank = np.abs(rows - coarse.center_row)
    else:
        photons, blank = layers.sum(axis=(1, 3))
        rank = (photons / blank.clip(1))[rows.astype(int)]
    return [(views, np.full(coarse.views, row)) for row in rows[np.argsort(rank)[:MOST_PLANES]]]
