"""Scans in TIFF files: a folder or a pattern of frames, a multi-page file, or one sinogram."""

from contextlib import suppress
from pathlib import Path

from ...errors import InputError
from ...raw import Frames, RawScan
from ...raw.derived import Turned
from .. import geometry_file
from ..number_table import read_table
from ..read_options import ReadOptions
from .frame_names import (
    LEAST_SCAN,
    PROJECTION_FOLDERS,
    Series,
    projections_among,
    subfolders,
    tiffs_in,
)
from .frame_series import series_in, with_first_parts
from .hdf5_frames import parse_axes
from .named import lines_as_frames, named_beside, named_frames, tiff_frames
from .reader import Reader
from .tiff_frames import TiffFrames, is_our_volume, is_tiff, opened, pages_of


class Tiff(Reader):
    """Frames with no header, whose geometry the user gives. Flats and darks lie beside them."""

    bytes_per_view = 1000

    def recognises(self) -> bool:
        """Whether it is a TIFF file, or a folder or a pattern with some."""
        return is_tiff(self.path) or bool(tiffs_in(self.path) or subfolders(self.path, None))

    def holds_raw_data(self) -> bool:
        """Whether it is a file of whole numbers, as a camera's are and none of our volumes."""
        if not is_tiff(self.path):
            return False
        with opened(self.path) as file:
            return file.pages.first.dtype is not None and file.pages.first.dtype.kind in "iu"

    def companions(self) -> set[Path]:
        """The projections, flats and darks, but no stray file such as an earlier volume."""
        try:
            scan = self._projections() if self.recognises() else None
        except InputError:
            return set(tiffs_in(self.path))
        if scan is None:
            return set()
        specs = {"flats": self.options.flat_path, "darks": self.options.dark_path}
        others = [path for role in specs if not specs[role] for path in self._beside(scan, role)]
        return {*scan.paths, *others, *named_beside(self.options, scan.paths[0].parent)}

    def read(self) -> RawScan:
        """The frames, with the top of the detector in the last row as our z has it."""
        scan, options = self._projections(), self.options
        scan.require_no_gap()
        frames: Frames = TiffFrames.of(scan.paths, scan.pattern)
        if frames.shape[0] == 1:
            self._require_sinogram(scan.paths[0])
            frames = lines_as_frames(frames)
        raw, home = RawScan("TIFF", frames), scan.paths[0].parent
        raw.header.warnings += self._other_parts() if self.path.is_file() else []
        for role, spec in (("flats", options.flat_path), ("darks", options.dark_path)):
            if not spec and (paths := self._beside(scan, role)):
                label = ", ".join(series.pattern for series in series_in(paths))
                setattr(
                    raw, role, tiff_frames(paths, label, frames.shape[1:], f"--{role[:4]}-path")
                )
        raw.header.angle_hint = (
            "TIFF files hold none, so describe the scanner with --geometry FILE.toml, or give "
            "--angles FIRST,LAST or a text file of them as --theta-path"
        )
        return completed(raw, options, home)

    def _projections(self) -> Series:
        if self.path.is_file():
            if is_our_volume(self.path):
                raise InputError(
                    f"{self.path} is a reconstructed volume", "give the scan it was made from"
                )
            return Series(self.path.name, [self.path], [0])
        views = None
        if self.options.geometry:
            stated = geometry_file.read_values(Path(self.options.geometry))
            views = stated.get("views") or len(stated.get("angles", [])) or None
        inner = subfolders(self.path, None)
        for place in (*inner[: len(inner) == 1], self.path):
            if scan := projections_among(_series_of(tiffs_in(place)), views):
                return scan
        raise InputError(
            f"{self.path} has no projections among its TIFF files, only flats, darks or volumes",
            "name their folder, a pattern in quotes, or the scan files",
        )

    def _beside(self, scan: Series, role: str) -> list[Path]:
        """The flats or darks beside the projections, or in a folder so named."""
        home = scan.paths[0].parent
        own = set(scan.paths)
        found = _series_of([path for path in tiffs_in(home) if path not in own])
        found = [series for series in found if series.role(apart_from=scan) == role]
        if not found and self.path.is_dir() and home != self.path:
            found = [series for series in _series_of(tiffs_in(self.path)) if series.role() == role]
        folders = [] if found else subfolders(home, role)
        if not found and home != self.path and PROJECTION_FOLDERS.fullmatch(home.name.lower()):
            folders += subfolders(home.parent, role)
        found += [series for folder in folders for series in series_in(tiffs_in(folder))]
        return scan.nearest([path for series in found for path in series.paths])

    def _other_parts(self) -> list[str]:
        """A warning, if the one file that is named has a stack's further parts beside it."""
        stem = self.path.name.partition(".")[0]
        alike = [path for path in tiffs_in(self.path.parent) if path.name.startswith(stem)]
        return [
            f"{series.paths[1].name} seems to go on with this stack, and is left out; to read all "
            f"{len(series.paths)} parts, name '{self.path.with_name(series.pattern)}' in quotes"
            for series in _series_of(alike)
            if series.paths[0] == self.path and series.pattern.startswith(f"{stem}*")
        ]

    def _require_sinogram(self, path: Path) -> None:
        """A shell turns an unquoted pattern into many scans of one frame each."""
        series = next((s for s in series_in(tiffs_in(path.parent)) if path in s.paths), None)
        if series and len(series.paths) >= LEAST_SCAN and not self.options.axes:
            raise InputError(
                f"{path} is one of {len(series.paths)} frames",
                f"name their folder, or the pattern '{path.with_name(series.pattern)}' in quotes. "
                "If it is a sinogram, give --axes theta:x",
            )


def _series_of(paths: list[Path]) -> list[Series]:
    found = [series for series in series_in(paths) if not is_our_volume(series.paths[0])]
    return with_first_parts(found, _frames_in)


def _frames_in(path: Path) -> int:
    with suppress(InputError):
        return len(pages_of(path))
    return 0


def completed(raw: RawScan, options: ReadOptions, home: Path) -> RawScan:
    """TIFF frames with what the options name, turned as --axes and --up say."""
    header, shape = raw.header, raw.readings.shape[1:]
    if options.flat_path:
        raw.flats = named_frames(options.flat_path, "--flat-path", shape, home)
    if options.dark_path:
        raw.darks = named_frames(options.dark_path, "--dark-path", shape, home)
    if options.theta_path:
        numbers, words = read_table(Path(options.theta_path), "the angles")
        angles = numbers[0] if len(numbers) == 1 else numbers[:, min(1, numbers.shape[1] - 1)]
        header.insist("angles", angles, options.theta_path)
        header.angle_units = "radians" if "radian" in words else "degrees" if "deg" in words else ""
    roles = parse_axes(options.axes or "theta:y:x", raw.readings.name)
    if roles not in ((0, 1, 2), (0, 2, 1), (0, 2)):
        raise InputError(
            f"--axes is {options.axes}, and TIFF files are read as theta:y:x, theta:x:y or theta:x",
            "give one of those",
        )

    def upright(frames: Frames) -> Frames:
        return Turned(frames, roles == (0, 2, 1), reversed=options.up != "last-row")

    raw.readings = upright(raw.readings)
    raw.flats, raw.darks = (frames and upright(frames) for frames in (raw.flats, raw.darks))
    if options.background_frames:
        background = named_frames(options.background_frames, "--background", shape, home)
        header.insist("background", upright(background), background.name)
    return raw
