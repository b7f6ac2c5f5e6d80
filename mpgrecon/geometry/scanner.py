"""The stated values of a geometry, their limits, and where they put each pixel."""

import logging
import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..errors import InputError, require_choice, require_finite, require_whole
from ..grid import MAX_SIDE, require_length
from ..offsets import Offsets, checked_offsets

log = logging.getLogger(__package__)

MAX_VIEWS = 2_000_000
WIDEST_FAN = 70  # degrees from the central ray; a wider one is a mix-up of units
LEAST_FEED = 1e-3  # rows, over the whole scan; less is a circle with rounding in its heights
RADIAN_TURN = 2 * math.pi * 1.1  # the most that a turn in radians spans, with some overscan
# A helix needs half a turn. Fewer views than LEAST_SCAN may be any part of an orbit.
LEAST_HELIX, LEAST_SCAN = 90.0, 4
MOST_ROLL = 15.0  # degrees; more is a detector mounted on its side, not a misalignment
FARTHEST_SPOT = 0.1  # of source_to_axis; the kernels' series for an arc holds up to here
UPRIGHT: dict[str, Any] = {"tilt": 0.0, "yaw": 0.0, "gantry": None}
MOST_TILT = 89.0  # degrees; at 90 all views would be one


def check_scan_size(views: int, rows: int, columns: int) -> None:
    """Refuse a scan with no reading, or with more views or pixels than the limits."""
    if not (1 <= views <= MAX_VIEWS and 1 <= rows <= MAX_SIDE and 1 <= columns <= MAX_SIDE):
        raise InputError(
            f"the scan has {views} views of {rows} x {columns} pixels",
            f"it needs 1 to {MAX_VIEWS} views and 1 to {MAX_SIDE} rows and columns, so check the "
            "axes or select a part",
        )


@dataclass(frozen=True, eq=False)
class Scanner:
    """The fields of `Geometry`, which check themselves."""

    angles: np.ndarray
    rows: int
    columns: int
    beam: str = "parallel"
    column_pitch: float = 1.0
    row_pitch: float = 1.0
    center_column: float = None  # type: ignore[assignment]  # (columns - 1) / 2
    center_row: float = None  # type: ignore[assignment]  # (rows - 1) / 2
    detector: str = "flat"
    source_to_axis: float = 0.0
    source_to_detector: float = 0.0
    source_z: np.ndarray = None  # type: ignore[assignment]  # zeros
    unit: str = "mm"
    roll: float = 0.0
    source_offsets: np.ndarray | None = None
    detector_shifts: np.ndarray | None = None
    tilt: float = 0.0
    yaw: float = 0.0
    gantry: np.ndarray | None = None

    def __post_init__(self) -> None:
        self._settle()
        span = float(np.ptp(self.angles))
        least = LEAST_HELIX if self.is_helical else RADIAN_TURN
        if self.views >= LEAST_SCAN and 0 < span <= least and self.gantry is None:
            log.warning(
                "the angles span only %.4g degrees, so they look like radians; "
                "Geometry takes degrees, which numpy.degrees gives",
                span,
            )

    def _settle(self) -> None:
        """Fill in the defaults, and refuse what is wrong."""
        angles = _per_view("angles", self.angles)
        for name in ("rows", "columns"):
            object.__setattr__(self, name, require_whole(name, getattr(self, name)))
        check_scan_size(angles.size, self.rows, self.columns)
        heights = np.zeros(angles.size) if self.source_z is None else self.source_z
        object.__setattr__(self, "angles", angles)
        object.__setattr__(self, "source_z", _per_view("source_z", heights))
        if self.source_z.size != angles.size:
            raise InputError(
                f"source_z has {self.source_z.size} positions for {angles.size} views",
                "give one per view",
            )
        for name, count in (("center_column", self.columns), ("center_row", self.rows)):
            center = (count - 1) / 2 if getattr(self, name) is None else getattr(self, name)
            require_finite(name, center, "a finite pixel index")
            object.__setattr__(self, name, float(center))
        require_choice("beam", self.beam, ("parallel", "cone"))
        require_choice("detector", self.detector, ("flat", "arc"))
        require_choice("unit", self.unit, ("mm", "pixel"))
        for name in ("column_pitch", "row_pitch"):
            require_length(name, getattr(self, name))
        if not -0.5 <= self.center_column <= self.columns - 0.5:
            raise InputError(
                f"the centre of rotation, column {self.center_column:g}, is off the detector",
                f"give a centre from 0 to {self.columns - 1}",
            )
        for name, most in (("roll", MOST_ROLL), ("tilt", MOST_TILT), ("yaw", MOST_ROLL)):
            require_finite(name, getattr(self, name), "an angle in degrees")
            object.__setattr__(self, name, degrees := float(getattr(self, name)))
            if abs(degrees) > most:
                raise InputError(
                    f"the {name} is {degrees:g} degrees", f"give -{most:g} to {most:g}"
                )
            if degrees and self.is_fan:
                raise InputError(
                    f"a fan beam is solved in 2-D and has no {name}", f"use more rows, or {name} 0"
                )
        for name, width in (("source_offsets", 3), ("detector_shifts", 2), ("gantry", 12)):
            object.__setattr__(
                self, name, checked_offsets(name, getattr(self, name), (angles.size, width))
            )
        if self.detector == "arc" and self.is_cone and not self.is_orbit:
            raise InputError(
                "an arc detector must stand upright on a circle or a helix",
                "drop the tilt, the yaw or the vectors, or rebin the frames to a flat detector",
            )
        if self.is_cone:
            self._check_cone()
        if self.has_offsets:
            self._check_offsets()

    def _check_cone(self) -> None:
        for name in ("source_to_axis", "source_to_detector"):
            require_length(name, getattr(self, name))
        if self.source_to_detector < self.source_to_axis:
            raise InputError(
                f"source_to_detector ({self.source_to_detector:g}) is less than source_to_axis "
                f"({self.source_to_axis:g})",
                "measure both from the source, in the same unit",
            )
        widest = math.degrees(max(abs(self.fan_angles(np.array([-0.5, self.columns - 0.5])))))
        if widest > WIDEST_FAN:
            raise InputError(
                f"the detector reaches {widest:.0f} degrees from the central ray and the limit is "
                f"{WIDEST_FAN}",
                "check that column_pitch and source_to_detector have one unit",
            )

    def _check_offsets(self) -> None:
        if self.source_offsets is not None:
            if not self.is_cone:
                raise InputError(
                    "a parallel beam has no focal spot to offset",
                    "give detector_shifts, or a cone beam",
                )
            farthest = float(np.linalg.norm(self.source_offsets, axis=1).max())
            if farthest > FARTHEST_SPOT * self.source_to_axis:
                raise InputError(
                    f"the focal spot is up to {farthest:g} mm off its orbit, and the limit is "
                    f"{FARTHEST_SPOT:.0%} of source_to_axis",
                    "check the unit of source_offsets",
                )
        if max(self.offset_reach) > MAX_SIDE:
            raise InputError(
                f"the detector shifts by more than {MAX_SIDE} pixels", "check the shifts' unit"
            )

    @property
    def views(self) -> int:
        """The number of views."""
        return self.angles.size

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the readings: (views, rows, columns)."""
        return self.views, self.rows, self.columns

    @property
    def is_cone(self) -> bool:
        """Whether the rays come from a point, as those of a fan beam do too."""
        return self.beam == "cone"

    @property
    def is_orbit(self) -> bool:
        """Whether the detector stands upright, and turns with the source about the axis."""
        return not (self.tilt or self.yaw) and self.gantry is None

    @cached_property
    def is_helical(self) -> bool:
        """Whether the source moves along the axis."""
        return bool(np.ptp(self.source_z) > LEAST_FEED * self.row_pitch / self.magnification)

    @property
    def is_fan(self) -> bool:
        """Whether this is a cone beam with one row on a circle."""
        return self.is_cone and self.rows == 1 and not self.is_helical

    @property
    def has_independent_rows(self) -> bool:
        """Whether each row sees a slab of its own."""
        moves = self.is_helical or self.offsets.along_rows.any()
        return self.is_fan or not (self.is_cone or moves or self.roll or not self.is_orbit)

    @property
    def has_offsets(self) -> bool:
        """Whether the focal spot or the detector leaves its place in any view."""
        return self.source_offsets is not None or self.detector_shifts is not None

    @cached_property
    def offsets(self) -> Offsets:
        """The offsets of the focal spot and of the detector, with zeros where there are none."""
        return Offsets.of(self.source_offsets, self.detector_shifts, self.views, self.is_fan)

    @property
    def axis_shifts(self) -> np.ndarray:
        """By how many columns and rows the offsets move the shadow of the axis, (views, 2)."""
        moved = self.offsets.of_axis(self.source_to_axis, self.source_to_detector)
        return moved / (self.column_pitch, self.row_pitch)

    @property
    def offset_reach(self) -> tuple[float, float]:
        """About the most columns, and the most rows, by which the offsets move any shadow."""
        radial, tangential, z, columns, rows = (np.abs(each).max() for each in self.offsets)
        lever, zoom = 2 * self.magnification, 2 * radial / (self.source_to_axis or 1)
        return (
            float((columns + lever * tangential) / self.column_pitch + zoom * self.columns),
            float((rows + lever * z) / self.row_pitch + zoom * self.rows),
        )

    @property
    def kind(self) -> str:
        """One of "parallel", "fan", "axial cone", "helical cone" or "helical parallel".

        Off an orbit, it is "tilted" or "general", and then the beam.
        """
        if not self.is_orbit:
            return f"{'tilted' if self.gantry is None else 'general'} {self.beam}"
        if self.is_helical:
            return f"helical {self.beam}"
        return "fan" if self.is_fan else "axial cone" if self.is_cone else "parallel"

    @property
    def magnification(self) -> float:
        """Lengths on the detector over lengths at the axis."""
        return self.source_to_detector / self.source_to_axis if self.is_cone else 1.0

    def column_offsets(self, columns: np.ndarray | None = None) -> np.ndarray:
        """Where some or all columns lie along the detector or its arc, in mm; shape (columns,)."""
        columns = np.arange(self.columns) if columns is None else columns
        return (columns - self.center_column) * self.column_pitch

    def row_offsets(self, rows: np.ndarray | None = None) -> np.ndarray:
        """The heights in mm of some or all rows above the source, shape (rows,)."""
        rows = np.arange(self.rows) if rows is None else rows
        return (rows - self.center_row) * self.row_pitch

    def fan_angles(self, columns: np.ndarray | None = None) -> np.ndarray:
        """Radians from the central ray to each column's, shape (columns,); 0 in a parallel beam."""
        offsets = self.column_offsets(columns)
        if not self.is_cone:
            return np.zeros_like(offsets)
        ratio = offsets / self.source_to_detector
        return ratio if self.detector == "arc" else np.arctan(ratio)

    def axis_distances(self, columns: np.ndarray | None = None) -> np.ndarray:
        """The signed distance in mm at which each column's rays pass the axis, shape (columns,)."""
        if not self.is_cone:
            return self.column_offsets(columns)
        return self.source_to_axis * np.sin(self.fan_angles(columns))

    def obliquity(self) -> np.ndarray:
        """Each ray's length over that of its shadow in the plane, shape (rows, columns)."""
        if not self.is_cone or self.is_fan:
            return np.ones((self.rows, self.columns))
        in_plane = np.full(self.columns, self.source_to_detector)
        if self.detector == "flat":
            in_plane = np.hypot(in_plane, self.column_offsets())
        return np.hypot(1, self.row_offsets()[:, None] / in_plane)

    @property
    def roll_reach(self) -> tuple[float, float]:
        """The most columns, and the most rows, by which the roll moves a pixel."""
        slope = abs(math.tan(math.radians(self.roll)))
        height = float(np.abs(self.row_offsets(np.array([-0.5, self.rows - 0.5]))).max())
        width = float(np.abs(self.column_offsets(np.array([-0.5, self.columns - 0.5]))).max())
        return slope * height / self.column_pitch, slope * width / self.row_pitch

    def replaced(self, **changes: Any) -> Self:
        """Like `dataclasses.replace`, but with no doubt of the angles, which may now be a few."""
        return self._of({field.name: getattr(self, field.name) for field in fields(self)} | changes)

    @classmethod
    def _of(cls, values: dict[str, Any]) -> Self:
        scanner = object.__new__(cls)
        vars(scanner).update({field.name: field.default for field in fields(cls)}, **values)
        scanner._settle()
        return scanner

    def __getitem__(self, views: slice | np.ndarray) -> Self:
        """The same scanner at some of its views."""
        return self.replaced(**{name: values[views] for name, values in self.per_view.items()})

    @property
    def per_view(self) -> dict[str, np.ndarray]:
        """The fields that have a value for each view, by name."""
        names = "angles", "source_z", "source_offsets", "detector_shifts", "gantry"
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def level(self) -> Self:
        """The upright orbit with no roll or shifts along the rows, in which no ray changes row."""
        shifts = None if self.detector_shifts is None else self.detector_shifts * (1, 0)
        return self.replaced(roll=0.0, detector_shifts=shifts, **UPRIGHT)

    def window(self, rows: range, columns: range) -> Self:
        """A part of the detector. A step above 1 merges that many pixels into each."""
        return self.replaced(
            rows=len(rows),
            columns=len(columns),
            row_pitch=self.row_pitch * rows.step,
            column_pitch=self.column_pitch * columns.step,
            center_row=(self.center_row + 0.5 - rows.start) / rows.step - 0.5,
            center_column=(self.center_column + 0.5 - columns.start) / columns.step - 0.5,
        )


def _per_view(name: str, values: Any) -> np.ndarray:
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not a list of numbers", "give one value per view") from None
    if array.ndim != 1:
        raise InputError(f"{name} has shape {array.shape}", "give a list with one value per view")
    if not np.isfinite(array).all():
        view = int(np.argmin(np.isfinite(array)))
        raise InputError(f"{name} has {array[view]} at view {view}", "give every view a number")
    array.flags.writeable = False
    return array
