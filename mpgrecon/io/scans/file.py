"""An open scan file of any format: described at once, calibrated on demand, read in parts."""

import logging
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from types import TracebackType
from typing import Any

import numpy as np

from ...calibration.doses import check_doses
from ...calibration.finding import Finding, warnings_of
from ...calibration.flat_field import has_flat_per_view
from ...calibration.photons import PhotonReader
from ...calibration.pipeline import Calibration
from ...calibration.statistics import WORKING_FRAMES
from ...distributed import Communicator
from ...geometry import Geometry
from ...grid import Grid
from ...raw import Frames, RawScan, Selection
from ...raw.derived import Unlogged
from ...renaming import formerly
from ...scan import Scan
from ...volume import MU_WATER, Volume
from ..limits import require_memory
from ..paths import as_path
from ..read_options import ReadOptions
from .fitting import Fitted, fit_scan
from .header_geometry import header_geometry
from .heights import crossing
from .motion import apply_motion
from .overrides import apply_options
from .reader import reader_for
from .summary import summarise

log = logging.getLogger(__name__)


@formerly(
    team="comm",
    outline="nominal_geometry",
    views="selection.views",
    rows="selection.rows",
    sigma="photons.sigma",
    file="reader.file",
)
class ScanFile:
    """Opening gives `nominal_geometry`, whose centre may be a guess. It reads only metadata,
    unless the file records a motion whose sign the readings must decide.

    `stored` is the scan as its reader gave it, and `raw` is that with any logarithm undone.
    `calibration` and `geometry` take a pass over the readings, which the ranks of `comm` share.
    To go on with a run that 0.2.0 began, first set `begun_by_release` to that run's fingerprint.
    """

    def __init__(
        self, path: str | Path, options: ReadOptions | None = None, comm: Communicator | None = None
    ) -> None:
        self.path, self.comm = as_path(path), comm or Communicator()
        self.options = options = options or ReadOptions()
        self.begun_by_release: dict[str, Any] | None = None
        self.reader = reader_for(self.path, options)
        try:
            self.stored = self.reader.read()
            header, shape = self.stored.header, self.stored.readings.shape
            apply_options(header, shape, options)
            self.raw = _in_detector_units(self.stored)
            self.selection = chosen = Selection.of(shape, options.views, options.rows, options.bin)
            require_memory(f"calibrating {path}", (len(chosen.rows), shape[2]), WORKING_FRAMES)
            self._unbinned, self._angles_origin = header_geometry(
                header, shape, chosen.views, options.angle_units, self.path
            )
            if options.reverse_rotation:
                self._unbinned = self._unbinned.replaced(angles=-self._unbinned.angles)
                self._angles_origin += ", negated"
            self._motion = Finding()
            if header.motion:
                self._unbinned, self._motion = apply_motion(self.raw, self._unbinned, chosen.views)
            self.nominal_geometry = chosen.binned(self._unbinned)
            self._slices: Grid | None = None
            if options.z_range:
                whole = self._whole_grid().placed(self.nominal_geometry.middle_z)
                self._narrow(*options.z_range)
                kept = whole.slices_within(*options.z_range)
                self._slices = whole.slab(kept.start, kept.stop)
        except BaseException:
            self.reader.close()
            raise
        self._warn(header.warnings + self._motion.warnings)

    def __enter__(self) -> "ScanFile":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.reader.close()

    @property
    def grid(self) -> Grid | None:
        """The file's default grid, unless options have changed the detector that it was for.

        With a range of z, it is that range of the default grid.
        """
        if self._slices is None:
            return self.raw.header.grid
        plane, slices = self._whole_grid(), self._slices
        shape, start = (slices.shape[0], *plane.shape[1:]), (slices.start[0], *plane.start[1:])
        return Grid(shape, plane.voxel_size, start)

    @property
    def default_grid(self) -> Grid:
        """`grid`, or else the field of view, with an origin. It needs the calibration."""
        return (self.grid or self.geometry.default_grid()).placed(self.geometry.middle_z)

    @property
    def middle_z(self) -> float | None:
        """The middle of the range of z in mm, if there is one."""
        return float(self._slices.coordinates()[0].mean()) if self._slices else None

    def keep_views_through(self, grid: Grid) -> None:
        """Before calibration, leave out the views of a helix that miss a grid, and take that."""
        before, z, half = self.selection, grid.coordinates()[0], grid.voxel_size[0] / 2
        self._narrow(z[0] - half, z[-1] + half)
        if len(self.selection.views) < len(before.views):
            self.raw.header.grid = self._slices = grid

    def _narrow(self, low: float, high: float) -> None:
        before = self.selection
        self.selection = crossing(before, self.nominal_geometry, low, high)
        self._unbinned = self._unbinned[np.searchsorted(before.views, self.selection.views)]
        self.nominal_geometry = self.selection.binned(self._unbinned)

    def _whole_grid(self) -> Grid:
        fitted = vars(self).get("_fitted")
        return (
            self.raw.header.grid
            or (fitted.geometry if fitted else self.nominal_geometry).default_grid()
        )

    @property
    def mu_water(self) -> float:
        """The attenuation of water in 1/mm, as stated or by default."""
        return self.raw.header.mu_water or MU_WATER

    @property
    def has_flat_per_view(self) -> bool:
        """Whether I0 differs from view to view, and so takes as much memory as the readings."""
        return has_flat_per_view(self.raw, self.options.flat_per_view, self.path)

    @property
    def has_blank_per_view(self) -> bool:
        """Like `has_flat_per_view`, but it knows of the beam's drift once that has been fitted."""
        fitted, doses = (
            vars(self).get("_fitted"),
            check_doses(self.raw.header, self.selection.views),
        )
        recorded = self.has_flat_per_view or doses[0].each is not None
        return recorded or bool(fitted and fitted.readings.varies_by_view)

    @property
    def stacks_per_view(self) -> int:
        """How many of I0 and the background take as much memory as the readings."""
        background = self.raw.header.background
        return self.has_blank_per_view + (
            isinstance(background, Frames) and background.shape[0] > 1
        )

    @property
    def calibration(self) -> Calibration:
        """The dark, gain, noise, bad pixels, and I0 with its steady corrections unless binned."""
        return self._fitted.calibration

    @property
    def photons(self) -> PhotonReader:
        """The calibrated readings, before the corrections."""
        return self._fitted.photons

    @property
    def geometry(self) -> Geometry:
        """That of the selected views and bins, with the centre and the roll stated or found."""
        return self._fitted.geometry

    def truth(self) -> Volume | None:
        """The simulated object, left on disk."""
        return self.raw.truth()

    def read(self, views: np.ndarray | None = None, rows: range | None = None) -> Scan:
        """Some views and rows of `geometry`. Rows taken with a step pose as neighbours."""
        geometry = self.geometry if views is None else self.geometry[views]
        rows = rows or range(geometry.rows)
        part = geometry.window(range(rows.start, rows.start + len(rows)), range(geometry.columns))
        part = part.level() if rows.step > 1 else part
        readings = self._fitted.readings
        views = np.arange(geometry.views) if views is None else views
        counts, blank = readings.read(views, rows)
        provenance = {"input": str(self.path.absolute()), "found": self.findings()}
        return Scan(
            counts,
            part,
            blank,
            readings.sigma,
            self.grid,
            mu_water=self.mu_water,
            provenance=provenance,
            spectrum=readings.spectrum,
            background=self.photons.background(views, rows),
        )

    def findings(self) -> dict[str, Any]:
        """Each value with where it came from, the counts of what gets no weight, and the flaws."""
        fitted = self._fitted
        found = Finding({"angles": self._angles_origin}) + self._motion + fitted.found
        moved = fitted.geometry.center_row - self.nominal_geometry.center_row
        row = self._unbinned.center_row + moved * self.selection.tall
        return summarise(self.raw, fitted.geometry, row, fitted.photons, found, fitted.readings)

    @cached_property
    def _fitted(self) -> Fitted:
        fitted = fit_scan(
            self.raw,
            self.selection,
            self.nominal_geometry,
            self.options,
            self.comm,
            name=str(self.path),
            begun=self.begun_by_release,
        )
        self._warn(warnings_of(fitted.found))
        return fitted

    def _warn(self, warnings: list[str]) -> None:
        for warning in warnings:
            log.warning("%s: %s", self.path, warning)


def _in_detector_units(stored: RawScan) -> RawScan:
    """Normalised data are a detector's whose open beam reads 1. Any flats are from before."""
    header = stored.header
    if not header.data_kind:
        return stored
    header.flat_value, header.dark_value, header.view_doses = 1.0, None, None
    logged = header.data_kind == "line-integrals"
    readings = Unlogged(stored.readings) if logged else stored.readings
    return replace(stored, readings=readings, flats=None, darks=None)
