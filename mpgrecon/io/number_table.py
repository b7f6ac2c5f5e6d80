"""A table of numbers among other text, with any delimiter and either decimal mark."""

import csv
import logging
import re
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .text import read_text

log = logging.getLogger(__name__)
NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?%?")
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?%?")  # as in 1,234.5
SPACED_DIGITS = re.compile(r"(?<=\d)[ \u00a0\u202f'](?=\d{3}\b)")
ERROR_CELL = r"(N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?)"
MISSING = re.compile(rf"#{ERROR_CELL}|\b(nan|inf|infinity|n/a|na|null)\b", re.IGNORECASE)
COMMENT = re.compile(rf'"?(#(?!{ERROR_CELL})|%|//|!)')
PREAMBLE = 2  # lines of numbers that may stand apart from the table, such as a program's settings


class Table(NamedTuple):
    """`numbers` is (lines, columns), and `words` is the rest of the file, in lower case."""

    numbers: np.ndarray
    words: str


def read_table(path: Path, what: str, least_columns: int = 1) -> Table:
    """The longest run of lines that hold equally many numbers. `what` it is for is for messages."""
    text = read_text(path, f"{what} as text").replace("\u2212", "-")
    if text.startswith("PK") or "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is not a text file", f"save {what} as CSV or plain text")
    lines = {
        number: line
        for number, line in enumerate(map(str.strip, text.rstrip("\0").split("\n")), 1)
        if line.strip(',;|"\t ') and not COMMENT.match(line)
    }
    layouts = [_runs(lines, delimiter, least_columns) for delimiter in (";", "\t", "|", " ", ",")]
    # "1,5" is one number or two, whichever was asked for: the first of the longest wins.
    runs = max(layouts, key=lambda runs: max(map(len, runs), default=0))
    if not runs:
        raise InputError(
            f"{path} has no lines of {least_columns} or more numbers", f"give {what} in columns"
        )
    table = max(runs, key=len)
    first, last = min(table), max(table)
    before = max((number for number in lines if number < first), default=None)
    after = min((number for number in lines if number > last), default=None)
    strays = [
        min(run) for run in runs if run is not table and (len(run) > PREAMBLE or min(run) > last)
    ]
    broken = [number for number in (before, after) if number and _looks_like_data(lines[number])]
    broken = [number for number in broken if number == after or not lines[number].isdigit()]
    if before and not broken and not strays:
        broken = [before] * _is_spoiled_row(lines[before], _numbers(table, path), path)
    if broken or strays:
        number = (broken or [after if after and strays[0] > last else before or strays[0]])[0]
        raise InputError(
            f"line {number} of {path} ({lines[number][:40]!r}) breaks the table of numbers",
            "correct it, or keep one table in the file",
        )
    words = " ".join(line for number, line in enumerate(text.split("\n"), 1) if number not in table)
    return Table(_numbers(table, path), words.lower())


def _is_spoiled_row(line: str, numbers: np.ndarray, path: Path) -> bool:
    """Whether the line above a table starts with the number that would come before its first.

    If it only has as many fields as a row, with a number among them, there is a warning.
    """
    split = (re.split(marks, line.strip(",;|\t ")) for marks in (r"[;|\t]+", r"\s+", ","))
    for fields in ([field.strip('" ') for field in each] for each in split):
        values = np.full(len(fields), np.nan)
        for place, field in enumerate(fields):
            with suppress(ValueError):
                # In a row of several fields, a number may have a unit or a slip behind it.
                start = NUMBER.match(field) if len(fields) > 1 else None
                values[place] = float((start[0] if start else field).replace(",", "."))
        is_count = len(fields) == 1 and values[0] == len(numbers)
        if len(numbers) < 3 or np.isnan(values).all() or is_count:
            continue
        first, step = numbers[0, 0], numbers[1, 0] - numbers[0, 0]
        if abs(first - step - values[0]) < abs(step) / 2:
            return True
        if len(fields) == numbers.shape[1] > 1 and np.isnan(values[0]):
            log.warning("%s: %r is taken for a heading; correct it if it is a row", path, line[:40])
            break
    return False


def _looks_like_data(line: str) -> bool:
    """Numbers with a slip or a missing value among them, unlike the title "120 kV"."""
    rest = MISSING.sub("", line)
    return any(map(str.isdigit, rest)) and sum(map(str.isalpha, rest)) < 2


def _runs(lines: dict[int, str], delimiter: str, least: int) -> list[dict[int, list[str]]]:
    """Each run's fields, by line number."""
    runs: list[dict[int, list[str]]] = []
    width = 0
    for number, line in lines.items():
        line = line.partition("#")[0]
        if delimiter == " ":
            fields = [field.strip('"') for field in line.split()]
        else:
            try:
                fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error:
                fields = []
            fields = [
                SPACED_DIGITS.sub("", field.strip()) if delimiter in line else field.strip()
                for field in fields
            ]
        fields = [field for field in fields if field]
        numbers = list(
            takewhile(lambda field: NUMBER.fullmatch(field) and field[-1] != ",", fields)
        )
        # Further columns may hold remarks, but words after a space make a title.
        fields = numbers if numbers == fields or (delimiter != " " and least > 1) else []
        if len(fields) < least:
            width = 0
            continue
        if len(fields) != width:
            runs.append({})
        runs[-1][number], width = fields, len(fields)
    return runs


def _numbers(table: dict[int, list[str]], path: Path) -> np.ndarray:
    fields = [field for line in table.values() for field in line]
    commas = [field for field in fields if "," in field]
    decimal_comma = not all(map(GROUPED.fullmatch, commas))
    if commas and not decimal_comma and not any("." in field for field in fields):
        raise InputError(
            f"{commas[0]} in {path} may have a decimal comma or thousands",
            "save it with decimal points, and without separators",
        )

    def value(field: str, number: int) -> float:
        if decimal_comma and not re.search(r"\.(?!\d{3}([.,%]|$))", field):
            field = field.replace(".", "").replace(",", ".")
        try:
            return float((field if decimal_comma else field.replace(",", "")).rstrip("%"))
        except ValueError:
            raise InputError(f"line {number} of {path} has {field!r}", "give a number") from None

    return np.array([[value(field, number) for field in line] for number, line in table.items()])
