"""DICOM-CT-PD, the Mayo Clinic's format for clinical projections: one file for each view.

The tags and their meaning are those of Moen et al. (2021), Medical Physics 48:902, Table IV.
"""

import os
from collections import Counter
from dataclasses import replace
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...geometry import check_scan_size
from ...raw import Header, RawScan
from ..paths import is_dicom
from .ctpd_files import (
    TAGS,
    SeriesFrames,
    ViewFile,
    is_projection,
    read_view_file,
    tag_words,
)
from .reader import Reader

LOOKS = 10  # DICOM files, of which one must be a projection
DETECTORS = {"CYLINDRICAL": "arc", "FLAT": "flat"}
WIDEST_SHIFT = 0.01  # radians; the dictionary of 2016 swaps this tag with the shift in z
OFF_THE_LINE = 0.5  # rows at the axis, by which the table may leave a steady feed
WATER = 0.01, 0.04  # 1/mm


class DicomCtPd(Reader):
    """A folder with one series, or any file of it. The volume gets the patient's coordinates."""

    bytes_per_view = 1500

    def recognises(self) -> bool:
        """Whether the file, or one of the folder's first DICOM files, is a projection."""
        return any(map(is_projection, islice(filter(is_dicom, self._named()), LOOKS)))

    def companions(self) -> set[Path]:
        """The files beside it that may be its other views."""
        return set(self._series_files()) if self.recognises() else set()

    def read(self) -> RawScan:
        """Index every file. The pixels stay on disk."""
        for name in ("data_kind", "flat_path", "dark_path"):
            if getattr(self.options, name) not in (None, "line-integrals"):
                raise InputError(
                    f"{self.path} is DICOM-CT-PD, which has line integrals and its own I0",
                    f"drop --{name.replace('_', '-')}",
                )
        series, header = _Series(self._views()), Header(is_corrected=True, describes_geometry=True)
        _require_known_form(series)
        position = self.options.patient_position or series.constant("PatientPosition", None)
        if position not in ("HFS", "FFS", "gantry"):
            raise InputError(
                f"{tag_words('PatientPosition')} in {self.path} is {position or 'missing'}, and "
                "the patient's axes are known only for HFS and FFS",
                "give --patient-position gantry for a volume in the scanner's axes",
            )
        readings = _frames(series, head_first=position == "HFS")
        _describe(header, series, position)
        if series.files[0].photons is None:
            header.offer("data_kind", "transmission", "the lack of PhotonStatistics")
            return RawScan("DICOM-CT-PD", readings, header=header)
        return RawScan("DICOM-CT-PD", readings, replace(readings, open_beam=True), header=header)

    def _named(self) -> list[Path]:
        if not self.path.is_dir():
            return [self.path] if self.path.is_file() else []
        return _files_in(self.path)

    def _series_files(self) -> list[Path]:
        files = _files_in(self.path if self.path.is_dir() else self.path.parent)
        return [path for path in files if path.suffix.lower() == ".dcm" or is_dicom(path)]

    def _views(self) -> list[ViewFile]:
        views = [view for view in map(read_view_file, self._series_files()) if view]
        if not self.path.is_dir():
            wanted = next(view for view in views if view.path.name == self.path.name)
            views = [view for view in views if view.values[0] == wanted.values[0]]
        series = Counter(view.values[0] for view in views)
        if len(series) > 1:
            examples = {view.values[0]: view.path.name for view in reversed(views)}
            listed = ", ".join(f"{examples[uid]} ({count} views)" for uid, count in series.items())
            raise InputError(
                f"{self.path} holds {len(series)} series",
                f"name a file of the one you want: {listed}",
            )
        return views


def _files_in(folder: Path) -> list[Path]:
    try:
        with os.scandir(folder) as entries:
            names = sorted(entry.name for entry in entries if entry.is_file())
    except OSError:
        return []
    return [folder / name for name in names if name[0] != "."]


class _Series:
    """The files in the order of their InstanceNumber, and each tag's values."""

    def __init__(self, files: list[ViewFile]) -> None:
        self.files = files
        numbers = self.each("InstanceNumber")
        self.files = [files[index] for index in np.argsort(numbers, kind="stable")]
        for (one, other), (number, later) in zip(
            pairwise(self.files), pairwise(np.sort(numbers)), strict=True
        ):
            if later == number:
                raise InputError(
                    f"{one.path} and {other.path.name} are both view {number:.0f}", "remove one"
                )
            if later != number + 1:
                raise InputError(
                    f"the view with InstanceNumber {number + 1:.0f} is missing, between "
                    f"{one.path} and {other.path.name}",
                    "download the series again",
                )

    def _column(self, name: str, *default: Any) -> list[Any]:
        index = list(TAGS).index(name)
        values = [file.values[index] for file in self.files]
        if None in values and (not default or values.count(None) < len(values)):
            raise InputError(
                f"{self.files[values.index(None)].path} has no {tag_words(name)}, without which "
                "its rays are not known",
                "get a series that has it",
            )
        return [*default] * len(values) if None in values else values

    def each(self, name: str, *default: float) -> np.ndarray:
        """A number for each view. A `default` stands for a tag that no file has."""
        return np.array(self._column(name, *default), float)

    def constant(self, name: str, *default: Any) -> Any:
        """The value that all views must share."""
        values = self._column(name, *default)
        usual = Counter(values).most_common(1)[0][0]
        for file, value in zip(self.files, values, strict=True):
            if value != usual and (isinstance(value, str) or not np.allclose(value, usual, 1e-5)):
                raise InputError(
                    f"{tag_words(name)} is {value} in {file.path} and {usual} in the other views",
                    "give the views of one scan",
                )
        return usual

    def refuse(self, name: str, value: Any, reason: str) -> InputError:
        """The error for a series that has a value which we cannot read."""
        return InputError(f"{tag_words(name)} in {self.files[0].path.parent} is {value}", reason)


def _require_known_form(series: _Series) -> None:
    for name, default, known, reason in (
        ("DetectorShape", (), DETECTORS, "only CYLINDRICAL and FLAT detectors are modelled"),
        ("NumberofSpectra", (1,), (1,), "give a series from one source at one voltage"),
        ("NumberOfFrames", (1,), (1,), "give a series with one file for each view"),
        ("BitsAllocated", (16,), (16,), "give a series of 16-bit pixels"),
        (
            "LogFlag",
            ("YES",),
            ("YES",),
            "the scale of unlogged data is unknown, so give logged ones",
        ),
    ):
        if (value := series.constant(name, *default)) not in known:
            raise series.refuse(name, value, reason)


def _frames(series: _Series, head_first: bool) -> SeriesFrames:
    size = tuple(int(series.constant(f"NumberofDetector{side}")) for side in ("Rows", "Columns"))
    image = series.constant("Rows"), series.constant("Columns")
    check_scan_size(len(series.files), *size)
    if sorted(image) != sorted(size):
        reason = "the detector has {} x {} elements, so get the series again".format(*size)
        raise series.refuse("Rows", "{} with {} Columns".format(*image), reason)
    has_photons = any(file.photons for file in series.files)
    for file in series.files:
        if file.pixels[1] < 2 * size[0] * size[1]:
            raise InputError(f"{file.path} has too few pixels for its detector", "get it again")
        if has_photons and (file.photons or (0, 0))[1] != 4 * size[1]:
            raise InputError(
                f"PhotonStatistics (7033,1065) in {file.path} does not have one number for each "
                f"of the {size[1]} columns",
                "get the file again",
            )
    return SeriesFrames(
        series.files,
        np.stack([series.each("RescaleSlope"), series.each("RescaleIntercept", 0)], axis=1),
        np.dtype("<i2" if series.constant("PixelRepresentation", 0) else "<u2"),
        (size[0], size[1]),
        transposed=image == size[::-1],
        flips=(not head_first, head_first),
        numbers=np.arange(len(series.files)),
    )


def _describe(header: Header, series: _Series, position: str) -> None:
    """A patient who lies head first has the gantry's frame turned about y; feet first, about z."""
    way = -1 if position == "HFS" else 1
    rows, columns = (series.constant(f"NumberofDetector{side}") for side in ("Rows", "Columns"))
    column, row = series.constant("DetectorCentralElement")  # counted from 1
    turn = np.unwrap(series.each("DetectorFocalCenterAngularPosition"))
    radius = series.constant("DetectorFocalCenterRadialDistance")
    values = {
        "beam": "cone",
        "detector": DETECTORS[series.constant("DetectorShape")],
        "column_pitch": series.constant("DetectorElementTransverseSpacing"),
        "row_pitch": series.constant("DetectorElementAxialSpacing"),
        "source_to_axis": radius,
        "source_to_detector": series.constant("ConstantRadialDistance"),
        "center_column": column - 1 if way > 0 else columns - column,
        "center_row": rows - row if way > 0 else row - 1,
        "roll": 0.0,
        "angles": way * np.degrees(turn) + (0 if position == "gantry" else 180),
        "source_offsets": _spot(series, radius) * (1, way, way),
    }
    row_at_axis = values["row_pitch"] * radius / (values["source_to_detector"] or 1)
    values["source_z"] = way * _steady_feed(series, turn, row_at_axis)
    for name, value in values.items():
        header.offer(name, value, f"the tags, for {position}")
    for name in ("WaterAttenuationCoefficient", "HUCalibrationFactor"):
        if WATER[0] < (water := series.constant(name, 0.0)) < WATER[1]:
            header.offer("mu_water", water, name)
    if header.mu_water is None:
        header.warnings.append("no tag gives water's attenuation in 1/mm; give --mu-water for HU")


def _spot(series: _Series, radius: float) -> np.ndarray:
    """The focal spot's radial, tangential and axial offsets in the gantry's frame, (views, 3)."""
    still = (0.0,) if series.constant("FlyingFocalSpotMode", None) in (None, "FFSNONE") else ()
    angle, z, outward = (
        series.each(f"Source{name}Shift", *still)
        for name in ("AngularPosition", "AxialPosition", "RadialDistance")
    )
    if (widest := np.abs(angle).max()) > WIDEST_SHIFT:
        raise series.refuse(
            "SourceAngularPositionShift",
            f"{widest:.3g} radians, as if swapped with the shift in z",
            "files of 2016 may be so, so get the series as it was reissued in 2021",
        )
    distance = radius + outward
    return np.stack([distance * np.cos(angle) - radius, -distance * np.sin(angle), z], axis=1)


def _steady_feed(series: _Series, turn: np.ndarray, row: float) -> np.ndarray:
    """The line through the table's positions, which the tag rounds."""
    name = "DetectorFocalCenterAxialPosition"
    heights = series.each(name)
    if not np.ptp(heights) or not np.ptp(turn):
        return heights
    line = np.polynomial.Polynomial.fit(turn, heights, 1)(turn)
    if (off := np.abs(line - heights).max()) > OFF_THE_LINE * row:
        raise series.refuse(
            name, f"up to {off:.3g} mm off a steady feed", "give one helix or one axial turn"
        )
    return line
