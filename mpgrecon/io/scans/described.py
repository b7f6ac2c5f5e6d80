"""What the readers of laboratory scanners share: a header, and numbered frames beside it."""

import logging
import re
from abc import abstractmethod
from contextlib import suppress
from pathlib import Path

from ...errors import InputError
from ...raw import Header, RawScan
from ..geometry_file import describes_scanner
from ..paths import listing
from .frame_names import Series, images_in, projections_among
from .frame_series import series_in
from .named import named_beside
from .page_frames import PageFrames
from .reader import Reader
from .tiff import Tiff

log = logging.getLogger(__name__)


class Described(Reader):
    """A scan that is named by its header, which has that `ending`, or by the header's folder."""

    name: str
    ending: str
    bytes_per_view = Tiff.bytes_per_view
    yields_to_geometry = True
    """Whether a folder is only frames, if the user's --geometry describes the whole scanner."""

    def recognises(self) -> bool:
        """Whether it is such a header, or a folder with one."""
        if not self._headers():
            return False
        is_frames = self.yields_to_geometry and self.path.is_dir()
        return not (is_frames and describes_scanner(self.options.geometry))

    def is_header(self, path: Path) -> bool:
        """Whether a file is this scanner's header, from a quick look at a file."""
        return path.suffix.lower() == self.ending

    @abstractmethod
    def frame_files(self) -> list[Path]:
        """The scan's files beside its header."""

    def holds_raw_data(self) -> bool:
        """Whether it is the header itself."""
        return self.path.is_file() and self.recognises()

    def companions(self) -> set[Path]:
        """The header and the frames."""
        frames: list[Path] = []
        with suppress(InputError):
            frames = self.frame_files() if self.recognises() else []
        named = named_beside(self.options, frames[0].parent) if frames else []
        return {*self._headers(), *frames, *named}

    def header_path(self) -> Path:
        """The one header."""
        found = self.distinct(self._headers())
        if len(found) > 1:
            names = ", ".join(path.name for path in found)
            raise InputError(
                f"{self.path} holds several scans ({names})", "name one of those files"
            )
        return found[0]

    def distinct(self, headers: list[Path]) -> list[Path]:
        """One for each scan, where a scanner writes several."""
        return headers

    def counted(self, series: Series, views: int, shape: tuple[float, ...], spare: int) -> RawScan:
        """The first `views` of a series whose frames the header says are (rows, columns).

        Up to `spare` more may follow, such as one that repeats the first.
        """
        series.require_no_gap()
        path, (first, *_, last) = self.header_path(), series.paths * 2
        if not views <= len(series.paths) <= views + spare:
            raise InputError(
                f"{path} has {views} projections, and there are {len(series.paths)} frames "
                f"from {first.name} to {last.name}",
                "restore the missing ones",
            )
        for extra in series.paths[views:]:
            log.info("%s is left out, as the header counts %d projections", extra, views)
        raw = RawScan(self.name, PageFrames.of(series.paths[:views], series.pattern))
        if shape and raw.readings.shape[1:] != shape:
            raise InputError(
                "{} has {} x {} pixels, and {} says {:g} x {:g}".format(
                    first, *raw.readings.shape[1:], path.name, *shape
                ),
                "correct the size of the frames and of their pixels there",
            )
        return raw

    def _headers(self) -> list[Path]:
        paths = [Path(each) for each in listing(self.path)] if self.path.is_dir() else [self.path]
        return [p for p in paths if p.name[:1] != "." and self.is_header(p) and p.is_file()]


def numbered(header: Path, prefix: str, folder: str = "") -> Series:
    """The frames `prefix`0001 and so on, in a folder beside the header or else in its own.

    If they have been renamed, they are the longest series there.
    """
    paths = (folder and images_in(header.parent / folder)) or images_in(header.parent)
    form = re.compile(rf"{re.escape(prefix)}_?\d+", re.IGNORECASE)
    named = [path for path in paths if form.fullmatch(path.stem)]
    if series := series_in(named)[0] if named else projections_among(series_in(paths), None):
        return series
    raise InputError(
        f"{header.parent} has no frames named {prefix} and a number",
        f"put them beside {header.name}",
    )


def describe_cone(
    header: Header, origin: str, near: float, far: float, pitches: tuple[float, float]
) -> None:
    """The distances from the source to the axis and to the detector, and the pitches of the
    columns and the rows, all in mm. Programs disagree on the sense of every scanner's angles."""
    values = {"beam": "cone", "source_to_axis": near, "source_to_detector": far}
    for name, value in (values | {"column_pitch": pitches[0], "row_pitch": pitches[1]}).items():
        header.offer(name, value, origin)
    header.doubted |= {"angles"}
