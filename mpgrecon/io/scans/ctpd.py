"""DICOM-CT-PD, the Mayo Clinic's format for clinical projections: one file for each view.

The tags and their meaning are those of Moen et al. (2021), Medical Physics 48:902, Table IV.
"""

import logging
import re
from collections import Counter
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...finding import Diagnosis, Finding, counted
from ...raw import Header, RawScan
from ..paths import is_dicom
from ..read_options import ReadOptions
from .ctpd_files import SeriesFrames, ViewFile, is_projection, read_view_file, tag_words
from .ctpd_series import SHIFTS, Series
from .frame_names import files_in
from .reader import Reader

log = logging.getLogger(__name__)
LOOKS = 10  # DICOM files, of which one must be a projection
MOST_NAMED = 10  # damaged views
DETECTORS = {"CYLINDRICAL": "arc", "FLAT": "flat"}
WATER = 0.01, 0.04  # 1/mm
# Where the file's x, y and z point in a patient. The format's frame is left-handed: seen from the
# table, x points right, y up and z into the gantry. GE's z points to the head, however they lie.
AXES = {"HFS": "LAS", "FFS": "RAI", "gantry": "LPS"}
GE_AXES = AXES | {"FFS": "RAS"}
WAYS = {
    "L": ("left", (1, 0, 0)),
    "R": ("right", (-1, 0, 0)),
    "P": ("back", (0, 1, 0)),
    "A": ("front", (0, -1, 0)),
    "S": ("head", (0, 0, 1)),
    "I": ("feet", (0, 0, -1)),
}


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
        series, header = Series(self._views()), Header(is_corrected=True, describes_geometry=True)
        _require_known_form(series)
        _orient(header, series, self.options)
        readings = _frames(series, _describe(header, series))
        _count_damage(header, series)
        if series.sound[0].photons is None:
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
        """The projections of one series, and the damaged files that may have been some."""
        files = [read_view_file(path) for path in self._series_files()]
        marked = [file for file in files if file.marked and _uid(file) is not None]
        if not self.path.is_dir():
            wanted = [_uid(file) for file in marked if file.path.name == self.path.name]
            marked = [file for file in marked if _uid(file) in wanted] or marked
        series = Counter(map(_uid, marked))
        if len(series) > 1:
            examples = {_uid(file): file.path.name for file in reversed(marked)}
            listed = ", ".join(f"{examples[uid]} ({count} views)" for uid, count in series.items())
            raise InputError(
                f"{self.path} holds {len(series)} series",
                f"name a file of the one you want: {listed}",
            )
        kept = [
            file
            for file in files
            if _uid(file) in series
            or (_uid(file) is None and (file.marked or file.path.suffix.lower() == ".dcm"))
        ]
        if others := sorted({file.path for file in files} - {file.path for file in kept}):
            some = counted(len(others), "DICOM file")
            log.info(
                "%s: left out %s of no view of this series, such as %s",
                self.path,
                some,
                others[0].name,
            )
        return kept


def _uid(file: ViewFile) -> str | None:
    return file.value("SeriesInstanceUID")


def _files_in(folder: Path) -> list[Path]:
    return [path for path in files_in(folder) if path.name[0] != "."]


def _is_ge(series: Series) -> bool:
    return bool(re.match(r"GE(MS)?(?![A-Z])", series.constant("Manufacturer", "")))


def _require_known_form(series: Series) -> None:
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


def _orient(header: Header, series: Series, options: ReadOptions) -> None:
    """Settle `patient_axes`, and say so: no reading can show that a volume is a mirror image."""
    axes, origin = options.patient_axes, "option"
    if axes is None:
        position = options.patient_position or series.constant("PatientPosition", None)
        if position not in AXES:
            raise InputError(
                f"{tag_words('PatientPosition')} in {series.folder} is {position or 'missing'}, "
                "and the patient's axes are known only for HFS and FFS",
                "give --patient-axes, or --patient-position gantry for a volume in the file's axes",
            )
        axes = (GE_AXES if _is_ge(series) else AXES)[position]
        origin = (
            f"assumed for {position} from {series.constant('Manufacturer', 'an unnamed maker')}"
        )
        if position == "HFS" and _is_ge(series):
            header.warnings.append(
                "left and right are not confirmed for GE's head-first series; check them in the "
                "image, and swap them with --patient-axes RAS"
            )
    header.offer("patient_axes", axes, origin)
    log.info(
        "%s: orientation %s (%s): the file's x, y and z point to the %s, the %s and the %s; "
        "--patient-axes overrules it",
        series.folder, axes, origin, *(WAYS[letter][0] for letter in axes),
    )  # fmt: skip


def _describe(header: Header, series: Series) -> tuple[bool, bool]:
    """The geometry in the patient's axes. Returns whether to reverse the rows, and the columns.

    In the file's own axes, θ is the gantry's angle, and the rows run against z. A mirror in the
    plane reverses the rotation and the columns, and one along z the rows.
    """
    axes = header.patient_axes or ""
    x, y, z = (WAYS[letter][1] for letter in axes)
    sense, up = x[0] * y[1] - x[1] * y[0], z[2]
    rows, columns = (series.constant(f"NumberofDetector{side}") for side in ("Rows", "Columns"))
    column, row = series.constant("DetectorCentralElement")  # counted from 1
    column = columns - column if _is_ge(series) else column  # or from 0, at the other end
    radius = series.constant("DetectorFocalCenterRadialDistance")
    values = {
        "beam": "cone",
        "detector": DETECTORS[series.constant("DetectorShape")],
        "column_pitch": series.constant("DetectorElementTransverseSpacing"),
        "row_pitch": series.constant("DetectorElementAxialSpacing"),
        "source_to_axis": radius,
        "source_to_detector": series.constant("ConstantRadialDistance"),
        "center_column": column - 1 if sense > 0 else columns - column,
        "center_row": rows - row if up > 0 else row - 1,
        "roll": 0.0,
        "angles": sense * np.degrees(series.turn()) + np.degrees(np.arctan2(-y[0], y[1])),
        "source_offsets": _spot(series, radius) * (1, sense, up),
        "source_z": up * series.heights(),
    }
    for name, value in values.items():
        header.offer(name, value, f"the tags, for {axes}")
    for name in ("WaterAttenuationCoefficient", "HUCalibrationFactor"):
        if WATER[0] < (water := series.constant(name, 0.0)) < WATER[1]:
            header.offer("mu_water", water, name)
    if header.mu_water is None:
        header.warnings.append("no tag gives water's attenuation in 1/mm; give --mu-water for HU")
    return up > 0, sense < 0


def _spot(series: Series, radius: float) -> np.ndarray:
    """The focal spot's radial, tangential and axial offsets in the gantry's frame, (views, 3)."""
    still = (0.0,) if series.constant("FlyingFocalSpotMode", None) in (None, "FFSNONE") else ()
    angle, z, outward = (series.each(name, *still) for name in SHIFTS)
    distance = radius + outward
    return np.stack([distance * np.cos(angle) - radius, -distance * np.sin(angle), z], axis=1)


def _frames(series: Series, flips: tuple[bool, bool]) -> SeriesFrames:
    size = tuple(int(series.constant(f"NumberofDetector{side}")) for side in ("Rows", "Columns"))
    image = series.constant("Rows"), series.constant("Columns")
    if sorted(image) != sorted(size):
        reason = "the detector has {} x {} elements, so get the series again".format(*size)
        raise series.refuse("Rows", "{} with {} Columns".format(*image), reason)
    return SeriesFrames(
        series.views,
        np.stack([series.each("RescaleSlope"), series.each("RescaleIntercept", 0)], axis=1),
        np.dtype("<i2" if series.constant("PixelRepresentation", 0) else "<u2"),
        (size[0], size[1]),
        transposed=image == size[::-1],
        flips=flips,
        numbers=np.arange(len(series.views)),
    )


def _count_damage(header: Header, series: Series) -> None:
    count, diagnoses = len(series.damage), []
    named = list(series.damage.values())[:MOST_NAMED]
    header.warnings += [f"a view gets no weight, as {error}" for error in named]
    header.warnings += [f"so do {count - MOST_NAMED} more damaged views"] * (count > MOST_NAMED)
    if count:
        message = f"the series has {counted(count, 'damaged view')}"
        done, remedy = "they get no weight", "get those files again"
        diagnoses = [Diagnosis("damaged views", count, "views", message, done, remedy)]
    header.found += Finding(counts={"damaged_views": count}, diagnoses=diagnoses)
