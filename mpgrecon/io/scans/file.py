"""An open scan file of any format: described at once, calibrated on demand, read in parts."""

import logging
import math
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from types import TracebackType
from typing import Any

import numpy as np

from ...calibration.bowtie import middle_rows
from ...calibration.doses import check_doses
from ...calibration.flat_field import has_flat_per_view
from ...calibration.photons import PhotonReader
from ...calibration.pipeline import Calibration
from ...calibration.statistics import WORKING_FRAMES
from ...calibration.water import calibrate_water
from ...distributed import Communicator, local_views
from ...distributed.local_scan import StreamedScan
from ...errors import InputError
from ...finding import Finding, warnings_of
from ...fitting import FitOptions, Fitted, fit_model
from ...fitting.factoring import has_flats_by_column
from ...fitting.motion import apply_motion
from ...fitting.phase import check_retrieval
from ...fitting.placing import Finders
from ...fitting.sources import sources_of
from ...fitting.summary import summarise
from ...geometry import Geometry
from ...grid import Grid
from ...model import Model
from ...raw import Frames, Header, RawScan, Selection
from ...raw.parts import (
    about_columns,
    cropped,
    in_detector_units,
    tile_bytes,
    unpack_ahead,
    unpacked,
)
from ...reconstruction.aligning import find_pose
from ...reconstruction.mounting import find_mounting
from ...remedies import with_untried_remedies
from ...renaming import formerly
from ...scan import Scan
from ...volume import MU_WATER, Volume
from ..checkpoint import require_same_run
from ..limits import require_memory
from ..paths import as_path
from ..read_options import ReadOptions
from ..vector_files import names_vectors
from .header_geometry import header_geometry
from .heights import crossing
from .inputs import Watch
from .left_out import MAY_BE_VIEWS, left_out
from .named import frame_options, names_images
from .overrides import apply_options
from .reader import reader_for
from .vectors import turned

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

    `stored` has the chosen columns as the reader gave them, and `raw` those with any logarithm
    undone. The `model`, and so `geometry`, takes passes over the readings, which `comm` shares.
    To go on with a stopped run instead, first call `restore` with its model or, if 0.2.0 began it,
    set `begun_by_release` to its fingerprint. For 0.3.0, set `begun_by_0_3`. A file that changes
    while it is open is an error. The search for motion takes `spare_memory` bytes at most.
    """

    def __init__(
        self, path: str | Path, options: ReadOptions | None = None, comm: Communicator | None = None
    ) -> None:
        self.path, self.comm = as_path(path), comm or Communicator()
        self.begun_by_release: dict[str, Any] | None = None
        self.begun_by_0_3, self.spare_memory = False, math.inf
        self.reader = reader_for(self.path, options or ReadOptions())
        if names_vectors(self.reader.options.geometry):  # they place the rows as those are stored
            self.reader.options = replace(
                self.reader.options, up=self.reader.options.up or "last-row"
            )
        self.options = self.reader.options
        try:
            self.watch = Watch(self.reader)
            with self.watch.reading():
                self._open()
        except BaseException:
            self.reader.close()
            raise
        self._warn(self.raw.header.warnings)

    def _open(self) -> None:
        options, stored = self.options, self.reader.read()
        apply_options(stored.header, stored.readings.shape, options)
        self._name_what_is_left_out(stored)
        stored = turned(stored)
        header, shape = stored.header, stored.readings.shape
        if options.water_scan:
            self._calibrate_beam(header, shape[2])
        self.selection = chosen = Selection.of(
            shape, options.views, options.rows, options.bin, options.columns
        )
        header.spectrum = header.spectrum and header.spectrum.window(chosen.columns)
        require_memory(f"calibrating {self.path}", (len(chosen.rows), shape[2]), WORKING_FRAMES)
        whole, origin = header_geometry(header, shape, chosen.views, options.angle_units, self.path)
        if options.reverse_rotation:
            whole, origin = whole.replaced(angles=-whole.angles), f"{origin}, negated"
        header.found += Finding({"angles": origin})
        if header.motion:
            every_row = in_detector_units(unpacked(stored, range(shape[1]), chosen.views))
            whole, found = apply_motion(every_row, whole, chosen.views)
            header.warnings += found.warnings
            header.found += replace(found, warnings=[])
        self._unbinned = about_columns(whole, header, chosen.columns) if options.columns else whole
        self.nominal_geometry = chosen.binned(self._unbinned)
        if options.paganin:  # it is refused before any pass over the readings
            check_retrieval(header, self.nominal_geometry, options.paganin)
        self._slices: Grid | None = None
        if options.z_range:
            grid = (header.grid or self.nominal_geometry.default_grid()).placed(
                self.nominal_geometry.middle_z
            )
            self._narrow(*options.z_range)
            kept = grid.slices_within(*options.z_range)
            self._slices = grid.slab(kept.start, kept.stop)
        stored = unpacked(stored, self.selection.rows, self.selection.views)
        self.tile_bytes, self._packed = tile_bytes(stored.readings), stored.readings
        self.stored = cropped(stored, chosen.columns) if options.columns else stored
        self.raw = in_detector_units(self.stored)

    def _calibrate_beam(self, header: Header, columns: int) -> None:
        """Set the header's spectrum from the water scan, which is read with those options that
        describe the instrument."""
        path = str(self.options.water_scan)
        own = (
            "water_scan",
            "rows",
            "columns",
            "views",
            "z_range",
            "I0",
            "mu_water",
            "background",
            "paganin",
        )
        options = replace(self.options, **dict.fromkeys(own), bin=1, hardening=0.0, rings=False)
        with ScanFile(path, options) as water:
            geometry = water.nominal_geometry
        if geometry.unit != "mm":
            raise InputError(
                f"{path} does not state its lengths", "give --pixel-size or --geometry"
            )
        if geometry.columns != columns:
            raise InputError(
                f"{path} has {geometry.columns} columns and {self.path} has {columns}",
                "scan the water with the same detector",
            )
        rows = middle_rows(geometry)
        with ScanFile(path, replace(options, rows=slice(rows.start, rows.stop))) as water:
            spectrum = calibrate_water(water.read(), path)
        header.insist("spectrum", spectrum, path)
        if not self.options.mu_water:
            header.insist("mu_water", spectrum.mu_water, path)

    def _name_what_is_left_out(self, stored: RawScan) -> None:
        places = [self.path, *map(Path, filter(names_images, frame_options(self.options).values()))]
        header, shape = stored.header, stored.readings.shape[1:]
        for each in (found := left_out(places, set(self.watch.states), shape)):
            if each.reason == MAY_BE_VIEWS:
                header.warnings.append(f"{each}; if they are views, number them like the others")
            else:
                log.info("%s: %s", self.path, each)
        if found:
            header.found += Finding(counts={"files_left_out": sum(each.files for each in found)})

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
            or (fitted.model.geometry if fitted else self.nominal_geometry).default_grid()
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
        """How many arrays beside the readings take as much memory as they do.

        Those are I0 and the background, and the copies that a run makes for bone or metal.
        """
        background, (bone, metal) = self.raw.header.background, self.dense_matter
        is_fitted = self.options.background == "auto"
        varies = is_fitted or (isinstance(background, Frames) and background.shape[0] > 1)
        fitted = vars(self).get("_fitted")
        has_factors = (
            fitted.has_factors
            if fitted
            else not self.has_flat_per_view or has_flats_by_column(self.raw)
        )
        return (
            (self.has_blank_per_view and not (has_factors and self.nominal_geometry.rows > 1))
            + varies
            + (2 + (is_fitted or bool(background)) if metal else bone)
        )

    @property
    def dense_matter(self) -> tuple[bool, bool]:
        """Whether a run looks for bone, and for metal. The fit may turn either on."""
        fitted = vars(self).get("_fitted")
        return (
            (fitted.model.bone, fitted.model.metal) if fitted else (False, bool(self.options.metal))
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
        """The geometry of the selected views and bins, with the centre and the roll stated or
        found."""
        return self.model.geometry

    @property
    def model(self) -> Model:
        """All that is fitted to the scan."""
        return self._fitted.model

    def restore(self, model: Model, name: Path) -> None:
        """Take the model that the file `name` has stored, and so fit none.

        It is refused if it came from other flats, darks, stated values or options.
        """
        with self.watch.reading():
            require_same_run(model.sources, self._sources(), name)
        self._warn(warnings_of(model.found))
        self._fitted = Fitted(self.raw, self.selection, model)

    def truth(self) -> Volume | None:
        """The simulated object, left on disk."""
        return self.raw.truth()

    def read(
        self, views: np.ndarray | None = None, rows: range | None = None, factored: bool = False
    ) -> Scan:
        """Some views and rows of `geometry`. Rows taken with a step pose as neighbours.

        A `factored` scan is for the solver: an I0 that differs between views may be `Factors`.
        """
        provenance = {"input": str(self.path.absolute()), "found": self.findings()}
        with self.watch.reading():
            return self._fitted.read(
                views, rows, factored, grid=self.grid, mu_water=self.mu_water, provenance=provenance
            )

    def streamed(self, most_columns: float) -> StreamedScan:
        """The scan, to be read a few views at a time. Do so within `watch.reading()`."""
        return StreamedScan.of(self._fitted.read, self.geometry, self.comm, most_columns)

    def findings(self) -> dict[str, Any]:
        """Each value with where it came from, the counts of what gets no weight, and the flaws."""
        moved = self.geometry.center_row - self.nominal_geometry.center_row
        return summarise(self._fitted, self._unbinned.center_row + moved * self.selection.tall)

    @cached_property
    def _fitted(self) -> Fitted:
        part = self.raw, self.selection, self.nominal_geometry, FitOptions.of(self.options)
        own = self.selection.views[local_views(self.comm, self.nominal_geometry)]
        with self.watch.reading():
            unpack_ahead(self._packed, own)
            model = fit_model(
                *part,
                self.comm,
                name=str(self.path),
                begun=self.begun_by_release,
                as_0_3=self.begun_by_0_3,
                finders=Finders(find_pose, find_mounting, self.spare_memory),
            )
            model = with_untried_remedies(replace(model, sources=self._sources()))
        self._warn(warnings_of(model.found))
        return Fitted(self.raw, self.selection, model)

    def _sources(self) -> dict[str, Any]:
        chosen = vars(FitOptions.of(self.options))
        for name in (
            "center",
            "hardening",
            "background",
            "tilt",
        ):  # a number is the header's by now
            chosen[name] = chosen[name] == "auto"
        options = {f"corrections ({name})": value for name, value in chosen.items()} | {
            "reverse_rotation": bool(self.options.reverse_rotation),
            "given_angle_units": self.options.angle_units,
        }
        raw = replace(self.raw, flats=None) if self.has_flat_per_view else self.raw
        return sources_of(raw, self.selection, options)

    def _warn(self, warnings: list[str]) -> None:
        for warning in warnings:
            log.warning("%s: %s", self.path, warning)
