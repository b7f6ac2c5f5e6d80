"""Where the source and the detector stand in each view. docs/files.md has the conventions."""

import logging
import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from .errors import InputError, require_choice, require_finite, require_whole
from .grid import MAX_SIDE, Grid, require_length
from .offsets import Offsets, checked_offsets
from .renaming import formerly

log = logging.getLogger(__name__)

MAX_VIEWS = 2_000_000
WIDEST_FAN = 70  # degrees from the central ray; a wider one is a mix-up of units
# A full turn whose detector reaches this much farther on one side is a half-beam scan.
OFFSET_RATIO = 1.1
# A gap between views is a part that was not scanned if it is wider than this many degrees and
# than this many usual steps, and always if it is wider than a third of a turn.
GAP_DEGREES, GAP_STEPS, WIDEST_GAP = 30, 2.5, 120
LEAST_FEED = 1e-3  # rows, over the whole scan; less is a circle with rounding in its heights
RADIAN_TURN = 2 * math.pi * 1.1  # the most that a turn in radians spans, with some overscan
# A helix needs half a turn. Fewer views than LEAST_SCAN may be any part of an orbit.
LEAST_HELIX, LEAST_SCAN = 90.0, 4
MOST_ROLL = 15.0  # degrees; more is a detector mounted on its side, not a misalignment
FARTHEST_SPOT = 0.1  # of source_to_axis; the kernels' series for an arc holds up to here
ROLL_REACH = 2  # pixels past a rolled pixel's centre, from which its model is interpolated


def check_scan_size(views: int, rows: int, columns: int) -> None:
    """Refuse a scan with no reading, or with more views or pixels than the limits."""
    if not (1 <= views <= MAX_VIEWS and 1 <= rows <= MAX_SIDE and 1 <= columns <= MAX_SIDE):
        raise InputError(
            f"the scan has {views} views of {rows} x {columns} pixels",
            f"it needs 1 to {MAX_VIEWS} views and 1 to {MAX_SIDE} rows and columns, so check the "
            "axes or select a part",
        )


@formerly(path="_orbit")
@dataclass(frozen=True, eq=False)
class Geometry:
    """A parallel or cone beam on a circle or a helix.

    A cone beam with one row on a circle is a fan beam, and is solved in 2-D. `geometry[views]` is
    the same scanner at some of its views.

    Args:
        angles: The angle of each view in degrees, shape (views,), in any order and spacing.
        rows: The detector's pixels along z.
        columns: Its pixels across z.
        beam: "parallel" or "cone".
        column_pitch: The width of a pixel in mm, measured on the detector.
        row_pitch: Its height in mm.
        center_column: The column that the axis projects to, from 0. By default the middle.
        center_row: The row at the source's height, from 0. By default the middle.
        detector: "flat", or "arc" for one that curves about the source.
        source_to_axis: In mm, for a cone beam.
        source_to_detector: In mm, for a cone beam.
        source_z: The source's height in mm at each view, shape (views,). By default 0.
        unit: Of all lengths: "mm", or "pixel" for a scan with no pixel size.
        roll: The detector's turn in its own plane about the two centres, in degrees. With a
            positive roll, the axis lies at higher columns in higher rows.
        source_offsets: A flying focal spot, shape (views, 3) in mm: how far it is from its place
            on the orbit, away from the axis (radial), along the columns (tangential) and along z.
            The detector does not follow it.
        detector_shifts: How far the detector has moved along its columns and along its rows,
            shape (views, 2) in mm.

    Example:
        >>> Geometry(np.arange(180), rows=4, columns=64, column_pitch=0.5).shape
        (180, 4, 64)
    """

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

    def __post_init__(self) -> None:
        self._settle()
        span = float(np.ptp(self.angles))
        if self.views >= LEAST_SCAN and 0 < span <= (
            LEAST_HELIX if self.is_helical else RADIAN_TURN
        ):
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
        require_finite("roll", self.roll, "an angle in degrees")
        object.__setattr__(self, "roll", float(self.roll))
        if abs(self.roll) > MOST_ROLL:
            raise InputError(
                f"the roll is {self.roll:g} degrees", f"give -{MOST_ROLL:g} to {MOST_ROLL:g}"
            )
        if self.roll and self.is_fan:
            raise InputError(
                "a fan beam is solved in 2-D and has no roll", "use more rows, or roll 0"
            )
        for name, width in (("source_offsets", 3), ("detector_shifts", 2)):
            object.__setattr__(
                self, name, checked_offsets(name, getattr(self, name), (angles.size, width))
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
        """That of the readings: (views, rows, columns)."""
        return self.views, self.rows, self.columns

    @property
    def is_cone(self) -> bool:
        """Whether the rays come from a point, as those of a fan beam do too."""
        return self.beam == "cone"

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
        return self.is_fan or not (self.is_cone or moves or self.roll)

    @property
    def has_offsets(self) -> bool:
        """Whether the focal spot or the detector leaves its place in any view."""
        return self.source_offsets is not None or self.detector_shifts is not None

    @cached_property
    def offsets(self) -> Offsets:
        """Those of the focal spot and of the detector, with zeros where there are none."""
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
        """One of "parallel", "fan", "axial cone", "helical cone" or "helical parallel"."""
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

    @property
    def side_radii(self) -> np.ndarray:
        """How far in mm from the axis the outermost rays pass, on the low and the high side."""
        return np.abs(self.axis_distances(np.array([-0.5, self.columns - 0.5])))

    @property
    def field_radius(self) -> float:
        """How far from the axis the outermost ray passes, in mm."""
        return float(self.side_radii.max())

    @cached_property
    def is_full_turn(self) -> bool:
        """Whether no gap between the angles is wider than 30 degrees and a few usual steps."""
        turn = np.unique(np.round(self.angles % 360, 6) % 360)
        gaps = np.diff(turn, append=turn[0] + 360)
        return bool(gaps.max() <= min(max(GAP_DEGREES, GAP_STEPS * np.median(gaps)), WIDEST_GAP))

    @property
    def is_half_beam(self) -> bool:
        """Whether an offset detector widens the field of view by taking a full turn."""
        return self.is_full_turn and self.field_radius > OFFSET_RATIO * self.side_radii.min()

    @property
    def view_order(self) -> np.ndarray:
        """The views' indices in order of rising angle along the orbit, shape (views,)."""
        return self._orbit[0]

    @property
    def unwrapped_angles(self) -> np.ndarray:
        """The angles of `view_order` in degrees, rising past 360 on a helix; shape (views,)."""
        return self._orbit[1]

    @cached_property
    def _orbit(self) -> tuple[np.ndarray, np.ndarray]:
        if self.is_helical:
            order = np.lexsort((self.angles, self.source_z))
            unwound = np.unwrap(self.angles[order], period=360)
        else:
            turn = np.sort(self.angles % 360)
            start = turn[(np.diff(turn, append=turn[0] + 360).argmax() + 1) % self.views]
            order, unwound = np.arange(self.views), (self.angles % 360 - start) % 360 + start
        rising = np.argsort(unwound, kind="stable")
        return order[rising], unwound[rising]

    @property
    def views_per_voxel(self) -> float:
        """How many views see a point on the axis."""
        height = self.rows * self.row_pitch / self.magnification
        return self.views * height / max(float(np.ptp(self.source_z)), height)

    @property
    def middle_z(self) -> float:
        """The height in mm of the middle of the scan, on the axis."""
        source = (self.source_z.min() + self.source_z.max()) / 2
        return float(source + self.row_offsets().mean() / self.magnification)

    def z_range(self, radius: float) -> tuple[float, float]:
        """The lowest and highest z in mm that rays cross within `radius` mm of the axis."""
        beyond = self.roll_reach[1] + ROLL_REACH if self.roll and radius else 0.0
        edges = self.row_offsets(np.array([-0.5 - beyond, self.rows - 0.5 + beyond]))
        if self.has_offsets:
            radial, _, z, _, lifts = self.offsets
            rises = edges[:, None] + lifts - z
            if self.is_cone:
                depths = self.source_to_axis + radial + np.array([[[-radius]], [[radius]]])
                rises = rises * depths / (self.source_to_detector + radial)
            heights = self.source_z + z + rises
            return float(heights.min()), float(heights.max())
        if self.is_cone:
            depths = self.source_to_axis + np.array([-radius, radius])
            edges = np.outer(edges, depths / self.source_to_detector)
        return float(self.source_z.min() + edges.min()), float(self.source_z.max() + edges.max())

    def default_grid(self, voxel_size: tuple[float, float, float] | None = None) -> Grid:
        """The field of view in voxels of (z, y, x) mm, or else of the pixel at the axis."""
        pixel = self.column_pitch / self.magnification
        row = self.row_pitch / self.magnification
        dz, dy, dx = Grid((1, 1, 1), voxel_size or (row, pixel, pixel)).voxel_size
        width = 2 * self.field_radius if self.is_half_beam else self.columns * pixel
        # A helix measures a slice from every side only between its first and last source.
        height = max(self.rows * row, np.ptp(self.source_z))
        nz = 1 if self.is_fan else max(1, round(height / dz))
        shape = (nz, math.ceil(width / dy - 1e-6), math.ceil(width / dx - 1e-6))
        return Grid(shape, (dz, dy, dx)).placed(self.middle_z)

    def replaced(self, **changes: Any) -> "Geometry":
        """Like `dataclasses.replace`, but with no doubt of the angles, which may now be a few."""
        other = object.__new__(type(self))
        vars(other).update(
            {field.name: getattr(self, field.name) for field in fields(self)}, **changes
        )
        other._settle()
        return other

    def __getitem__(self, views: slice | np.ndarray) -> "Geometry":
        """The same scanner at some of its views."""
        return self.replaced(**{name: values[views] for name, values in self.per_view.items()})

    @property
    def per_view(self) -> dict[str, np.ndarray]:
        """The fields that have a value for each view, by name."""
        names = "angles", "source_z", "source_offsets", "detector_shifts"
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def level(self) -> "Geometry":
        """Without the roll and the shifts along the rows, so that no ray changes its row."""
        shifts = None if self.detector_shifts is None else self.detector_shifts * (1, 0)
        return self.replaced(roll=0.0, detector_shifts=shifts)

    def merged_views(self, count: int, some: slice = slice(None)) -> "Geometry":
        """The mean of each run of so many views along the orbit, or of `some` places along it.

        The last run may be shorter.
        """
        along = {name: values[self.view_order[some]] for name, values in self.per_view.items()}
        along["angles"] = self.unwrapped_angles[some]
        starts = np.arange(0, len(along["angles"]), count)
        sizes = np.diff(starts, append=len(along["angles"]))
        return self.replaced(
            **{name: (np.add.reduceat(each, starts).T / sizes).T for name, each in along.items()}
        )

    def window(self, rows: range, columns: range) -> "Geometry":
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
