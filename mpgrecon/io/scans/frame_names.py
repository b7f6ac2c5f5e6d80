"""Sorting the image files of a folder into projections, flats and darks, by their names."""

import fnmatch
import os
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import pairwise, takewhile
from pathlib import Path
from statistics import median

from ...compat.finder import keep_moved_names
from ...errors import InputError
from ..paths import listing
from .containers import ENDINGS, TIFF, container_of, is_our_volume
from .pages import Container

keep_moved_names(__name__)

# A word of a name, or the start of its first word. "io" and "di" are FleX-ray's.
ROLES = {
    "flats": re.compile(
        r"(flat|white|bright)(s|fields?|images?)?|ff|ob|io|openbeam|refs?|refhst|air"
    ),
    "darks": re.compile(r"(dark|black)(s|fields?|images?|currents?|end)?|df|di|dc"),
}
PROJECTION_FOLDERS = re.compile(r"proj.*|tomo|raw|data|frames|radios")
DIGITS, PARTS = re.compile(r"\d+"), re.compile(r"[^\W\d_]+|\d+")
LEAST_SCAN = 8  # frames
RIVAL = 0.5  # of the projections: with so many other frames beside them, either may be the scan


@dataclass(frozen=True)
class Series:
    """Files whose names differ in one number, in its order. `pattern` has a * for that number."""

    pattern: str
    paths: list[Path]
    numbers: list[float]

    def role(self, apart_from: "Series | None" = None) -> str | None:
        """Whether the name says "flats" or "darks", in words that another series lacks."""
        shared = Counter(_words(apart_from.pattern) if apart_from else [])
        return role_of(list((Counter(_words(self.pattern)) - shared).elements()))

    def nearest(self, paths: list[Path]) -> list[Path]:
        """The paths whose names start most like ours, as a folder may hold the flats of many
        scans."""
        own = PARTS.findall(self.pattern.lower().partition("*")[0])
        matches = (map(str.__eq__, own, PARTS.findall(path.name.lower())) for path in paths)
        shared = [sum(takewhile(bool, each)) for each in matches]
        most = max(shared, default=0)
        return [path for path, count in zip(paths, shared, strict=True) if count == most]

    def require_no_gap(self) -> None:
        """Refuse a missing or a repeated number. Any steady step will do.

        An angle may be off by less than half a step, as it is rounded or comes from an encoder.
        """
        steps = steps_of(self.numbers)
        is_counter = all(isinstance(number, int) for number in self.numbers)
        usual = (min if is_counter else median)([step for step in steps if step] or [1])
        for (path, later), number, step in zip(
            pairwise(self.paths), self.numbers, steps, strict=False
        ):
            if step == 0:
                raise InputError(f"{path} and {later.name} have the same number", "remove one")
            if step == usual or (not is_counter and abs(step - usual) < usual / 2):
                continue
            missing = f"the frame of {number + usual:g} in {path.parent}"
            for digits in DIGITS.finditer(path.name) if is_counter else ():
                if int(digits[0]) == number:
                    filled = f"{number + usual:0{len(digits[0])}}"
                    name = path.name[: digits.start()] + filled + path.name[digits.end() :]
                    missing = str(path.with_name(name))
            raise InputError(
                f"{missing} is missing between {path.name} and {later.name}",
                "restore it, or put a frame of zeros in its place, which gets no weight",
            )


def is_pattern(path: Path) -> bool:
    """Whether a path names no file, and its last part has a wildcard."""
    return not os.path.exists(path) and bool(re.search(r"[*?[]", path.name))


def files_in(place: Path) -> list[Path]:
    """The files of a folder, or those that match a pattern in any letter case."""
    folder, pattern = (place.parent, place.name.lower()) if is_pattern(place) else (place, "*")
    return [
        folder / entry.name
        for entry in listing(folder)
        if fnmatch.fnmatchcase(entry.name.lower(), pattern) and not entry.is_dir()
    ]


def images_in(place: Path, kind: Container | None = None) -> list[Path]:
    """The image files of one kind in a folder or a pattern. Hidden files are a desktop's litter.

    Among several kinds, it is by default that with the most bytes, so that a preview is not taken
    for the scan. Only a series of another kind outweighs TIFF files.
    """
    kinds: dict[Container, list[Path]] = defaultdict(list)
    for path in files_in(place):
        if path.name.lower().endswith(ENDINGS) and path.name[0] != ".":
            kinds[container_of(path)].append(path)
    if kind or len(kinds) < 2:
        return kinds[kind or next(iter(kinds), TIFF)]

    def weight(kind: Container) -> tuple[bool, int]:
        paths = kinds[kind]
        if len(paths) < LEAST_SCAN:
            paths = [path for path in paths if not is_our_volume(path)]
        is_scan = len(paths) >= (1 if kind is TIFF else LEAST_SCAN) or not has_tiffs
        return is_scan, sum(path.stat().st_size for path in paths if path.exists())

    has_tiffs = not all(map(is_our_volume, kinds.get(TIFF, [])))
    return kinds[max(kinds, key=weight)]


def subfolders(folder: Path, role: str | None) -> list[Path]:
    """The subfolders with images that are named as "flats", as "darks", or with None as
    projections."""
    found = [folder / entry.name for entry in listing(folder) if entry.is_dir()]
    if role is None:
        return [p for p in found if PROJECTION_FOLDERS.fullmatch(p.name.lower()) and images_in(p)]
    return [path for path in found if role_of(_words(path.name)) == role and images_in(path)]


def role_of(words: list[str]) -> str | None:
    """The role which the words of a name give it, if any. "flat_dark" is the dark for the flats."""
    joined = [*words, *(one + other for one, other in pairwise(words))]
    for role in ("darks", "flats"):
        if any(map(ROLES[role].fullmatch, joined)) or (words and words[0].startswith(role[:-1])):
            return role
    return None


def steps_of(numbers: list[float]) -> list[float]:
    """The differences from each number to the next."""
    return [later - number for number, later in pairwise(numbers)]


def projections_among(found: list[Series], views: int | None) -> Series | None:
    """The series that is the scan: the longest, or that with so many `views`."""
    plain = [series for series in found if not series.role()]
    # An object may be called "white oak" or "flatworm".
    named = [series for series in found if _says_more_than_its_role(series)]
    if named and (
        not plain or (len(plain[0].paths) < LEAST_SCAN and _size(plain[0]) < _size(named[0]) / 4)
    ):
        plain = [series for series in named[:1] if len(series.paths) >= LEAST_SCAN] or plain
    if len(fitting := [series for series in plain if len(series.paths) == views]) == 1:
        return fitting[0]
    if not plain:
        return None
    if len(plain[0].paths) < LEAST_SCAN:  # stacks or a sinogram, among previews
        plain.sort(
            key=lambda series: (not series.pattern.lower().startswith("sino"), -_size(series))
        )
        rivals = sum(map(_size, plain[1:])) / max(_size(plain[0]), 1)
        rivals *= not plain[0].pattern.lower().startswith("sino")
    else:
        rivals = sum(len(series.paths) for series in plain[1:]) / len(plain[0].paths)
    if rivals >= RIVAL:
        names = ", ".join(f"{each.pattern} ({len(each.paths)})" for each in plain[:4])
        example = plain[0].paths[0].with_name(plain[0].pattern)
        raise InputError(
            f"{example.parent} holds several series of frames: {names}",
            f"name one by a pattern in quotes, such as '{example}'",
        )
    return plain[0]


def _says_more_than_its_role(series: Series) -> bool:
    return not any(role.fullmatch("".join(_words(series.pattern))) for role in ROLES.values())


def _size(series: Series) -> int:
    return sum(path.stat().st_size for path in series.paths if path.exists())


def _words(name: str) -> list[str]:
    stem = name[: name.rindex(".")] if name.lower().endswith(ENDINGS) else name
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", stem).lower())
