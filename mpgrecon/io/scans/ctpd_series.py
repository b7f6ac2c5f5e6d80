"""The views of a DICOM-CT-PD series in their order, with the damaged ones set aside."""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...geometry import check_scan_size
from ...geometry.scanner import FARTHEST_SPOT
from .ctpd_files import TAGS, ViewFile, tag_words

ANGLE, HEIGHT = "DetectorFocalCenterAngularPosition", "DetectorFocalCenterAxialPosition"
SHIFTS = tuple(
    f"Source{way}Shift" for way in ("AngularPosition", "AxialPosition", "RadialDistance")
)
PER_VIEW = ("InstanceNumber", "RescaleSlope", "RescaleIntercept", ANGLE, HEIGHT, *SHIFTS)
MOST_DAMAGED = 0.1  # of the views; more is another kind of series, not a slip
WIDEST_SHIFT = 0.01  # radians; the dictionary of 2016 swaps this tag with the shift in z
OFF_THE_LINE = 0.5  # rows at the axis, by which the table may leave a steady feed
SPOTS = 4  # views, after which any flying spot is back in its place
Damage = tuple[ViewFile, InputError]


class Series:
    """`views` has a file for each InstanceNumber in turn, or None where that is damaged.

    `sound` are the usable files, and `damage` says what is wrong with each of the others.
    """

    def __init__(self, files: list[ViewFile]) -> None:
        self.sound, self.damage = files, dict[Path, InputError]()
        self._set_aside(((file, file.damage) for file in files if file.damage), len(files))
        self._set_aside(self._unlike_the_rest(), len(files))
        self._set_aside(self._cut_short(), len(files))
        every = self._numbering([file for file in files if file.path in self.damage])
        self._set_aside(self._out_of_place(), len(files))
        by_number = {int(file.value("InstanceNumber")): file for file in self.sound}
        self.views = [by_number.get(number) for number in every]
        self._places = np.flatnonzero([view is not None for view in self.views])

    @property
    def folder(self) -> Path:
        """The folder of the files."""
        return self.sound[0].path.parent

    def constant(self, name: str, *default: Any) -> Any:
        """The value that all views share. A `default` stands for a tag that no file has."""
        return self._column(name, *default)[0]

    def each(self, name: str, *default: float) -> np.ndarray:
        """A number for each view. A damaged view's is that of a view a whole cycle away."""
        values = np.full(len(self.views), np.nan)
        values[self._places] = self._column(name, *default)
        for place in np.flatnonzero(np.isnan(values)):
            away = np.abs(self._places - place)
            values[place] = values[self._places[np.lexsort((away, away % SPOTS > 0))[0]]]
        return values

    def turn(self) -> np.ndarray:
        """The gantry's angle at each view in radians, unwrapped, and steady past damaged views."""
        angles, every = np.unwrap(self._column(ANGLE)), np.arange(len(self.views))
        step = np.median(np.diff(angles) / np.diff(self._places)) if len(angles) > 1 else 0.0
        beyond = every - every.clip(self._places[0], self._places[-1])
        return np.interp(every, self._places, angles) + step * beyond

    def heights(self) -> np.ndarray:
        """The table's position at each view in mm: the line through the tag's rounded values."""
        heights, turn = np.array(self._column(HEIGHT)), self.turn()
        if not np.ptp(heights) or not np.ptp(turn):
            return self.each(HEIGHT)
        line = np.polynomial.Polynomial.fit(turn[self._places], heights, 1)(turn)
        if (off := np.abs(line[self._places] - heights).max()) > self._feed_slack():
            value = f"up to {off:.3g} mm off a steady feed"
            raise self.refuse(HEIGHT, value, "give one helix or one axial turn")
        return line

    def refuse(self, name: str, value: Any, remedy: str) -> InputError:
        """The error for a series that has a value which we cannot read."""
        return InputError(f"{tag_words(name)} in {self.folder} is {value}", remedy)

    def _column(self, name: str, *default: Any) -> list[Any]:
        if self.sound[0].value(name) is not None:
            return [file.value(name) for file in self.sound]
        if not default:
            raise _lacking(self.sound[0], name)
        return [*default] * len(self.sound)

    def _feed_slack(self) -> float:
        row = self.constant("DetectorElementAxialSpacing")
        row *= self.constant("DetectorFocalCenterRadialDistance")
        return OFF_THE_LINE * row / (self.constant("ConstantRadialDistance") or 1)

    def _set_aside(self, found: Iterator[Damage], count: int) -> None:
        self.damage |= {file.path: error for file, error in found}
        self.sound = [file for file in self.sound if file.path not in self.damage]
        if len(self.damage) > MOST_DAMAGED * count:
            first = next(iter(self.damage.values()))
            raise InputError(
                f"{len(self.damage)} of {count} views cannot be used: {first.cause}", first.remedy
            )

    def _unlike_the_rest(self) -> Iterator[Damage]:
        for name in TAGS:
            values = [file.value(name) for file in self.sound]
            kinds = [value is None if name in PER_VIEW else value for value in values]
            usual = Counter(kinds).most_common(1)[0][0]
            for file, value, kind in zip(self.sound, values, kinds, strict=True):
                if kind == usual:
                    continue
                if value is None:
                    yield file, _lacking(file, name)
                elif name in PER_VIEW or usual is None:
                    cause = f"{file.path} has {tag_words(name)}, which the other views lack"
                    yield file, InputError(cause, "give the views of one scan")
                elif isinstance(value, str) or not np.allclose(value, usual, 1e-5):
                    cause = f"{tag_words(name)} is {value} in {file.path} and {usual} in the others"
                    yield file, InputError(cause, "give the views of one scan")

    def _cut_short(self) -> Iterator[Damage]:
        rows, columns = (self.constant(f"NumberofDetector{side}") for side in ("Rows", "Columns"))
        check_scan_size(len(self.sound), int(rows), int(columns))
        has_photons = any(file.photons for file in self.sound)
        for file in self.sound:
            if file.pixels[1] < 2 * rows * columns:
                cause = f"{file.path} has too few pixels for its detector"
                yield file, InputError(cause, "get it again")
            elif has_photons and (file.photons or (0, 0))[1] != 4 * columns:
                cause = (
                    f"PhotonStatistics (7033,1065) in {file.path} does not have one number for "
                    f"each of the {columns} columns"
                )
                yield file, InputError(cause, "get the file again")

    def _out_of_place(self) -> Iterator[Damage]:
        numbers = np.array(self._column("InstanceNumber"))
        turn, z, outward = (np.abs(self._column(name, 0.0)) for name in SHIFTS)
        if np.median(turn) > WIDEST_SHIFT:
            raise self.refuse(
                SHIFTS[0],
                f"{turn.max():.3g} radians, as if swapped with the shift in z",
                "files of 2016 may be so, so get the series as it was reissued in 2021",
            )
        reach = FARTHEST_SPOT * self.constant("DetectorFocalCenterRadialDistance")
        angles, step = _strays(np.array(self._column(ANGLE)), numbers, 2 * np.pi)
        wrong = {
            ANGLE: angles > abs(step),
            HEIGHT: _strays(np.array(self._column(HEIGHT)), numbers)[0] > self._feed_slack(),
            SHIFTS[0]: turn > WIDEST_SHIFT,
            SHIFTS[1]: z > reach,
            SHIFTS[2]: outward > reach,
        }
        for name, marks in wrong.items():
            for file in (self.sound[index] for index in np.flatnonzero(marks)):
                cause = f"{tag_words(name)} in {file.path} is {file.value(name):.4g}"
                yield file, InputError(f"{cause}, far from the other views'", "get it again")

    def _numbering(self, damaged: list[ViewFile]) -> range:
        """Sort the files, and return every InstanceNumber.

        Damaged files that have lost theirs fill the gaps, and then the ends.
        """
        numbers = np.array(self._column("InstanceNumber"))
        self.sound = [self.sound[index] for index in np.argsort(numbers, kind="stable")]
        for one, other in pairwise(self.sound):
            if (number := one.value("InstanceNumber")) == other.value("InstanceNumber"):
                cause = f"{one.path} and {other.path.name} are both view {number:.0f}"
                raise InputError(cause, "remove one")
        files = {int(file.value("InstanceNumber")): file for file in self.sound}
        low, high, unplaced = min(files) - len(damaged), max(files) + len(damaged), 0
        for file in damaged:
            number = file.value("InstanceNumber")
            if number is not None and low <= number <= high and number not in files:
                files[int(number)] = file
            else:
                unplaced += 1
        for number, later in pairwise(sorted(files)):
            if (unplaced := unplaced - (later - number - 1)) < 0:
                raise InputError(
                    f"the view with InstanceNumber {number + 1} is missing, between "
                    f"{files[number].path} and {files[later].path.name}",
                    "download the series again",
                )
        before = min(files) - 1 if 0 < min(files) - 1 <= unplaced else 0
        return range(min(files) - before, max(files) + unplaced - before + 1)


def _lacking(file: ViewFile, name: str) -> InputError:
    return InputError(
        f"{file.path} has no {tag_words(name)}, without which its rays are not known",
        "get a series that has it",
    )


def _strays(
    values: np.ndarray, numbers: np.ndarray, period: float = 0.0
) -> tuple[np.ndarray, float]:
    """How far each value is from where its neighbours and the usual step put it, and that step.

    Values that differ by a `period` are the same.
    """

    def wrapped(change: np.ndarray) -> np.ndarray:
        return (change + period / 2) % period - period / 2 if period else change

    if len(values) <= 2 * SPOTS:
        return np.zeros(len(values)), 0.0
    steps = wrapped(np.diff(values)) / np.diff(numbers)
    step = float(np.median(np.convolve(steps, np.ones(SPOTS) / SPOTS, "valid")))
    first = (np.arange(len(values)) - SPOTS).clip(0, len(values) - 2 * SPOTS - 1)
    near = first[:, None] + np.arange(2 * SPOTS + 1)
    off = wrapped(values[:, None] - values[near] - step * (numbers[:, None] - numbers[near]))
    return np.abs(np.median(off, axis=1)), step
