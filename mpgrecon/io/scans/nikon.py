"""Nikon's scans: a .xtekct file, and TIFF frames that are already divided by their flat."""

from pathlib import Path, PureWindowsPath

import numpy as np

from ...errors import InputError
from ...raw import RawScan
from ..units import millimetres_per
from .described import Described, describe_cone, numbered
from .frame_names import Series
from .header_text import Fields
from .tiff import completed

LEAST_TILT = 0.05  # degrees


class Nikon(Described):
    """Only sizes are taken from the header. The readings give the centre, the roll, the sense of
    rotation and the signs of a tilt and a vertical offset, on which other programs disagree."""

    name, ending, yields_to_geometry = "Nikon", ".xtekct", False

    def frame_files(self) -> list[Path]:
        """The projections."""
        return _frames(Fields(self.header_path(), "XTekCT")).paths

    def read(self) -> RawScan:
        """The frames, and the cone beam that the header describes."""
        fields = Fields(self.header_path(), "XTekCT")
        series, views = _frames(fields), round(fields.positive("Projections"))
        shape = tuple(fields.number(f"DetectorPixels{axis}") for axis in "YX")
        raw = self.counted(series, views, shape, spare=1)
        _describe(raw, fields)
        return completed(raw, self.options, series.paths[0])


def _frames(fields: Fields) -> Series:
    prefix = fields.text("Name") + fields.text("InputSeparator")
    return numbered(fields.path, prefix, PureWindowsPath(fields.text("InputFolderName")).name)


def _describe(raw: RawScan, fields: Fields) -> None:
    header, origin = raw.header, fields.path.name
    scale = millimetres_per(fields.text("Units").lower() or "mm")
    if scale is None:
        raise InputError(f"{fields.path} has Units={fields.text('Units')}", "give mm, cm, m or um")
    keys = "SrcToObject", "SrcToDetector", "DetectorPixelSizeX", "DetectorPixelSizeY"
    near, far, wide, tall = (scale * fields.positive(key) for key in keys)
    describe_cone(header, origin, near, far, (wide, tall))
    steps = fields.number("AngularStep") * np.arange(raw.readings.shape[0])
    header.offer("angles", fields.number("InitialAngle", 0.0) + steps, origin)
    header.offer("flat_value", fields.number("WhiteLevel", 0.0) or None, f"WhiteLevel in {origin}")
    sideways = "DetectorOffsetX", "ObjectOffsetX", "CentreOfRotationTop", "CentreOfRotationBottom"
    header.describes_geometry = not any(fields.number(key, 0.0) for key in sideways)
    header.row_offset = scale * fields.number("DetectorOffsetY", 0.0) / tall or None
    if abs(tilt := fields.number("ObjectTilt", 0.0)) > LEAST_TILT:
        header.offer("tilt", tilt, f"ObjectTilt in {origin}")
        header.doubted |= {"tilt"}
