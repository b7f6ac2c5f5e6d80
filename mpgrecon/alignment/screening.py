"""Screening for motion and a wrong mounting, in the residuals of one projected coarse FBP.

A scan that passes is spared the iterative search.
"""

from typing import NamedTuple

import numpy as np

from ..analytic.line_integrals import fill_gaps
from ..analytic.rough import rough_image
from ..backend import CpuBackend, workers
from ..calibration.cell_sums import Survey
from ..geometry import Geometry
from ..projector import Region, make_operator
from ..spectrum import direct_photons
from ..tuning.merged_rays import binned, smoothed_transmission
from .levels import LEAST_ROWS
from .pose import TURN, units_of
from .residuals import Residuals, Steps, shows_turn

LEAST_VIEWS, LEAST_COLUMNS = 32, 32
ENOUGH_VIEWS = 160  # through a voxel; of twice as many, some are passed over
BROAD = 9  # cells: FBP misjudges broader shapes, as by matter beyond the field or a wide cone
ROUGH = 0.01  # of the largest line integrals: the voxels' own error, which caps the weights
LEAST_MOUNTING, LEAST_LEAN = 0.002, 0.1  # of `Signs`, from which on they are sought
LEAST_MOTION = 0.1  # pixels RMS; less blurs no image


class Signs(NamedTuple):
    """What the screening shows of a wrong geometry."""

    motion: float = 0.0  # pixels RMS by which the views seem to be off, in their worst term
    mounting: float = 0.0  # the share of the residuals that a slight lean or yaw would explain
    lean: float = 0.0  # the share of the detail along the axis that the views contradict


def can_align(geometry: Geometry) -> bool:
    """Whether a scan has the views and the columns to show a move."""
    return geometry.views_per_voxel >= LEAST_VIEWS and geometry.columns >= LEAST_COLUMNS


def can_mount(geometry: Geometry) -> bool:
    """Whether it also has the rows, and the flat detector on a circle, to show a tilt."""
    is_flat = not geometry.is_cone or geometry.detector == "flat"
    return (
        can_align(geometry) and geometry.rows >= 2 * LEAST_ROWS and is_flat and geometry.is_circular
    )


def screen_geometry(survey: Survey, geometry: Geometry) -> Signs:
    """The signs of motion and of a wrong mounting.

    There are none unless the scan's rows may pass for planes.
    """
    from scipy.ndimage import uniform_filter1d

    if not geometry.is_level:
        return Signs()
    cells, backend = survey.cells, CpuBackend(workers.allowed())
    some = slice(None, None, max(1, int(geometry.views_per_voxel // ENOUGH_VIEWS)))
    photons, blank = survey.photons[some], survey.blank[some]
    coarse = binned(geometry[survey.views[some]], cells.rows, cells.columns)
    noise = np.broadcast_to(np.float32(survey.dark_variance), blank.shape)
    measured = fill_gaps(-np.log(smoothed_transmission(photons, blank, noise)))
    depth = float(np.quantile(np.abs(measured[::4]), 0.99))
    if not depth > 0:
        return Signs()
    region = Region.around(coarse.default_grid(), coarse)
    x = rough_image(measured, coarse, region.grid, backend, radius=region.radius)
    operator = make_operator(coarse, region.grid, backend, radius=region.radius)
    projected = operator.project(x)
    integrals = projected + uniform_filter1d(measured - projected, BROAD, axis=2, mode="nearest")
    counts = np.where(blank > 0, photons, np.float32(np.nan))
    mean = direct_photons(blank, integrals)
    residuals = Residuals(counts, mean, survey.dark_variance, (ROUGH * depth) ** -2, BROAD)

    def steps(slopes: np.ndarray) -> Steps:
        return residuals.steps(residuals.weighed(slopes))

    along_rows = np.gradient(integrals, axis=2)
    across = steps(along_rows)
    sizes = [across.shared * cells.columns.step]
    if coarse.rows >= LEAST_ROWS:
        sizes.append(steps(np.gradient(integrals, axis=1)).shared * cells.rows.step)
    if geometry.is_helical:
        spacing = units_of(coarse)[TURN] / 2
        turned = coarse.replaced(angles=coarse.angles + spacing)
        later = make_operator(turned, region.grid, backend, radius=region.radius).project(x)
        turn = steps(later - projected)
    else:  # the survey's views follow the circle, so their differences are those of a turn
        spacing = np.ptp(coarse.unwrapped_angles) / coarse.views
        turn = steps(np.gradient(integrals, axis=0))
    if shows_turn(turn, across):
        sizes.append(turn.shared * spacing / units_of(geometry)[TURN])
    if not can_mount(geometry):
        return Signs(float(max(sizes)))
    # A lean raises each point by its depth towards the source, and a yaw stretches a row by u².
    _, ys, xs = region.grid.coordinates()
    moments = (operator.project(np.float32(x * each[..., None])) for each in (ys[:, None], xs))
    radians = np.radians(coarse.angles)[:, None, None]
    depths = next(moments) * np.cos(radians) - next(moments) * np.sin(radians)
    slopes = [np.gradient(depths, axis=1)]
    slopes += [along_rows * coarse.column_offsets() ** 2] if coarse.is_cone else []
    mounting = max(residuals.explained(each) for each in slopes)
    # FBP of a cone is not exact along the axis, and so is always contradicted there.
    lean = 0.0 if coarse.is_cone else residuals.contradicted(integrals)
    return Signs(float(max(sizes)), mounting, lean)
