"""Applying a model: from a scan's raw frames to any part of it in photons."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..calibration.photons import PhotonReader
from ..calibration.pipeline import Calibration
from ..corrections import Corrections
from ..corrections.background import Background
from ..corrections.scatter import scatter_at
from ..geometry import Geometry
from ..model import Model
from ..raw import RawScan, Selection
from ..scan import Scan
from .factoring import has_flats_by_column, read_factored
from .phase import read_retrieved


def background_of(
    photons: PhotonReader, scatter: np.ndarray | None, geometry: Geometry
) -> Background:
    """The background of a model's `scatter`, or else the one that the scan states."""
    return (
        photons.background if scatter is None else partial(scatter_at, scatter, geometry.shape[1:])
    )


class Fitted:
    """The `selection` of a raw scan under its `model`, which was just fitted or was stored.

    `photons` reads the calibrated readings, and `readings` those with their corrections.
    """

    def __init__(self, raw: RawScan, selection: Selection, model: Model) -> None:
        self.raw, self.selection, self.model = raw, selection, model
        calibration = Calibration(
            model.dark,
            model.blank,
            raw.flats.select(selection.views) if raw.flats and model.flat_per_view else None,
            model.bad,
            model.gain,
            model.sigma,
            model.saturation,
            **vars(model.found),
            flat_frames=model.flat_frames,
            doses=model.doses,
            floor=model.floor,
        )
        self.photons = PhotonReader(raw.readings, selection, calibration, raw.header.background)
        factors = model.drift, model.pattern, model.passing, model.beam_motion
        self.readings = Corrections(
            self.photons,
            model.lost,
            model.outliers,
            *factors,
            model.spectrum,
            model.scale,
            model.offset,
            model.ceiling,
        )

    @property
    def calibration(self) -> Calibration:
        """The calibration, with the steady factors in I0, unless the pixels are binned."""
        own, pattern = self.photons.calibration, self.model.pattern
        factors = pattern if pattern is not None and pattern.shape == own.blank.shape else 1
        return replace(own, blank=own.blank * factors)

    @property
    def has_factors(self) -> bool:
        """Whether I0 changes from view to view only by a factor for each row and column."""
        is_separable = self.model.passing is None and self.model.scale is None
        return is_separable and (not self.model.flat_per_view or has_flats_by_column(self.raw))

    def read(
        self,
        views: np.ndarray | None = None,
        rows: range | None = None,
        factored: bool = False,
        **more: Any,
    ) -> Scan:
        """Some views and rows of the model's geometry. Rows with a step pose as neighbours.

        If I0 differs between views, a `factored` scan keeps it as `Factors` where it can.
        `more` are the scan's other fields. Adding them later would check every reading again.
        """
        geometry = self.model.geometry if views is None else self.model.geometry[views]
        rows = rows or range(geometry.rows)
        part = geometry.window(range(rows.start, rows.start + len(rows)), range(geometry.columns))
        views = np.arange(geometry.views) if views is None else views
        found = factored and self.has_factors and read_factored(self.readings, views, rows)
        counts, blank = found or self.readings.read(views, rows)
        del found
        background = background_of(self.photons, self.model.scatter, self.model.geometry)
        if self.model.fringes is not None:
            del counts
            counts = read_retrieved(self.readings, background, self.model, views, rows)
        return Scan(
            counts,
            part.level() if rows.step > 1 else part,
            blank,
            self.readings.sigma,
            spectrum=self.model.spectrum,
            background=background(views, rows),
            model=self.model,
            **more,
        )
