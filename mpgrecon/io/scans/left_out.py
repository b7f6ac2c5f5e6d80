"""Naming the image files of a scan's folders that are not read, so that none is lost in silence."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError
from ..paths import listing
from .containers import ENDINGS, container_of, is_our_volume, pages_of
from .frame_names import Series, files_in
from .frame_series import series_in
from .pages import Container

OTHER_IMAGES = (".jpg", ".jpeg", ".jp2", ".bmp", ".cbf")
MAY_BE_VIEWS = "the name is not one of the projections' series, though the size is theirs"


class LeftOut(NamedTuple):
    """Some names or patterns, how many files they stand for, and why those are not read."""

    names: list[str]
    files: int
    reason: str

    def __str__(self) -> str:
        return f"left out {', '.join(self.names)}, as {self.reason}"


def left_out(places: list[Path], used: set[Path], shape: tuple[int, ...]) -> list[LeftOut]:
    """By reason, the images in some folders or patterns that are not `used`, by absolute path.

    A folder's own folders count too. `shape` is that of a frame.
    """
    names: dict[str, dict[str, int]] = defaultdict(dict)
    for place in places:
        for name, count, reason in _unused(place, used, shape):
            names[reason][name] = count
        for folder in [Path(entry) for entry in listing(place) if entry.is_dir()]:
            try:
                found = list(_unused(folder, used, shape, is_inner=True))
            except InputError:
                found = [(f"{folder}/", 0, "such a folder cannot be read")]
            for name, count, reason in found:
                names[reason][name] = count
    return [LeftOut(list(each), sum(each.values()), reason) for reason, each in names.items()]


def _unused(
    place: Path, used: set[Path], shape: tuple[int, ...], is_inner: bool = False
) -> Iterator[tuple[str, int, str]]:
    images = [
        path
        for path in files_in(place)
        if path.name.lower().endswith(ENDINGS + OTHER_IMAGES) and not path.name.startswith("._")
    ]
    unused = [path for path in images if path.absolute() not in used]
    if is_inner and unused and len(unused) == len(images):
        yield f"{place}/ ({len(unused)} files)", len(unused), "such a folder is no part of the scan"
        return
    kinds = {container_of(path) for path in images if path.absolute() in used}
    for ending in sorted({path.suffix.lower() for path in unused}):
        for series in series_in([path for path in unused if path.suffix.lower() == ending]):
            count, name = len(series.paths), str(series.paths[0].with_name(series.pattern))
            yield name + f" ({count} files)" * (count > 1), count, _reason(series, shape, kinds)


def _reason(series: Series, shape: tuple[int, ...], kinds: set[Container]) -> str:
    first = series.paths[0]
    if first.suffix.lower() not in ENDINGS:
        return "such files are not read"
    if container_of(first) not in kinds:
        return "the frames are of another kind"
    if first.name[0] == ".":
        return "hidden files are not read"
    if is_our_volume(first):
        return "volumes are not frames"
    if role := series.role():
        return f"other {role} are nearer in name, or were asked for"
    with suppress(InputError):
        if sorted(pages_of(first)[0].shape) == sorted(shape):
            return MAY_BE_VIEWS
    return "the name and the size are not those of the projections"
