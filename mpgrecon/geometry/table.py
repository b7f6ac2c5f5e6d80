"""A source and a flat detector for each view, and the rays between them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, require_choice, require_whole
from ..grid import LEAST_LENGTH, MOST_LENGTH
from .scanner import Scanner, check_scan_size

GRAZING = 0.05  # the least sine between the two steps, and between a central ray and the detector


class Turn(NamedTuple):
    """Frames are `transposed` or not, and then may have their rows or their columns reversed."""

    transposed: bool = False
    rows: bool = False
    columns: bool = False

    def of(self, frames: Any) -> Any:
        """A view of frames (views, rows, columns) after the turn."""
        frames = frames.transpose(0, 2, 1) if self.transposed else frames
        return frames[..., :: -1 if self.rows else 1, :: -1 if self.columns else 1]

    @property
    def inverse(self) -> "Turn":
        """The turn which undoes it."""
        return Turn(True, self.columns, self.rows) if self.transposed else self


@dataclass(frozen=True, eq=False)
class Table:
    """Each vector has shape (views, 3), and is x, y, z in mm.

    Pixel (r, c) lies at centre + (c - (columns - 1) / 2) across + (r - (rows - 1) / 2) up. In a
    parallel beam, `source` is the direction in which the rays travel.
    """

    source: np.ndarray
    centre: np.ndarray
    across: np.ndarray
    up: np.ndarray
    rows: int
    columns: int
    is_cone: bool

    @classmethod
    def of(cls, vectors: Any, rows: int, columns: int, beam: str) -> "Table":
        """A table from the arguments of `Geometry.from_vectors`, which it checks."""
        remedy = "give 12 numbers for each view: source, detector's centre, column step, row step"
        require_choice("beam", beam, ("parallel", "cone"))
        try:
            numbers = np.array(vectors, np.float64)
        except (TypeError, ValueError):
            raise InputError("the vectors are not a table of numbers", remedy) from None
        if numbers.ndim != 2 or numbers.shape[1] != 12:
            raise InputError(f"the vectors have shape {numbers.shape}", remedy)
        rows, columns = require_whole("rows", rows), require_whole("columns", columns)
        check_scan_size(len(numbers), rows, columns)

        def require(holds: Any, fault: str) -> None:
            if not holds.all():
                raise InputError(f"in the vectors of view {holds.argmin()}, {fault}", remedy)

        require((np.abs(numbers) < MOST_LENGTH).all(axis=1), "a number is NaN or far too large")
        source, centre, across, up = numbers.reshape(-1, 4, 3).swapaxes(0, 1)
        table = cls(source, centre, across, up, rows, columns, beam == "cone")
        ray = centre - source if table.is_cone else source
        require(np.minimum(length(across), length(up)) > LEAST_LENGTH, "a step is zero")
        require(length(np.cross(unit(up), unit(across))) > GRAZING, "the two steps are parallel")
        require(np.abs(dot(unit(ray), table.normal)) > GRAZING, "the rays run along the detector")
        return table

    @property
    def vectors(self) -> np.ndarray:
        """All four side by side, shape (views, 12)."""
        return np.hstack([self.source, self.centre, self.across, self.up])

    @cached_property
    def normal(self) -> np.ndarray:
        """The detector's, of length 1. On an orbit, it points to the source."""
        return unit(np.cross(self.up, self.across))

    def __getitem__(self, views: slice | np.ndarray) -> "Table":
        names = "source", "centre", "across", "up"
        return replace(self, **{name: getattr(self, name)[views] for name in names})

    def turned(self, turn: Turn) -> "Table":
        """The table of the frames after a turn."""
        across, up = (self.up, self.across) if turn.transposed else (self.across, self.up)
        rows, columns = (self.columns, self.rows) if turn.transposed else (self.rows, self.columns)
        across, up = across * (-1 if turn.columns else 1), up * (-1 if turn.rows else 1)
        return replace(self, across=across, up=up, rows=rows, columns=columns)

    def rays(self, rows: Any, columns: Any) -> tuple[np.ndarray, np.ndarray]:
        """The places of some pixels and their rays' directions, each (views, pixels, 3)."""
        up, across = np.broadcast_arrays(
            np.atleast_1d(rows) - (self.rows - 1) / 2, np.asarray(columns) - (self.columns - 1) / 2
        )
        places = self.centre[:, None] + across[:, None] * self.across[:, None]
        places += up[:, None] * self.up[:, None]
        ways = places - self.source[:, None] if self.is_cone else self.source[:, None]
        return places, np.broadcast_to(unit(ways), places.shape)

    def shadows(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row, the column and the magnification of points (n, 3) or (views, n, 3).

        Each has shape (views, n). The magnification is negative behind the source.
        """
        first = self.centre - self.source if self.is_cone else self.source
        inverse = np.linalg.inv(np.stack([first, self.up, self.across], axis=1))
        start = self.source if self.is_cone else self.centre
        depth, up, across = np.moveaxis((points - start[:, None]) @ inverse, -1, 0)
        zoom = 1 / np.where(depth == 0, -1, depth) if self.is_cone else np.ones_like(depth)
        return up * zoom + (self.rows - 1) / 2, across * zoom + (self.columns - 1) / 2, zoom

    def sees(self, points: np.ndarray) -> np.ndarray:
        """Whether each view has a ray through each point, shape (views, n)."""
        rows, columns, zoom = self.shadows(points)
        within = np.abs(rows - (self.rows - 1) / 2) <= self.rows / 2
        return within & (np.abs(columns - (self.columns - 1) / 2) <= self.columns / 2) & (zoom > 0)

    def ways_through(self, points: np.ndarray) -> np.ndarray:
        """The direction of each view's ray through each point, shape (views, n, 3)."""
        ways = points - self.source[:, None] if self.is_cone else self.source[:, None] + 0 * points
        return unit(ways)


def table_of(scanner: Scanner) -> Table:
    """Its vectors: those in the frame of each view, carried to the object's."""
    source, origin, across, up = gantry_of(scanner).swapaxes(0, 1)
    offsets, (roll, yaw) = scanner.offsets, np.radians([scanner.roll, scanner.yaw])
    across = np.cos(yaw) * across + np.sin(yaw) * np.cross(up, across)
    source = source + np.column_stack([offsets.tangential, offsets.radial, offsets.z])
    origin = origin + offsets.along_columns[:, None] * across + offsets.along_rows[:, None] * up
    across, up = (
        scanner.column_pitch * (np.cos(roll) * across + np.sin(roll) * up),
        scanner.row_pitch * (np.cos(roll) * up - np.sin(roll) * across),
    )
    centre = origin + ((scanner.columns - 1) / 2 - scanner.center_column) * across
    centre += ((scanner.rows - 1) / 2 - scanner.center_row) * up
    world = np.stack([source, centre, across, up], 1) @ frames_of(scanner.angles, scanner.tilt)
    world[:, 1 - scanner.is_cone : 2, 2] += scanner.source_z[:, None]
    source, centre, across, up = world.swapaxes(0, 1)
    return Table(source, centre, across, up, scanner.rows, scanner.columns, scanner.is_cone)


def gantry_of(scanner: Scanner) -> np.ndarray:
    """Its `gantry` or else an orbit's, shape (views, 4, 3), along the axes of `frames_of`.

    The second vector is the pixel at the two centres, and the steps are in units of the pitches.
    """
    if scanner.gantry is not None:
        return scanner.gantry.reshape(-1, 4, 3)
    source, behind = -1.0, 0.0
    if scanner.is_cone:
        source, behind = scanner.source_to_axis, scanner.source_to_detector - scanner.source_to_axis
    orbit = np.array([[0, source, 0], [0, -behind, 0], [1, 0, 0], [0, 0, 1]])
    return np.broadcast_to(orbit, (scanner.views, 4, 3))


def frames_of(angles: np.ndarray, tilt: float = 0.0) -> np.ndarray:
    """Each view's axes (views, 3, 3): along the columns, towards the source, and along the rows."""
    cosines, sines, lean = np.cos(np.radians(angles)), np.sin(np.radians(angles)), np.radians(tilt)
    across, outward = (
        np.column_stack([x, y, 0 * x]) for x, y in ((cosines, sines), (-sines, cosines))
    )
    up = np.array([0, 0, 1])
    tilted = np.cos(lean) * outward - np.sin(lean) * up, np.sin(lean) * outward + np.cos(lean) * up
    return np.stack([across, *tilted], axis=1)


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The dot products of vectors along the last axis."""
    return (a * b).sum(axis=-1)


def length(vectors: np.ndarray) -> np.ndarray:
    """The lengths of vectors along the last axis."""
    return np.sqrt(dot(vectors, vectors))


def unit(vectors: np.ndarray) -> np.ndarray:
    """Scaled to a length of 1, unless they are zero."""
    return vectors / length(vectors).clip(1e-300)[..., None]
