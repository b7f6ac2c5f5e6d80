"""Finding which files make a series of frames, from the counters and angles in their names."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path
from statistics import median

from .frame_names import DIGITS, LEAST_SCAN, Series, steps_of

# Angles as names have them, each with the least span that tells it from two counters. A dash is
# first taken for a sign only after another separator.
ANGLES = (
    (re.compile(r"(?:(?<![^\W_])[-+])?\d+(?:[.,p]\d+)?"), 3),
    (re.compile(r"[-+]?\d+(?:[.,p]\d+)?"), 3),
    (re.compile(r"(?:(?<![^\W_])[-+])?\d+(?:_\d+(?!_?\d))?"), 20),
)
GAPS = 1.25  # the most that missing frames may stretch a scan's angles by
SECOND_PART = re.compile(
    r"(?P<stem>.+?)(?P<mark>[ _@#.-]*(x|part|file)?[ _(-]*)(?<!\d)(?P<number>0*[012])\)?"
    r"(?P<end>(\.ome)?\.tiff?)",
    re.IGNORECASE,
)


def series_in(paths: list[Path]) -> list[Series]:
    """The longest first. Names with an angle in them are ordered by it, unless they count too."""
    found = _numbered(paths, DIGITS, int)
    for form, least_span in ANGLES:
        for series in _numbered(paths, form, _angle):
            own = set(series.paths)
            parts = (
                [each for each in found if own.issuperset(each.paths)]
                if len(own) >= LEAST_SCAN
                else []
            )
            if sum(len(each.paths) for each in parts) < len(own):
                continue
            is_better = len(parts) > 1 or (
                len(set(steps_of(parts[0].numbers))) > 1
                and any(each % 1 for each in series.numbers)
            )
            if is_better and _is_a_scan(series.numbers, least_span):
                found = [each for each in found if each.paths[0] not in own] + [series]
    return sorted(found, key=lambda series: (-len(series.paths), series.pattern))


def _numbered(
    paths: list[Path], form: re.Pattern[str], value: Callable[[str], float]
) -> list[Series]:
    """The series whose names differ in numbers of a `form`."""
    alike = defaultdict(list)
    for path in paths:
        alike[form.sub("0", path.stem.lower())].append(path)
    found = []
    for members in alike.values():
        runs = [[value(run) for run in form.findall(path.stem.lower())] for path in members]
        variety = [len(set(column)) for column in zip(*runs, strict=True)]
        # The counter has the most values. Others that vary as much, such as the angle, go with it.
        counter = variety.index(max(variety)) if variety else None
        fixed = [k for k, count in enumerate(variety) if 2 * count <= max(variety) and k != counter]
        if variety and max(variety) == len(members):
            # Only a scan's own number parts them. It comes first, and has few values.
            fast = (k for k, count in enumerate(variety) if count**2 > len(members))
            first = next(fast, 0)
            fixed = [k for k in fixed if k < first]
        groups = defaultdict(list)
        for path, numbers in zip(members, runs, strict=True):
            number = 0 if counter is None else numbers[counter]
            groups[tuple(numbers[k] for k in fixed)].append((number, path))
        for group in groups.values():
            numbers, names = map(list, zip(*sorted(group), strict=True))
            found.append(Series(_pattern(names, form), names, numbers))
    return found


def _angle(text: str) -> float:
    return float(re.sub("[,p_]", ".", text))


def _is_a_scan(angles: list[float], least_span: float) -> bool:
    """Whether rising angles are distinct, and even apart from a few gaps."""
    steps, span = steps_of(angles), angles[-1] - angles[0]
    return min(steps) > 0 and least_span <= span <= GAPS * median(steps) * len(steps)


def with_first_parts(found: list[Series], pages: Callable[[Path], int]) -> list[Series]:
    """The series, with those joined that a camera split as scan.tif, scan@0001.tif and so on.

    `pages` counts a file's frames. All parts but the last hold equally many.
    """
    lone = {series.paths[0] for series in found if len(series.paths) == 1}
    joined = []
    for series in found:
        second, marked = series.paths[0], SECOND_PART.fullmatch(series.paths[0].name)
        if marked and (first := second.with_name(marked["stem"] + marked["end"])) in lone:
            number, counts = int(marked["number"]), (pages(first), pages(second))
            is_plain = marked["mark"] in ("", "_", "-") and ".ome" not in marked["end"].lower()
            if len(series.paths) > 1:  # single frames leave room for it by starting at 2
                joins = counts[0] == counts[1] and (counts[0] > 1 or number == 2)
            else:  # two stacks of one length may as well be two scans
                joins = counts[0] > counts[1] > 1 or (
                    counts[0] >= max(counts[1], 2) and not is_plain
                )
            if joins:
                numbers = series.numbers if len(series.paths) > 1 else [number]
                pattern = f"{marked['stem']}*{marked['end']}"
                series = Series(pattern, [first, *series.paths], [number - 1, *numbers])
        joined.append(series)
    taken = {series.paths[0] for series in joined if len(series.paths) > 1}
    kept = [series for series in joined if len(series.paths) > 1 or series.paths[0] not in taken]
    return sorted(kept, key=lambda series: -len(series.paths))


def _pattern(paths: list[Path], form: re.Pattern[str]) -> str:
    split = re.compile(f"({form.pattern})", re.IGNORECASE).split
    pieces = enumerate(zip(*(split(path.stem) for path in paths), strict=True))
    varied = ("*" if k % 2 and len(set(piece)) > 1 else piece[0] for k, piece in pieces)
    return "".join(varied) + Counter(path.suffix for path in paths).most_common(1)[0][0]
