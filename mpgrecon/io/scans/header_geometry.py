"""From a header to a geometry."""

import numpy as np

from ...errors import InputError
from ...geometry import Geometry
from ...raw import Header
from .. import geometry_file
from .angles import in_degrees, require_degrees
from .overrides import OPTION


def header_geometry(
    header: Header, shape: tuple[int, int, int], views: np.ndarray, units: str | None, name: object
) -> tuple[Geometry, str]:
    """The whole detector at some of a file's views, and where its angles came from.

    `shape` is the file's (views, rows, columns), `units` are the user's for the angles, and
    `name` is the scan's, for messages. An unknown centre is put in the middle.
    """
    count, rows, columns = shape
    stored, origin = _stored_angles(header, count, name), header.origin("angles")
    if origin == OPTION and not units:
        require_degrees(stored[0], stored[-1])
    # The unit is judged on all the angles, but only the chosen views need to have one.
    usable = np.isfinite(stored)
    usable[views] = True
    angles = np.zeros(count)
    angles[usable], how = in_degrees(stored[usable], origin, header.angle_units, units)
    values = header.stated
    if (heights := geometry_file.source_heights(values, angles)) is not None:
        values["source_z"] = heights
    geometry = geometry_file.build_geometry(values, angles, rows, columns, name)[views]
    if geometry.views < 2:
        raise InputError("one view is not a scan", "select more with --views")
    return geometry, f"{origin} ({how})"


def even_angles_hint(views: int) -> str:
    """The remedy for a scan with no angles that serves every format."""
    return f"give the first and last with --angles, such as 0,180 or 0,{180 - 180 / views:.6g}"


def _stored_angles(header: Header, count: int, name: object) -> np.ndarray:
    if header.angles is None:
        raise InputError(f"{name} has no angles", f"{header.angle_hint or even_angles_hint(count)}")
    angles = np.asarray(header.angles, np.float64)
    if angles.size != count or max(angles.shape, default=1) != count:
        raise InputError(
            f"{header.origin('angles')} has {angles.size} values for {count} views",
            "give one angle for each, name the right dataset with --theta-path, check --axes, or "
            "give --angles FIRST,LAST",
        )
    return angles.ravel()
