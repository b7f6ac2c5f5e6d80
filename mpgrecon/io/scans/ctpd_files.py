"""The files of a DICOM-CT-PD series: each view's private tags, and where its pixels lie."""

import math
import os
import struct
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...raw import Frames
from ...raw.derived import BRIGHTEST
from ..paths import reading
from .dicom_elements import EXPLICIT, IMPLICIT, PIXEL_DATA, read_elements

# The tags are in implicit VR, so only this table says how to decode them.
TAGS = {
    "SeriesInstanceUID": (0x0020000E, "UI"),
    "InstanceNumber": (0x00200013, "IS"),
    "Manufacturer": (0x00080070, "LO"),
    "PatientPosition": (0x00185100, "CS"),
    "HUCalibrationFactor": (0x00180061, "DS"),
    "NumberOfFrames": (0x00280008, "IS"),
    "Rows": (0x00280010, "US"),
    "Columns": (0x00280011, "US"),
    "BitsAllocated": (0x00280100, "US"),
    "PixelRepresentation": (0x00280103, "US"),
    "RescaleIntercept": (0x00281052, "DS"),
    "RescaleSlope": (0x00281053, "DS"),
    "DetectorElementTransverseSpacing": (0x70291002, "FL"),
    "DetectorElementAxialSpacing": (0x70291006, "FL"),
    "DetectorShape": (0x7029100B, "CS"),
    "NumberofDetectorRows": (0x70291010, "US"),
    "NumberofDetectorColumns": (0x70291011, "US"),
    "DetectorFocalCenterAngularPosition": (0x70311001, "FL"),
    "DetectorFocalCenterAxialPosition": (0x70311002, "FL"),
    "DetectorFocalCenterRadialDistance": (0x70311003, "FL"),
    "ConstantRadialDistance": (0x70311031, "FL"),
    "DetectorCentralElement": (0x70311033, "FL"),
    "SourceAngularPositionShift": (0x7033100B, "FL"),
    "SourceAxialPositionShift": (0x7033100C, "FL"),
    "SourceRadialDistanceShift": (0x7033100D, "FL"),
    "FlyingFocalSpotMode": (0x7033100E, "CS"),
    "NumberofSpectra": (0x70331061, "US"),
    "LogFlag": (0x70391009, "CS"),
    "WaterAttenuationCoefficient": (0x70411001, "DS"),
}
PHOTON_STATISTICS, PER_FRAME_GROUPS = 0x70331065, 0x52009230
MARKS = {0x70291010, 0x70291011, 0x70311001}
WANTED = {PHOTON_STATISTICS, PER_FRAME_GROUPS, PIXEL_DATA, *(tag for tag, _ in TAGS.values())}
_PLACES = {name: place for place, name in enumerate(TAGS)}
BINARY = {"FL": "f", "FD": "d", "US": "H", "SS": "h", "UL": "I", "SL": "i"}


class ViewFile(NamedTuple):
    """`values` has each of TAGS or None. `pixels` and `photons` are (offset, length) in bytes.

    `damage` says why the view cannot be used. A file that is not `marked` lacks the private tags.
    """

    path: Path
    values: tuple[Any, ...]
    pixels: tuple[int, int] = (0, 0)
    photons: tuple[int, int] | None = None
    damage: InputError | None = None
    marked: bool = False

    def value(self, name: str) -> Any:
        """The value of one of TAGS."""
        return self.values[_PLACES[name]]


def tag_words(name: str) -> str:
    """A tag's name and number, such as "Rows (0028,0010)"."""
    return "{} ({:04X},{:04X})".format(name, *divmod(TAGS[name][0], 0x10000))


def is_projection(path: Path) -> bool:
    """Whether a DICOM file has the private groups of DICOM-CT-PD."""
    try:
        return bool(read_elements(path, MARKS)[0])
    except InputError:
        return False


def read_view_file(path: Path) -> ViewFile:
    """As much of a file as can be read."""
    try:
        elements, syntax = read_elements(path, WANTED)
    except InputError as error:
        return ViewFile(path, (None,) * len(TAGS), damage=error.with_traceback(None))
    values, faults = [], []
    pixels, photons = (
        (each.offset, each.length) if each and each.length else None
        for each in map(elements.get, (PIXEL_DATA, PHOTON_STATISTICS))
    )
    if not (marked := bool(elements.keys() & MARKS)):
        faults.append((f"{path} has none of DICOM-CT-PD's tags", "get the file again"))
    if PER_FRAME_GROUPS in elements:
        cause = f"{path} holds many views, in a form of DICOM-CT-PD whose tags are not known"
        faults.append((cause, "give a series with one file for each view"))
    if syntax not in (IMPLICIT, EXPLICIT):
        faults.append(
            (f"{path} is compressed or big endian", "convert it with dcmconv or gdcmconv")
        )
    if pixels is None or sum(pixels) > os.path.getsize(path):
        faults.append((f"{path} ends before its pixels do", "copy it again"))
    for name, (tag, kind) in TAGS.items():
        each = elements.get(tag)
        try:
            values.append(_decoded(name, each.VR, each.value) if each and each.value else None)
        except (struct.error, ValueError):
            values.append(None)
            faults.append((f"{tag_words(name)} in {path} is no valid {kind}", "get the file again"))
    damage = InputError(*faults[0]) if faults else None
    return ViewFile(path, tuple(values), pixels or (0, 0), photons, damage, marked)


@lru_cache(maxsize=256)  # most values are the same in every file
def _decoded(name: str, stated: str | None, data: bytes) -> Any:
    kind = TAGS[name][1] if stated in (None, "UN", "OB") else stated
    if kind in BINARY:
        numbers = [number for (number,) in struct.iter_unpack("<" + BINARY[kind], data)]
    else:
        text = data.decode("latin-1").strip(" \0")
        if kind not in ("DS", "IS") or not text:
            return text.upper() or None
        numbers = [float(part) for part in text.split("\\")]
    if not all(map(math.isfinite, numbers)) or len(numbers) != 1 + name.endswith("CentralElement"):
        raise ValueError(name)
    return numbers[0] if len(numbers) == 1 else tuple(numbers)


@dataclass(frozen=True, eq=False)
class SeriesFrames(Frames):
    """The counts I0 exp(-p) of some views or, with `open_beam`, just their I0.

    p = stored x slope + intercept, with the two in `scales` (files, 2). I0 is 1 in a series with
    no PhotonStatistics. `size` is the detector's (rows, columns), and `flips` reverse each.
    A view whose file is None is damaged, and reads NaN.
    """

    files: list[ViewFile | None]
    scales: np.ndarray
    stored: np.dtype
    size: tuple[int, int]
    transposed: bool
    flips: tuple[bool, bool]
    numbers: np.ndarray
    open_beam: bool = False

    @property
    def name(self) -> str:
        """The tag that holds them."""
        return "PhotonStatistics" if self.open_beam else "PixelData"

    @property
    def dtype(self) -> np.dtype:
        """float32."""
        return np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, int, int]:
        """(selected views, rows, columns)."""
        return len(self.numbers), *self.size

    def select(self, which: Any) -> "SeriesFrames":
        """Some of the views, still unread."""
        return replace(self, numbers=self.numbers[which])

    def read(self, rows: range) -> np.ndarray:
        """Some rows of every selected view, as float32 (views, rows, columns)."""
        frames = np.ones((len(self.numbers), len(rows), self.size[1]), np.float32)
        up, across = (-1 if flip else 1 for flip in self.flips)
        for frame, number in zip(frames, self.numbers, strict=True):
            if (view := self.files[number]) is None:
                frame[:] = np.nan
                continue
            with reading(view.path), open(view.path, "rb", buffering=0) as file:
                if not self.open_beam:
                    image = _array(file, view.pixels[0], self.stored, math.prod(self.size))
                    image = image.reshape(self.size, order="F" if self.transposed else "C")
                    frame[:] = image[::up, ::across][rows.start : rows.stop : rows.step]
                    slope, intercept = -self.scales[number].astype(np.float32)
                    np.exp((frame * slope + intercept).clip(max=-BRIGHTEST), out=frame)
                if view.photons:
                    frame *= _array(file, view.photons[0], np.dtype("<f4"), self.size[1])[::across]
        return frames


def _array(file: Any, offset: int, dtype: np.dtype, count: int) -> np.ndarray:
    data = os.pread(file.fileno(), count * dtype.itemsize, offset)
    if len(data) < count * dtype.itemsize:
        raise InputError(f"{file.name} has changed since it was indexed", "run again")
    return np.frombuffer(data, dtype)
