"""The part of a scan whose rays cross a range of z."""

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...geometry import Geometry
from ...projector.region import rays_through
from ...raw import Selection

# Rays beyond the range hold its outer slices as firmly as the rest: those of so many more rows,
# and on a helix those of this share of the detector's height.
SPARE_ROWS, SPARE_HEIGHT = 4, 0.25


def crossing(selection: Selection, geometry: Geometry, low: float, high: float) -> Selection:
    """The views of a helix, or else the rows, that meet heights from `low` to `high` in mm.

    `geometry` is that of `selection`, after binning.
    """
    bottom, top = geometry.z_range(0.0)
    if high < bottom or low > top:
        raise InputError(
            f"z from {low:g} to {high:g} lies outside the scan, which spans {bottom:.5g} to "
            f"{top:.5g}",
            "give a range within that",
        )
    radius = geometry.field_radius
    if not geometry.is_orbit:
        spare = SPARE_ROWS * geometry.row_pitch / geometry.magnification
        views, band = rays_through(geometry, low - spare, high + spare, radius)
        kept = slice(band.start * selection.tall, band.stop * selection.tall)
        return replace(selection, views=selection.views[views], rows=selection.rows[kept])
    if geometry.is_helical:
        level = geometry.replaced(source_z=None)
        below, above = level.z_range(radius)
        spare = SPARE_HEIGHT * float(np.ptp(level.z_range(0.0)))
        heights = geometry.source_z
        kept = (heights + above + spare >= low) & (heights + below - spare <= high)
        return replace(selection, views=selection.views[kept])
    rises = np.array([low, high]) - geometry.source_z[0]
    if geometry.is_cone:
        depths = geometry.source_to_axis + np.array([-radius, radius])
        rises = np.outer(rises, geometry.source_to_detector / depths)
    rows = rises / geometry.row_pitch + geometry.center_row
    spare = SPARE_ROWS + geometry.roll_reach[1] + geometry.offset_reach[1]
    first, end = max(0, int(rows.min() - spare)), int(rows.max() + spare) + 2
    return replace(selection, rows=selection.rows[first * selection.tall : end * selection.tall])
