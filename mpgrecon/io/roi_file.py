"""A table of regions or lesions, with a line for each under the names of its columns."""

import csv
import re
from collections import Counter
from pathlib import Path

from ..errors import InputError
from ..rois import NamedRoi
from .number_table import COMMENT, GROUPED
from .text import read_text
from .units import millimetres_per

NEEDED, LENGTHS = ("x", "y", "radius"), ("x", "y", "z", "radius", "length")
HEADING = re.compile(r"(name|x|y|z|radius|length|hu)(?:\s*[(\[_]\s*(\w+)\s*[)\]]?)?")
MOST_ROIS = 10_000
EXAMPLE = "name,x,y,radius, with z for spheres and hu for lesions"


def read_rois(path: str | Path) -> list[NamedRoi]:
    """Read regions or lesions from a CSV file.

    Args:
        path: Text whose heading has x, y and radius in mm, and may have name, z, length and hu.
            Commas, semicolons, tabs or spaces part the columns.

    Returns:
        One for each line. A line with no z is a rod, and one with no name is named by its number.
    """
    text = read_text(Path(path), "a table of regions").replace("\u2212", "-")
    if text.startswith("PK") or "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is not a text file", "save the table as CSV")
    lines = [
        (number, line)
        for number, line in enumerate(text.rstrip("\0").split("\n"), 1)
        if line.strip(',;|"\t ') and not COMMENT.match(line.strip())
    ]
    if len(lines) > MOST_ROIS:
        raise InputError(f"{path} has {len(lines)} lines", f"give at most {MOST_ROIS}")
    start, delimiter, heading = _heading(lines, path)
    rois: list[NamedRoi] = []
    for number, line in lines[start + 1 :]:
        try:
            if (cells := _cells(line, delimiter)) != heading:
                rois.append(_roi(heading, cells, f"region {len(rois) + 1}"))
        except InputError as error:
            raise InputError(f"line {number} of {path}: {error.cause}", error.remedy) from None
    if not rois:
        raise InputError(f"{path} has no line below its heading", "give one for each region")
    if (most := Counter(roi.name for roi in rois).most_common(1)[0])[1] > 1:
        raise InputError(f"{path} has {most[1]} regions named {most[0]}", "name each differently")
    return rois


def _cells(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _heading(lines: list[tuple[int, str]], path: object) -> tuple[int, str, list[str]]:
    """Its place among the lines, its delimiter, and its cells."""
    for place, (_, line) in enumerate(lines):
        for delimiter in ",;\t| ":
            cells = _cells(line, delimiter)
            names = [found[1] for cell in cells if (found := HEADING.fullmatch(cell.lower()))]
            if set(NEEDED) <= set(names):
                if len(set(names)) < len(names):
                    raise InputError(f"{path} has two columns of one name", "remove one")
                return place, delimiter, cells
    raise InputError(f"{path} has no heading with x, y and radius", f"start it with {EXAMPLE}")


def _roi(heading: list[str], cells: list[str], name: str) -> NamedRoi:
    if any(cells[len(heading) :]):
        raise InputError(
            "it has more cells than the heading", "put a cell with the delimiter in quotes"
        )
    values = {}
    for title, cell in zip(heading, cells, strict=False):
        if cell and (found := HEADING.fullmatch(title.lower())):
            if found[1] == "name":
                name = cell
                continue
            unit = found[2] if found[1] in LENGTHS else None
            if (scale := millimetres_per(unit or "mm")) is None:
                raise InputError(f"{title} is no length", "give mm, cm, m or um")
            values[found[1]] = scale * _number(cell, found[1])
    if missing := [key for key in NEEDED if key not in values]:
        raise InputError(f"it has no {missing[0]}", "give a number")
    return NamedRoi(name, **values)


def _number(cell: str, key: str) -> float:
    if GROUPED.fullmatch(cell) and "." not in cell:
        raise InputError(f"{cell} may have a decimal comma or thousands", "use a decimal point")
    try:
        return float(cell.replace(",", "" if GROUPED.fullmatch(cell) else "."))
    except ValueError:
        raise InputError(f"its {key} is {cell[:40]!r}", "give a number") from None
