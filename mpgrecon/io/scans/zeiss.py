"""Zeiss Xradia's scans: one .txrm file with the frames, their shifts and their references."""

from itertools import count, takewhile
from pathlib import Path, PureWindowsPath

import numpy as np

from ...errors import InputError
from ...raw import Header, RawScan
from ...raw.header import Motion
from .containers import container_of, pages_of
from .described import Described
from .ole import Streams
from .page_frames import PageFrames
from .pages import Page
from .tiff import completed

CONE = 1  # of XrayGeometry. A microscope with a zone plate has another, and dummy distances


class Zeiss(Described):
    """The readings give the centre, the sense of rotation and the signs of the shifts."""

    name, ending = "Zeiss", ".txrm"

    def is_header(self, path: Path) -> bool:
        """Whether it is a scan, and not the record of a drift or a warm-up that lies beside one."""
        is_aside = path != self.path and path.stem.lower().endswith(("_drift", "_warmup"))
        return super().is_header(path) and not is_aside

    def frame_files(self) -> list[Path]:
        """Any reference that has a file of its own."""
        path = self.header_path()
        with container_of(path).blamed(path), Streams(path) as streams:
            return _outer_reference(streams)

    def read(self) -> RawScan:
        """The frames, which have no darks, and the beam that the file describes."""
        path = self.header_path()
        with container_of(path).blamed(path), Streams(path) as streams:
            raw = RawScan(self.name, PageFrames.of_pages(streams.views(), str(path)))
            header, views = raw.header, raw.readings.shape[0]
            if views < (planned := streams.whole("ImageInfo/NoOfImages")):
                header.warnings.append(f"the scan stopped after {views} of its {planned} views")
            _describe(header, streams, views)
            flats, header.flat_doses = _references(streams)
            if header.flat_doses is not None:
                header.offer(
                    "view_doses", _optional(streams, "ImageInfo/ExpTimes", views), "ExpTimes"
                )
        if flats and not self.options.flat_path:
            if flats[0].shape != raw.readings.shape[1:]:
                raise InputError(
                    f"the reference {flats[0].path} has another size than the frames of {path}",
                    "name the right one with --flat-path",
                )
            raw.flats = PageFrames.of_pages(flats, f"the references in {flats[0].path.name}")
            header.flats_are_interleaved = True
        else:
            header.flat_doses = None
        return completed(raw, self.options, path)


def _describe(header: Header, streams: Streams, views: int) -> None:
    origin, pixel = streams.path.name, float(streams.numbers("ImageInfo/PixelSize", 1)[0]) / 1000
    header.offer("angles", streams.numbers("ImageInfo/Angles", views), origin)
    if "ImageInfo/XrayGeometry" in streams and streams.whole("ImageInfo/XrayGeometry") == CONE:
        near, beyond = (
            float(np.median(np.abs(streams.numbers(f"ImageInfo/{part}toRADistance", views))))
            for part in "SD"
        )
        if not near > 0:
            raise ValueError(f"its source is {near:g} mm from the axis")
        pixel *= (near + beyond) / near  # it is stated at the axis
        header.offer("beam", "cone", origin)
        header.offer("source_to_axis", near, origin)
        header.offer("source_to_detector", near + beyond, origin)
        header.doubted = frozenset({"angles"})
    for name in ("column_pitch", "row_pitch"):
        header.offer(name, pixel or None, origin)
    # Each shift puts its frame back. What all share is the centre's, which is sought anyway.
    shifts = (_optional(streams, f"Alignment/{axis}-Shifts", views) for axis in "XY")
    across, up = (None if each is None else np.median(each) - each for each in shifts)
    if any(each is not None and each.any() for each in (across, up)):
        header.motion = Motion(f"the alignment of {origin}", across, up)


def _references(streams: Streams) -> tuple[list[Page], np.ndarray | None]:
    """The flats, and their exposure times if those are known."""
    numbered = (f"MultiReferenceData/Image{number}" for number in count(1))
    if names := list(takewhile(streams.__contains__, numbered)):
        times = _optional(streams, "MultiReferenceData/ImageInfo/ExpTimes", len(names))
        return streams.pages(names, "MultiReferenceData/DataType"), times
    if "ReferenceData/Image" in streams:
        times = _optional(streams, "ReferenceData/ExpTime", 1)
        return streams.pages(["ReferenceData/Image"], "ReferenceData/DataType"), times
    return [page for path in _outer_reference(streams) for page in pages_of(path)], None


def _outer_reference(streams: Streams) -> list[Path]:
    """The file that it names on the scanner's computer, if one of that name lies beside it."""
    named = streams.data(key) if (key := "ImageInfo/ReferenceFile") in streams else b""
    name = PureWindowsPath(named.partition(b"\0")[0].decode("latin-1")).name
    return [
        path for path in streams.path.parent.iterdir() if path.name == name != streams.path.name
    ]


def _optional(streams: Streams, name: str, values: int) -> np.ndarray | None:
    return streams.numbers(name, values) if name in streams else None
