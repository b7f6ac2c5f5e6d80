"""Nikon's scans: a .xtekct file, and TIFF frames that are already divided by their flat."""

import logging
import math
import re
from pathlib import Path, PureWindowsPath

import numpy as np

from ...errors import InputError
from ...raw import RawScan
from ..paths import listing
from ..text import read_text
from ..units import millimetres_per
from .frame_names import Series, projections_among, tiffs_in
from .frame_series import series_in
from .named import named_beside
from .reader import Reader
from .tiff import Tiff, completed
from .tiff_frames import TiffFrames

log = logging.getLogger(__name__)
ENDING = ".xtekct"
LEAST_TILT = 0.05  # degrees


class Nikon(Reader):
    """Only sizes are taken from the header. The readings give the centre, the roll, the sense of
    rotation and the signs of a tilt and a vertical offset, on which other programs disagree."""

    bytes_per_view = Tiff.bytes_per_view

    def recognises(self) -> bool:
        """Whether it is a .xtekct file, or a folder with one."""
        return bool(self._headers())

    def holds_raw_data(self) -> bool:
        """Whether it is the header itself."""
        return self.path.is_file() and self.recognises()

    def companions(self) -> set[Path]:
        """The header and the frames."""
        try:
            frames = self._frames(_Fields(self._header())).paths if self.recognises() else []
        except InputError:
            frames = []
        named = named_beside(self.options, frames[0].parent) if frames else []
        return {*self._headers(), *frames, *named}

    def read(self) -> RawScan:
        """The frames, and the cone beam that the header describes."""
        fields = _Fields(self._header())
        series, views = self._frames(fields), round(fields.number("Projections"))
        series.require_no_gap()
        if len(series.paths) not in (views, views + 1):  # a last frame may repeat the first
            raise InputError(
                f"{fields.path} has {views} projections, and there are {len(series.paths)} frames "
                f"from {series.paths[0].name} to {series.paths[-1].name}",
                "restore the missing ones",
            )
        for last in series.paths[views:]:
            log.info("%s is left out, as the header counts %d projections", last, views)
        raw = RawScan("Nikon", TiffFrames.of(series.paths[:views], series.pattern))
        shape = tuple(round(fields.number(f"DetectorPixels{axis}")) for axis in "YX")
        if raw.readings.shape[1:] != shape:
            raise InputError(
                "{} has {} x {} pixels, and {} says {} x {}".format(
                    series.paths[0], *raw.readings.shape[1:], fields.path.name, *shape
                ),
                "correct DetectorPixels and DetectorPixelSize there",
            )
        _describe(raw, fields)
        return completed(raw, self.options, series.paths[0].parent)

    def _headers(self) -> list[Path]:
        paths = [Path(each) for each in listing(self.path)] if self.path.is_dir() else [self.path]
        return [p for p in paths if p.suffix.lower() == ENDING and p.name[0] != "." and p.is_file()]

    def _header(self) -> Path:
        found = self._headers()
        if len(found) > 1:
            names = ", ".join(path.name for path in found)
            raise InputError(
                f"{self.path} holds several scans ({names})", "name one of those files"
            )
        return found[0]

    def _frames(self, fields: "_Fields") -> Series:
        home = fields.path.parent
        inner = PureWindowsPath(fields.text("InputFolderName")).name
        paths = (inner and tiffs_in(home / inner)) or tiffs_in(home)
        prefix = re.escape(fields.text("Name") + fields.text("InputSeparator"))
        named = [
            path for path in paths if re.fullmatch(rf"{prefix}_?\d+", path.stem, re.IGNORECASE)
        ]
        series = series_in(named)[0] if named else projections_among(series_in(paths), None)
        if series is None:
            raise InputError(
                f"{home} has no frames like {fields.text('Name')}_0001.tif",
                f"put them beside {fields.path.name}",
            )
        return series


class _Fields:
    """The section [XTekCT]. Other sections hold XML and repeat keys, which configparser refuses."""

    def __init__(self, path: Path) -> None:
        self.path, self.values, section = path, {}, ""
        for line in map(str.strip, read_text(path, "a Nikon header").split("\n")):
            if heading := re.match(r"\[(.*?)\]", line):
                section = heading[1].strip().lower()
            elif section == "xtekct" and "=" in line:
                key, _, value = line.partition("=")
                self.values[key.strip().lower()] = value.strip().strip('"')

    def text(self, key: str) -> str:
        return self.values.get(key.lower(), "")

    def number(self, key: str, default: float | None = None) -> float:
        if not self.text(key) and default is not None:
            return default
        try:
            value = float(self.text(key).replace(",", "."))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            found = f"{key}={self.text(key)[:40]}" if self.text(key) else f"no {key} under [XTekCT]"
            raise InputError(f"{self.path} has {found}", "give it a number")
        return value


def _describe(raw: RawScan, fields: _Fields) -> None:
    header, origin = raw.header, fields.path.name
    scale = millimetres_per(fields.text("Units").lower() or "mm")
    if scale is None:
        raise InputError(f"{fields.path} has Units={fields.text('Units')}", "give mm, cm, m or um")
    for name, key in (
        ("source_to_axis", "SrcToObject"),
        ("source_to_detector", "SrcToDetector"),
        ("column_pitch", "DetectorPixelSizeX"),
        ("row_pitch", "DetectorPixelSizeY"),
    ):
        header.offer(name, scale * fields.number(key), origin)
    steps = fields.number("AngularStep") * np.arange(raw.readings.shape[0])
    header.offer("angles", fields.number("InitialAngle", 0.0) + steps, origin)
    header.offer("beam", "cone", origin)
    header.offer("flat_value", fields.number("WhiteLevel", 0.0) or None, f"WhiteLevel in {origin}")
    header.doubted = frozenset({"angles"})
    sideways = "DetectorOffsetX", "ObjectOffsetX", "CentreOfRotationTop", "CentreOfRotationBottom"
    header.describes_geometry = not any(fields.number(key, 0.0) for key in sideways)
    if header.row_pitch:
        header.row_offset = scale * fields.number("DetectorOffsetY", 0.0) / header.row_pitch or None
    if abs(tilt := fields.number("ObjectTilt", 0.0)) > LEAST_TILT:
        header.offer("tilt", tilt, f"ObjectTilt in {origin}")
        header.doubted |= {"tilt"}
