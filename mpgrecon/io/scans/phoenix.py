"""The scans of Phoenix (GE, Waygate): a .pca file, and frames that are already corrected."""

from pathlib import Path

import numpy as np

from ...errors import InputError
from ...raw import RawScan
from .described import Described, describe_cone, numbered
from .header_text import Fields
from .tiff import completed

OTHER_PATHS = "Helixscan", "Trajectory"


class Phoenix(Described):
    """The readings give the centre, the roll, the sense of rotation, and the signs of a tilt and
    a vertical offset."""

    name, ending = "Phoenix", ".pca"

    def frame_files(self) -> list[Path]:
        """The projections."""
        return numbered(path := self.header_path(), path.stem).paths

    def read(self) -> RawScan:
        """The frames, and the cone beam that the header describes."""
        fields = Fields(self.header_path(), "Geometry")
        for section in OTHER_PATHS:
            if fields.number("Active", 0.0, section):
                raise InputError(
                    f"{fields.path} has an active [{section}], and only circles are read",
                    "name the frames' folder, and describe the scanner with --geometry",
                )
        series = numbered(fields.path, fields.path.stem)
        views = round(fields.positive("NumberImages", "CT"))
        shape = tuple(fields.number(f"Dim{axis}", section="Image") for axis in "YX")
        raw = self.counted(series, views, shape, spare=1)
        header, origin = raw.header, fields.path.name
        near, far = fields.positive("FOD"), fields.positive("FDD")
        # Unlike the detector's pixel size, the voxel's allows for every kind of binning.
        wide, tall = (fields.positive(f"VoxelSize{axis}") * far / near for axis in "XY")
        describe_cone(header, origin, near, far, (wide, tall))
        step = fields.number("RotationSector", section="CT") / views
        header.offer("angles", step * np.arange(views), origin)
        air = fields.number("FreeRay", 0.0, "Image")
        header.offer("flat_value", air if air > 0 else None, f"FreeRay in {origin}")
        middle = (shape[0] - 1) / 2
        header.row_offset = fields.number("cy", middle) - middle or None
        if tilt := fields.number("Tilt", 0.0):
            header.offer("tilt", tilt, f"Tilt in {origin}")
            header.doubted |= {"tilt"}
        return completed(raw, self.options, series.paths[0])
