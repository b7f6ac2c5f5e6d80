"""The options that state values. An option beats a geometry file, which beats the scan's file."""

from pathlib import Path

import numpy as np

from ...errors import InputError
from ...raw import Header
from .. import geometry_file
from ..read_options import ReadOptions

OPTION = "option"  # the origin of such a value


def apply_options(header: Header, shape: tuple[int, int, int], options: ReadOptions) -> None:
    """Put the user's values into the header of a scan of (views, rows, columns)."""
    if options.geometry:
        _apply_geometry_file(header, shape, Path(options.geometry))
    if options.angles:
        header.insist("angles", np.linspace(*options.angles, shape[0]), OPTION)
        header.angle_units = "degrees"
    if options.pixel_size:
        header.insist("column_pitch", options.pixel_size, OPTION)
        header.insist("row_pitch", options.pixel_size, OPTION)
        header.unit = "mm"
    for name in ("I0", "sigma", "gain", "saturation", "mu_water"):
        header.insist(name, getattr(options, name), OPTION)
    for name, value in (("center_column", options.center), ("roll", options.roll)):
        if value == "auto":
            setattr(header, name, None)
        else:
            header.insist(name, value, OPTION)


def _apply_geometry_file(header: Header, shape: tuple[int, int, int], path: Path) -> None:
    values = geometry_file.read_values(path)
    for name, size in zip(geometry_file.COUNTS, shape, strict=True):
        if (stated := values.pop(name, size)) != size:
            raise InputError(
                f"{path} has {name} = {stated} and the scan has {size}; correct or remove that key"
            )
    if (angles := geometry_file.view_angles(values, shape[0])) is not None:
        values["angles"], header.angle_units = angles, "degrees"
    if "column_pitch" in values or "row_pitch" in values:
        header.unit = "mm"
    header.describes_geometry = True
    for name in values.keys() - {"arc", "first_angle"}:
        header.insist(name, values[name], str(path))
