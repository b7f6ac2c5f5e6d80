"""An open scan file of any format: described at once, calibrated on demand, read in parts."""

import logging
from functools import cached_property
from pathlib import Path
from types import TracebackType
from typing import Any

import numpy as np

from ...calibration.finding import Finding, warnings_of
from ...calibration.flat_field import has_flat_per_view
from ...calibration.photons import PhotonReader
from ...calibration.pipeline import Calibration
from ...calibration.statistics import WORKING_FRAMES
from ...distributed import Communicator
from ...geometry import Geometry
from ...grid import Grid
from ...raw import Selection
from ...renaming import formerly
from ...scan import Scan
from ...volume import MU_WATER, Volume
from ..limits import require_memory
from ..paths import as_path
from ..read_options import ReadOptions
from .fitting import Fitted, fit_scan
from .header_geometry import header_geometry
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
    """Opening reads only metadata, and gives `nominal_geometry`, whose centre may be a guess.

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
            self.raw = self.reader.read()
            header, shape = self.raw.header, self.raw.readings.shape
            apply_options(header, shape, options)
            self.selection = chosen = Selection.of(shape, options.views, options.rows, options.bin)
            require_memory(f"calibrating {path}", (len(chosen.rows), shape[2]), WORKING_FRAMES)
            self._unbinned, self._angles_origin = header_geometry(
                header, shape, chosen.views, options.angle_units, self.path
            )
            if options.reverse_rotation:
                self._unbinned = self._unbinned.replaced(angles=-self._unbinned.angles)
                self._angles_origin += ", negated"
            self.nominal_geometry = chosen.binned(self._unbinned)
        except BaseException:
            self.reader.close()
            raise
        self._warn(header.warnings)

    def __enter__(self) -> "ScanFile":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.reader.close()

    @property
    def grid(self) -> Grid | None:
        """The file's default grid, unless options have changed the detector that it was for."""
        return self.raw.header.grid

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
        fitted = vars(self).get("_fitted")
        return self.has_flat_per_view or bool(fitted and fitted.readings.varies_by_view)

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
        part = part.replaced(roll=0.0) if rows.step > 1 else part
        readings = self._fitted.readings
        counts, blank = readings.read(np.arange(geometry.views) if views is None else views, rows)
        provenance = {"input": str(self.path.absolute()), "found": self.findings()}
        return Scan(counts, part, blank, readings.sigma, self.grid, None, self.mu_water, provenance)

    def findings(self) -> dict[str, Any]:
        """Each value with where it came from, the counts of what gets no weight, and the flaws."""
        found = self._fitted.found + Finding({"angles": self._angles_origin})
        fitted, row = self._fitted, self._unbinned.center_row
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
