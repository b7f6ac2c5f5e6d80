"""From a file's frames and the user's options to corrected readings and their geometry."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...calibration.center import check_center
from ...calibration.center_row import check_center_row, with_center_row
from ...calibration.finding import BEGUN_BY_RELEASE, SENSE, Diagnosis, Finding
from ...calibration.flat_field import has_flat_per_view
from ...calibration.photons import PhotonReader, Readings
from ...calibration.pipeline import Calibration, FrameOptions, calibrate
from ...corrections import Choices, Corrections, correct
from ...corrections.background import without_background
from ...distributed import Communicator
from ...geometry import Geometry
from ...raw import RawScan, Selection
from ..read_options import ReadOptions


class Fitted(NamedTuple):
    """`readings` are `photons` with their corrections, and `found` sums up every check."""

    photons: PhotonReader
    readings: Corrections
    geometry: Geometry
    found: Finding

    @property
    def calibration(self) -> Calibration:
        """With every finding, and with the steady factors in I0 unless the pixels are binned."""
        own, pattern = self.photons.calibration, self.readings.pattern
        factors = pattern if pattern is not None and pattern.shape == own.blank.shape else 1
        return replace(own, blank=own.blank * factors, **vars(self.found))


def fit_scan(
    raw: RawScan,
    selection: Selection,
    geometry: Geometry,
    options: ReadOptions,
    comm: Communicator,
    *,
    name: str,
    begun: dict[str, Any] | None = None,
) -> Fitted:
    """Calibrate and correct the selected part of a scan, whose nominal `geometry` is given.

    `begun` is the fingerprint of a run that 0.2.0 began. The scan is then read as it was.
    """
    header, per_view = raw.header, has_flat_per_view(raw, options.flat_per_view, name)
    outliers, lost_frames = options.outliers is not False, options.lost_frames is not False
    frames = FrameOptions(outliers, lost_frames, bool(begun), options.rescale_flat, options.rings)
    photons: PhotonReader

    def calibrated(lost: np.ndarray | None) -> PhotonReader:
        nonlocal photons
        part = selection.views, selection.rows, geometry, comm
        found = calibrate(raw, *part, name=name, flat_per_view=per_view, options=frames, lost=lost)
        return (photons := PhotonReader(raw.readings, selection, found, header.background))

    def direct(lost: np.ndarray | None) -> Readings:
        return without_background(calibrated(lost), photons.background, geometry)

    def find_center(readings: Readings) -> tuple[float, Finding]:
        required, expected = options.center == "auto", header.describes_geometry
        return check_center(readings, geometry, comm, required=required, expects_middle=expected)

    if begun:
        photons = calibrated(None)
        if header.center_column is None:
            center = np.clip(begun["center_column"], 0, geometry.columns - 1)
            geometry = geometry.replaced(center_column=center)
        readings = Corrections(photons, np.zeros(geometry.views, bool))
        message = "this run goes on with the calibration that version 0.2.0 gave it"
        remedy = "start it afresh to have today's corrections"
        found = Finding(diagnoses=[Diagnosis(BEGUN_BY_RELEASE, 1, "run", message, "", remedy)])
    else:
        source, has_flats = direct(None), raw.flats is not None and not per_view
        # A scanner has already matched its I0 to the air, in which it also has a couch.
        rescale = options.rescale_flat
        rescale = False if rescale is None and header.is_corrected else rescale
        known = header.spectrum is not None or options.hardening is not None
        choices = Choices(
            outliers,
            lost_frames,
            drift=rescale is not False if options.drift is None else options.drift,
            rescale_flat=rescale,
            rings=has_flats if options.rings is None else options.rings,
            roll=header.roll is None or "roll" in header.doubted,
            flats=photons.calibration.flat_frames,
            stated=header.I0 is not None,
            wide=selection.wide,
            hardening=options.hardening == "auto" or (False if known else None),
            doubt_sense="angles" in header.doubted,
        )
        search = find_center if header.center_column is None else None
        fit = partial(correct, comm=comm, find_center=search, without=direct)
        readings, placed, found = fit(source, geometry, choices)
        if choices.doubt_sense and any(each.cause == SENSE for each in found.diagnoses):
            geometry = geometry.replaced(angles=-geometry.angles)
            readings, placed, found = fit(
                readings.source, geometry, replace(choices, doubt_sense=False)
            )
            found += _reversed(header.origin("angles"))
        geometry = placed
        if header.row_offset:
            row, side = check_center_row(readings, geometry, header.row_offset / selection.tall)
            geometry, found = with_center_row(geometry, row), found + side
    readings = replace(readings, source=photons, spectrum=header.spectrum or readings.spectrum)
    own = photons.calibration
    found = Finding(own.origins, own.counts, own.warnings, own.diagnoses) + found
    return Fitted(photons, readings, geometry, found)


def _reversed(origin: str) -> Finding:
    message = f"opposite rays agree only if the scan turns against the angles of {origin}"
    diagnosis = Diagnosis(SENSE, -1, "times the angles", message, "the angles are negated")
    return Finding({"angles": "negated as the readings show"}, diagnoses=[diagnosis])
