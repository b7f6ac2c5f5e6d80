"""The side of the detector's middle on which the source's plane lies."""

import numpy as np

from ..analytic.line_integrals import fill_gaps
from ..finding import Finding
from ..geometry import Geometry
from ..tuning.merged_rays import smoothed_transmission
from .center import opposite_mismatch
from .photons import Readings
from .signs import DECISIVE

MOST_VIEWS, MOST_ROWS = 720, 6
NEGLIGIBLE = 1.0  # rows


def check_center_row(
    readings: Readings, geometry: Geometry, offset: float
) -> tuple[float, Finding]:
    """The row `offset` above or below `center_row` in which opposite rays agree, as only in the
    source's plane they do. If the readings cannot tell, `center_row` stays."""
    middle, tall = geometry.center_row, int(np.clip(abs(offset), 1, MOST_ROWS))
    if abs(offset) < NEGLIGIBLE:
        return middle, Finding()
    views = np.sort(geometry.view_order[:: -(-geometry.views // MOST_VIEWS)])
    part, rows, scores = geometry[views], (middle - offset, middle + offset), []
    for row in rows:
        first = round(row - (tall - 1) / 2)
        if not 0 <= first <= geometry.rows - tall:
            break
        counts, blank = readings.read(views, range(first, first + tall))
        usable = ~np.isnan(counts)
        layers = np.nan_to_num(counts), blank * usable, usable * np.float32(readings.sigma**2)
        sums = (layer.sum(axis=1, keepdims=True)[part.view_order] for layer in layers)
        sinogram = fill_gaps(-np.log(smoothed_transmission(*sums)))[:, 0]
        mismatch = opposite_mismatch([(sinogram, sinogram)], part.unwrapped_angles, part)
        scores.append(mismatch(_axis_in(geometry, row), MOST_VIEWS))
    if len(scores) == 2 and min(scores) < DECISIVE * max(scores) < np.inf:
        origin = "the file's offset, on the side that the readings show"
        return rows[int(np.argmin(scores))], Finding({"center_row": origin})
    warning = (
        f"the detector is {abs(offset):.1f} rows above or below the source, and the readings do "
        "not show which, so its middle is used; give center_row in a --geometry file"
    )
    return middle, Finding(warnings=[warning])


def with_center_row(geometry: Geometry, row: float) -> Geometry:
    """The geometry with another central row, and the axis in the same place on the detector."""
    return geometry.replaced(center_row=row, center_column=_axis_in(geometry, row))


def _axis_in(geometry: Geometry, row: float) -> float:
    rise = (row - geometry.center_row) * geometry.row_pitch / geometry.column_pitch
    return geometry.center_column + rise * np.tan(np.radians(geometry.roll))
