"""Scans in TIFF or other image files: a folder or a pattern of frames, a stack, or a sinogram."""

from contextlib import suppress
from pathlib import Path

from ...errors import InputError
from ...raw import Frames, RawScan
from ...raw.derived import Sinograms, Turned
from .. import geometry_file
from ..number_table import read_table
from ..read_options import ReadOptions
from .beside import with_files_beside
from .containers import Meta, container_of, holds_frames, is_our_volume, pages_of
from .frame_names import (
    LEAST_SCAN,
    PROJECTION_FOLDERS,
    Series,
    images_in,
    projections_among,
    subfolders,
)
from .frame_series import series_in, with_first_parts
from .hdf5_frames import parse_axes
from .named import lines_as_frames, named_beside, named_frames, stored_frames
from .page_frames import PageFrames
from .reader import Reader
from .rtk import describe_metaimage

BY_SINOGRAM = (1, 0, 2)  # y:theta:x


class Tiff(Reader):
    """Frames with no header, whose geometry the user gives. Flats and darks lie beside them."""

    bytes_per_view = 1000

    def recognises(self) -> bool:
        """Whether it is an image file, or a folder or a pattern with some."""
        return holds_frames(self.path) or bool(images_in(self.path) or subfolders(self.path, None))

    def holds_raw_data(self) -> bool:
        """Whether it is a file that may be a camera's, and is none of our volumes or pictures."""
        return holds_frames(self.path) and container_of(self.path).may_be_raw(self.path)

    def implied_options(self) -> ReadOptions:
        """The options, with the geometry or the angles that lie beside the frames."""
        return with_files_beside(self.options, self.path)

    def companions(self) -> set[Path]:
        """The projections, flats and darks, but no stray file such as an earlier volume."""
        try:
            scan = self._projections() if self.recognises() else None
        except InputError:
            return set(images_in(self.path))
        if scan is None:
            return set()
        specs = {"flats": self.options.flat_path, "darks": self.options.dark_path}
        others = [path for role in specs if not specs[role] for path in self._beside(scan, role)]
        with suppress(InputError):
            if isinstance(container_of(scan.paths[0]), Meta):  # a .mhd has its pixels beside it
                others += [pages_of(path)[0].path for path in [*scan.paths, *others]]
            implied = self.implied_options()
            others += map(Path, filter(None, (implied.geometry, implied.theta_path)))
        return {*scan.paths, *others, *named_beside(self.options, scan.paths[0].parent)}

    def read(self) -> RawScan:
        """The frames, with the top of the detector in the last row as our z has it."""
        scan, options = self._projections(), self.options
        scan.require_no_gap()
        frames: Frames = PageFrames.of(scan.paths, scan.pattern)
        if parse_axes(options.axes or "theta:y:x", frames.name) == BY_SINOGRAM:
            frames = Sinograms(frames)
        elif frames.shape[0] == 1:
            self._require_sinogram(scan.paths[0])
            frames = lines_as_frames(frames)
        container = container_of(scan.paths[0])
        raw = RawScan(container.name, frames)
        raw.header.warnings += self._other_parts() if self.path.is_file() else []
        for role, spec in (("flats", options.flat_path), ("darks", options.dark_path)):
            if not spec and (paths := self._beside(scan, role)):
                label = ", ".join(series.pattern for series in series_in(paths))
                setattr(
                    raw, role, stored_frames(paths, label, frames.shape[1:], f"--{role[:4]}-path")
                )
        if isinstance(container, Meta) and not options.axes:
            is_raw = bool(raw.flats or options.flat_path or options.data_kind)
            describe_metaimage(raw, scan.paths[0], is_raw)
        raw.header.angle_hint = (
            f"{container.name} files hold none, so describe the scanner with --geometry "
            "FILE.toml, or give --angles FIRST,LAST or a text file of them as --theta-path"
        )
        return completed(raw, options, scan.paths[0])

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
            if scan := projections_among(_series_of(images_in(place)), views):
                return scan
        raise InputError(
            f"{self.path} has no projections among its image files, only flats, darks or volumes",
            "name their folder, a pattern in quotes, or the scan files",
        )

    def _beside(self, scan: Series, role: str) -> list[Path]:
        """The flats or darks beside the projections, or in a folder so named."""
        home, kind, own = scan.paths[0].parent, container_of(scan.paths[0]), set(scan.paths)
        found = _series_of([path for path in images_in(home, kind) if path not in own])
        found = [series for series in found if series.role(apart_from=scan) == role]
        if not found and self.path.is_dir() and home != self.path:
            found = [series for series in _series_of(images_in(self.path)) if series.role() == role]
        folders = [] if found else subfolders(home, role)
        if not found and home != self.path and PROJECTION_FOLDERS.fullmatch(home.name.lower()):
            folders += subfolders(home.parent, role)
        found += [series for folder in folders for series in series_in(images_in(folder))]
        return scan.nearest([path for series in found for path in series.paths])

    def _other_parts(self) -> list[str]:
        """A warning, if the one file that is named has a stack's further parts beside it."""
        stem = self.path.name.partition(".")[0]
        others = images_in(self.path.parent, container_of(self.path))
        alike = [path for path in others if path.name.startswith(stem)]
        return [
            f"{series.paths[1].name} seems to go on with this stack, and is left out; to read all "
            f"{len(series.paths)} parts, name '{self.path.with_name(series.pattern)}' in quotes"
            for series in _series_of(alike)
            if series.paths[0] == self.path and series.pattern.startswith(f"{stem}*")
        ]

    def _require_sinogram(self, path: Path) -> None:
        """A shell turns an unquoted pattern into many scans of one frame each."""
        others = images_in(path.parent, container_of(path))
        series = next((s for s in series_in(others) if path in s.paths), None)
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


def completed(raw: RawScan, options: ReadOptions, first: Path) -> RawScan:
    """The frames from the file `first` on, with what the options name, turned as those say."""
    header, shape, home = raw.header, raw.readings.shape[1:], first.parent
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
    if roles not in ((0, 1, 2), (0, 2, 1), (0, 2), BY_SINOGRAM):
        raise InputError(
            f"--axes is {options.axes}, which image files do not have",
            "give theta:y:x, theta:x:y, y:theta:x or theta:x",
        )
    top = options.up or container_of(first).top

    def upright(frames: Frames) -> Frames:
        return Turned(frames, roles == (0, 2, 1), reversed=top != "last-row")

    raw.readings = upright(raw.readings)
    raw.flats, raw.darks = (frames and upright(frames) for frames in (raw.flats, raw.darks))
    if options.background_frames:
        background = named_frames(options.background_frames, "--background", shape, home)
        header.insist("background", upright(background), background.name)
    return raw
