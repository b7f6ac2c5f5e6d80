"""Bruker SkyScan's scans: a .log file, and frames that are already divided by their flat."""

from pathlib import Path

import numpy as np

from ...errors import InputError
from ...raw import RawScan
from ..paths import first_bytes
from .described import Described, describe_cone, numbered
from .frame_names import Series
from .header_text import Fields
from .tiff import completed

FIRST_SECTIONS = 1 << 14  # bytes, which hold [Acquisition]


class SkyScan(Described):
    """The readings give the centre, the roll, the sense of rotation and the side of the optical
    axis. The log's values for those are the reconstruction's, or have no known sign."""

    name, ending = "SkyScan", ".log"

    def is_header(self, path: Path) -> bool:
        """Whether it is a log of that scanner, and not of a batch job."""
        text = first_bytes(path, FIRST_SECTIONS) if super().is_header(path) else b""
        return b"object to source" in text.replace(b"\0", b"").lower()

    def distinct(self, headers: list[Path]) -> list[Path]:
        """A reconstruction's log repeats its scan's, under a longer name."""
        longest_first = sorted(headers, key=lambda path: -len(path.name))
        return sorted(
            {_prefix(Fields(path, "Acquisition")): path for path in longest_first}.values()
        )

    def frame_files(self) -> list[Path]:
        """The projections."""
        return _frames(Fields(self.header_path(), "Acquisition")).paths

    def read(self) -> RawScan:
        """The frames, and the cone beam that the log describes."""
        fields = Fields(self.header_path(), "Acquisition")
        if (path := fields.text("Scanning Trajectory").upper()) not in ("", "ROUND"):
            raise InputError(
                f"{fields.path} has Scanning Trajectory={path[:40]}, and only ROUND is read",
                "name the frames' folder, and describe the scanner with --geometry",
            )
        series, files = _frames(fields), round(fields.positive("Number of Files"))
        shape = fields.number("Number of Rows"), fields.number("Number of Columns")
        views = files - (len(series.paths) == files - 1)  # some models count one too many
        raw = self.counted(series, views, shape, spare=0)
        header, origin = raw.header, fields.path.name
        near, far = (fields.positive(f"{part} to Source (mm)") for part in ("Object", "Camera"))
        pitch = fields.positive("Image Pixel Size (um)") / 1000 * far / near
        describe_cone(header, origin, near, far, (pitch, pitch))
        sense = -1 if fields.text("Rotation Direction").upper() == "CW" else 1
        header.offer(
            "angles", sense * fields.number("Rotation Step (deg)") * np.arange(views), origin
        )
        if fields.text("Flat Field Correction").upper() != "OFF":
            air = fields.number("Reference Intensity", 0.0) or None
            header.offer("flat_value", air, f"Reference Intensity in {origin}")
        header.row_offset = (
            fields.number("Optical Axis (line)", shape[0] / 2) - shape[0] / 2 or None
        )
        return completed(raw, self.options, series.paths[0])


def _prefix(fields: Fields) -> str:
    return fields.text("Filename Prefix") or fields.path.stem


def _frames(fields: Fields) -> Series:
    return numbered(fields.path, _prefix(fields))
