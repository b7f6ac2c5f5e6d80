"""Where the source and the detector stand in each view, and what their rays cover."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..grid import Grid
from ..renaming import formerly
from .field import Field
from .nearest import fields_of, follows_circle, stray_of, turn_of
from .scanner import UPRIGHT, Scanner
from .table import Table, Turn, table_of

# A full turn whose detector reaches this much farther on one side is a half-beam scan.
OFFSET_RATIO = 1.1
# A gap between views is a part that was not scanned if it is wider than this many degrees and
# than this many usual steps, and always if it is wider than a third of a turn.
GAP_DEGREES, GAP_STEPS, WIDEST_GAP = 30, 2.5, 120
ROLL_REACH = 2  # pixels past a rolled pixel's centre, from which its model is interpolated
LEVEL = 0.02  # of the columns: rays that stray less from an orbit's pass for those in coarse fits


@formerly(path="_orbit")
@dataclass(frozen=True, eq=False)
class Geometry(Scanner):
    """A parallel or cone beam on a circle, on a helix or, by `from_vectors`, on any path.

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
        tilt: By how many degrees the axis leans, as in laminography. With a positive tilt, its end
            at the higher rows leans away from the source.
        yaw: The detector's turn about the upright line through its two centres, in degrees. With
            a positive yaw, the higher columns are nearer to the source.
        gantry: Set by `from_vectors`, for a table that is no orbit. The other fields then describe
            the nearest orbit, and this has the vectors in the frame that turns with that.

    Example:
        >>> Geometry(np.arange(180), rows=4, columns=64, column_pitch=0.5).shape
        (180, 4, 64)
    """

    @classmethod
    def from_vectors(
        cls, vectors: Any, rows: int, columns: int, beam: str = "cone", detector: str = "flat"
    ) -> "Geometry":
        """The geometry of any table of `vectors`. One that is an orbit becomes that orbit.

        Args:
            vectors: Shape (views, 12), as ASTRA's `cone_vec`: the source, the detector's centre,
                the step to the next column and the step to the next row. Each is x, y, z in mm.
            rows: The detector's pixels along the last step.
            columns: Its pixels along the step before.
            beam: With "parallel", the first vector is the direction in which the rays travel.
            detector: With "arc", the table must be an orbit's.

        Example:
            >>> circle = Geometry(np.arange(0, 360, 3), 8, 64, "cone", 1, 1, tilt=30,
            ...                   source_to_axis=300, source_to_detector=600)
            >>> round(Geometry.from_vectors(circle.vectors, 8, 64).tilt, 6)
            30.0
        """
        return cls._of(fields_of(Table.of(vectors, rows, columns, beam), detector))

    @property
    def vectors(self) -> np.ndarray:
        """The table (views, 12) that `from_vectors` takes. An arc is unrolled onto its tangent."""
        return self.table.vectors

    @cached_property
    def table(self) -> Table:
        """The vectors, with the rays that they give."""
        return table_of(self)

    @cached_property
    def is_circular(self) -> bool:
        """Whether the source circles the axis, at any tilt, and the rows lie along its path."""
        return not self.is_helical and follows_circle(self)

    @cached_property
    def is_level(self) -> bool:
        """Whether the rays are so near to an upright orbit's that each row may pass for a plane."""
        if self.is_orbit:
            return True
        return stray_of(self.table, self.replaced(**UPRIGHT)) < LEVEL * self.columns

    @cached_property
    def unturned(self) -> tuple["Geometry", Turn]:
        """The same rays with the columns and rows running as an orbit's do, and that change.

        ASTRA's circle, for one, has its columns reversed. Other paths are left as they are.
        """
        if self.gantry is None or not any(turn := turn_of(self)):
            return self, Turn()
        other = self._of(fields_of(self.table.turned(turn), self.detector) | {"unit": self.unit})
        return (other, turn) if other.gantry is None or other.is_circular else (self, Turn())

    @property
    def rays_per_area(self) -> float:
        """How many rays of all views cross a mm² that faces them, at a point on the axis."""
        if not self.is_orbit:
            return self._field.rays_per_area
        return self.views_per_voxel * self.magnification**2 / (self.column_pitch * self.row_pitch)

    @cached_property
    def _field(self) -> Field:
        return Field(self.table, self)

    @property
    def side_radii(self) -> np.ndarray:
        """How far in mm from the axis the outermost rays pass, on the low and the high side."""
        return np.abs(self.axis_distances(np.array([-0.5, self.columns - 0.5])))

    @property
    def field_radius(self) -> float:
        """How far from the axis the outermost ray passes, in mm."""
        return float(self.side_radii.max()) if self.is_orbit else self._field.radius

    @cached_property
    def is_full_turn(self) -> bool:
        """Whether no gap between the angles is wider than 30 degrees and a few usual steps."""
        turn = np.unique(np.round(self.angles % 360, 6) % 360)
        gaps = np.diff(turn, append=turn[0] + 360)
        return bool(gaps.max() <= min(max(GAP_DEGREES, GAP_STEPS * np.median(gaps)), WIDEST_GAP))

    @property
    def is_half_beam(self) -> bool:
        """Whether an offset detector widens the field of view by taking a full turn."""
        return self.is_full_turn and self.side_radii.max() > OFFSET_RATIO * self.side_radii.min()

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
        if self.gantry is not None and not self.is_circular:
            return np.arange(self.views), np.unwrap(self.angles, period=360)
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
        if not self.is_orbit:
            return self._field.views
        height = self.rows * self.row_pitch / self.magnification
        return self.views * height / max(float(np.ptp(self.source_z)), height)

    @property
    def middle_z(self) -> float:
        """The height in mm of the middle of the scan, on the axis."""
        if not self.is_orbit:
            return self._field.middle_z
        source = (self.source_z.min() + self.source_z.max()) / 2
        return float(source + self.row_offsets().mean() / self.magnification)

    def z_range(self, radius: float) -> tuple[float, float]:
        """The lowest and highest z in mm that rays cross within `radius` mm of the axis."""
        if not self.is_orbit:
            return self._field.z_range(radius)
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
        width = width if self.is_orbit else 2 * self._field.half_width
        # A helix measures a slice from every side only between its first and last source.
        height = max(self.rows * row, np.ptp(self.source_z))
        nz = 1 if self.is_fan else max(1, round(height / dz))
        shape = (nz, math.ceil(width / dy - 1e-6), math.ceil(width / dx - 1e-6))
        return Grid(shape, (dz, dy, dx)).placed(self.middle_z)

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
