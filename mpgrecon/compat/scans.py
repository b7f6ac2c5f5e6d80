"""The interfaces of 0.2.0 to reading and calibrating, on top of today's readers and checks."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .. import raw as today
from ..calibration import flat_field
from ..calibration.pipeline import Calibration
from ..distributed import Communicator
from ..fitting import FitOptions, Fitted, fit_model
from ..geometry import Geometry
from ..io.read_options import ReadOptions
from ..io.scans.hdf5_reader import Hdf5Reader, completed, take_angles
from ..io.scans.header_geometry import header_geometry
from ..io.scans.overrides import apply_options
from ..io.scans.reader import reader_for

FIELDS = {"described": "describes_geometry", "exact_flats": "exact_flat_level"}


class RawScan(today.RawScan):
    """One that is made from dictionaries, in place of a header."""

    def __init__(
        self,
        format: str,
        readings: today.Frames,
        flats: today.Frames | None = None,
        darks: today.Frames | None = None,
        values: dict[str, Any] = {},  # noqa: B006 (only read)
        origins: dict[str, str] = {},  # noqa: B006
        warnings: list[str] = [],  # noqa: B006
    ) -> None:
        header = today.Header(warnings=list(warnings), flats_are_interleaved=format == "NXtomo")
        super().__init__(format, readings, flats, darks, header)
        for name, value in values.items():
            self.insist(name, value, origins.get(name, "the file"))

    def offer(self, name: str, value: Any, origin: str) -> None:
        """Take a value, unless it is None or an earlier source gave one."""
        if name == "described" or FIELDS.get(name, name) not in self.header.stated:
            self.insist(name, value, origin)

    def insist(self, name: str, value: Any, origin: str) -> None:
        """Take a value over any earlier one, unless it is None."""
        if name == "theta" and value is not None:
            take_angles(self, value)
        elif name != "projections":  # the frames know which they are
            self.header.insist(FIELDS.get(name, name), value, origin)


class Calibrator:
    """`calibrate`, as an object."""

    def __init__(
        self,
        raw: today.RawScan,
        views: np.ndarray,
        rows: range,
        geometry: Geometry,
        options: ReadOptions,
        team: Communicator,
    ) -> None:
        self.raw, self.options, self._part = raw, options, (views, rows, geometry, team)

    def run(self) -> Calibration:
        """Run every check."""
        views, rows, geometry, team = self._part
        chosen = today.Selection(views, rows, range(self.raw.readings.shape[2]), 1, 1)
        if geometry.shape[1:] != (len(rows), len(chosen.columns)):
            whole = geometry_of(self.raw, views, self.options, self.raw.readings.name)
            geometry = chosen.binned(whole)
        options, name = FitOptions.of(self.options), self.raw.readings.name
        model = fit_model(self.raw, chosen, geometry, options, team, name=name)
        return Fitted(self.raw, chosen, model).calibration


def has_flat_per_view(raw: today.RawScan, options: ReadOptions) -> bool:
    """Whether each view has a flat of its own."""
    return flat_field.has_flat_per_view(raw, options.flat_per_view, raw.readings.name)


def discover(file: h5py.File, options: ReadOptions) -> today.RawScan:
    """The scan in an open HDF5 file, with the options' values in its header."""
    reader = reader_for(Path(file.filename), options)
    assert isinstance(reader, Hdf5Reader)
    raw = completed(reader.describe(file), file, options)
    apply_options(raw.header, raw.readings.shape, options)
    return raw


def geometry_of(
    raw: today.RawScan, views: np.ndarray, options: ReadOptions, name: object
) -> Geometry:
    """The geometry of the whole detector at some of the file's views."""
    return header_geometry(raw.header, raw.readings.shape, views, options.angle_units, name)[0]
