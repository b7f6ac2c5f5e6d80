"""The scans of CWI's FleX-ray scanner: raw TIFF frames, flats and darks beside their settings."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...raw import RawScan
from ...raw.derived import Turned
from ..number_table import read_table
from ..paths import first_bytes
from .described import Described, describe_cone
from .header_text import Fields
from .tiff import Tiff

# By what the names have: the form of a line, and the mm in a unit of the voxel's size.
SETTINGS = {
    r"scan settings\.txt": ("(.*?):(.*)", 1e-3),
    r"data settings xre\.txt": ("(.*?)=(.*)", 1.0),
    r".*settings.*\.csv": ("(.*?);.*?;([^;]*)", 1e-3),  # 2DeteCT's: name; type; value; unit
}
WALNUT_VECTORS = "scan_geom_corrected.geom"
# mm: by how much the source's motor reads too high, and how far that has varied over the years.
SOURCE_ERROR, MOTOR_DOUBT = 6.0, 2.0
MIDDLE_ROW, UNBINNED = 767.5, 0.0748  # of the whole detector, and its pixels in mm


class FlexRay(Described):
    """The motors need corrections that the files lack, so the readings give the centre, the roll,
    the sense of rotation and the side of a vertical offset."""

    name = "FleX-ray"

    def is_header(self, path: Path) -> bool:
        """Whether it has one of their names, and the source's distance."""
        return (
            bool(_form(path)) and b"sod" in first_bytes(path, 1 << 16).replace(b"\0", b"").lower()
        )

    def distinct(self, headers: list[Path]) -> list[Path]:
        """The scanner writes the same in several forms."""
        best = min(map(_form, headers), key=list(SETTINGS).index)
        return [path for path in headers if _form(path) == best]

    def frame_files(self) -> list[Path]:
        """The projections, flats and darks, and any vectors."""
        vectors = self.header_path().with_name(WALNUT_VECTORS)
        return [*sorted(self._frames().companions()), *[vectors] * vectors.is_file()]

    def read(self) -> RawScan:
        """The frames, and the cone beam that the settings describe."""
        path = self.header_path()
        if (vectors := path.with_name(WALNUT_VECTORS)).is_file() and not self.options.geometry:
            return self._walnut(vectors)
        line, unit = SETTINGS[_form(path)]
        fields, raw = Fields(path, line=line), replace(self._frames().read(), format=self.name)
        header, views = raw.header, raw.readings.shape[0]
        stated = fields.number("# projections", 0.0) or fields.number("ProjectionsNumber", views)
        if views not in (stated, stated + 1):  # the last may repeat the first
            raise InputError(
                f"{path} has {stated:g} projections, and there are {views} in {raw.readings.name}",
                "restore the missing ones",
            )
        near, far = fields.positive("SOD"), fields.positive("SDD")
        pitch = unit * fields.positive("Voxel size") * far / near
        describe_cone(header, path.name, near, far, (pitch, pitch))
        ends = fields.number("Start angle", 0.0), fields.number("Last angle")
        header.offer("angles", np.linspace(*ends, views), path.name)
        if raw.readings.shape[1] > 1 and abs(rise := _rise(fields)) > MOTOR_DOUBT:
            header.row_offset = rise / pitch
        return raw

    def _frames(self, up: str | None = None) -> Tiff:
        return Tiff(self.header_path().parent, replace(self.options, up=up or self.options.up))

    def _walnut(self, vectors: Path) -> RawScan:
        """A scan of the walnut collection.

        That collection's detector lay on its side, and its vectors run against its frames.
        """
        raw = self._frames(up="last-row").read()
        raw.header.offer(
            "vectors", read_table(vectors, "the vectors", 12).numbers[::-1], vectors.name
        )
        flats, darks = (
            each and Turned(each, transposed=True, mirrored=True) for each in (raw.flats, raw.darks)
        )
        readings = Turned(raw.readings, transposed=True, mirrored=True)
        return replace(raw, format=self.name, readings=readings, flats=flats, darks=darks)


def _form(path: Path) -> str:
    return next((form for form in SETTINGS if re.fullmatch(form, path.name.lower())), "")


def _rise(fields: Fields) -> float:
    """The height from the source to the middle of the frames, in mm."""
    motors = 0.0
    if fields.text("ver_det") and fields.text("ver_tube"):
        motors = fields.number("ver_det") - fields.number("ver_tube") + SOURCE_ERROR
    window = re.findall(r"\d{1,4}", fields.text("ROI (LTRB)") or fields.text("ROI"))
    middle = (int(window[1]) + int(window[3])) / 2 if len(window) == 4 else MIDDLE_ROW
    return motors + (middle - MIDDLE_ROW) * UNBINNED
