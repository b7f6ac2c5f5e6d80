"""Scan files: opened, calibrated, then read whole or in parts."""

import logging
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from types import TracebackType
from typing import Any

import numpy as np

from ..backend.team import Team
from ..calibration import center
from ..errors import InputError
from ..geometry import Geometry
from ..grid import Grid
from ..memory import SURVEY_FRAMES
from ..read_options import ReadOptions
from ..scan import Scan
from ..share import views_of
from ..volume import MU_WATER, Volume
from . import hdf5, hdf5_volume
from .calibrating import Calibration, Calibrator, blocks
from .discovery import discover, geometry_of
from .limits import require_memory

log = logging.getLogger(__name__)


def read_scan(path: str | Path, **options: Any) -> Scan:
    """Read a Data Exchange, NXtomo or mpgrecon scan. `options` are the fields of `ReadOptions`."""
    with ScanFile(path, ReadOptions(**options)) as file:
        require_memory(path, file.outline.shape, copies=1.2)
        truth = file.truth()
        loaded = truth and replace(truth, data=truth.data[:])
        return replace(file.read(), truth=loaded)


class ScanFile:
    """Opening reads only metadata, and gives `outline`: the geometry but for an unknown centre.

    `calibration` and `geometry` take a pass over the readings, which the ranks of `team` share.
    """

    def __init__(
        self, path: str | Path, options: ReadOptions | None = None, team: Team | None = None
    ) -> None:
        self.path, self.options, self.team = Path(path), options or ReadOptions(), team or Team()
        self.file = hdf5.open_file(self.path)
        try:
            with hdf5.reading(path):
                self._describe()
        except BaseException:
            self.file.close()
            raise

    def __enter__(self) -> "ScanFile":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.file.close()

    def _describe(self) -> None:
        options = self.options
        self.raw = raw = discover(self.file, options)
        count, rows, columns = raw.readings.shape
        self.views = np.array(_selected("views", count, options.views))
        chosen = _selected("rows", rows, options.rows)
        if options.bin > max(1, columns // 4):
            raise InputError(
                f"--bin {options.bin} leaves too few of {columns} columns; "
                f"give at most {max(1, columns // 4)}"
            )
        tall = min(options.bin, len(chosen))
        self.rows = chosen[: len(chosen) // tall * tall]
        self._window = (
            range(self.rows.start, self.rows.stop, tall),
            range(0, columns // options.bin * options.bin, options.bin),
        )
        require_memory(f"calibrating {self.path}", (len(self.rows), columns), SURVEY_FRAMES)
        self._whole = geometry_of(raw, self.views, options, self.path)
        self.outline = self._whole.window(*self._window)
        for warning in raw.warnings:
            log.warning("%s: %s", self.path, warning)

    @cached_property
    def calibration(self) -> Calibration:
        found = Calibrator(
            self.raw, self.views, self.rows, self.outline, self.options, self.team
        ).run()
        for warning in found.warnings:
            log.warning("%s: %s", self.path, warning)
        return found

    @cached_property
    def geometry(self) -> Geometry:
        if "center_column" in self.raw.values:
            return self.outline
        self.calibration  # noqa: B018 (its own errors come first)
        origin, asked = "found from the readings", self.options.center == "auto"
        try:
            found = self._find_center()
        except InputError as error:
            if asked:
                raise
            log.warning("%s: taking the detector's middle for the centre: %s", self.path, error)
            found, origin = self.outline.center_column, "the detector's middle"
        # A file that describes its geometry means the middle by saying nothing.
        if (
            not asked
            and "described" in self.raw.values
            and abs(found - self.outline.center_column) < 0.5
        ):
            found = self.outline.center_column
            origin = "the detector's middle, as the readings confirm"
        self.raw.origins["center_column"] = origin
        return replace(self.outline, center_column=found)

    @cached_property
    def grid(self) -> Grid | None:
        """The file's default grid, unless options have changed the detector that it was for."""
        if "grid" in self.raw.values:
            return self.raw.values["grid"]
        group, options = hdf5.child(self.file, "grid"), self.options
        if group is None or options.rows or options.bin > 1 or options.pixel_size:
            return None
        attributes = group.attrs
        if "shape" not in attributes or "voxel_size" not in attributes:
            raise InputError(
                f"/grid in {self.path} is incomplete; give it a shape and a voxel_size, "
                "or remove it"
            )
        return Grid(attributes["shape"], attributes["voxel_size"], attributes.get("origin"))

    @property
    def mu_water(self) -> float:
        truth = hdf5.child(self.file, "truth/volume")
        stored = [
            hdf5.number(holder.attrs.get("mu_water"))
            for holder in (self.file, truth)
            if holder is not None
        ]
        return self.options.mu_water or next(filter(None, stored), MU_WATER)

    def truth(self) -> Volume | None:
        """The simulated object, left on disk."""
        data = hdf5.dataset(self.file, "truth/volume")
        return None if data is None else hdf5_volume.from_dataset(data)

    def read(self, views: np.ndarray | None = None, rows: range | None = None) -> Scan:
        """Some views and rows of `geometry`. Rows taken with a step pose as neighbours."""
        geometry = self.geometry if views is None else self.geometry[views]
        rows = rows or range(geometry.rows)
        part = geometry.window(range(rows.start, rows.start + len(rows)), range(geometry.columns))
        counts, blank = self._photons(
            np.arange(self.geometry.views) if views is None else views, rows
        )
        provenance = {"input": str(self.path.absolute()), "found": self.findings()}
        return Scan(counts, part, blank, self.sigma, self.grid, None, self.mu_water, provenance)

    @property
    def sigma(self) -> float:
        """Of a binned reading, which adds up the noise of its pixels."""
        return self.calibration.sigma * float(np.sqrt(self._window[0].step * self._window[1].step))

    def findings(self) -> dict[str, Any]:
        """Each value with where it came from, then the counts of what gets no weight."""
        geometry, found, origins = self.geometry, self.calibration, self.raw.origins
        step = self._window[1].step
        level = float(np.median(found.blank)) * self._window[0].step * step
        values = {
            "beam": geometry.kind,
            "angles": [float(geometry.angles.min()), float(geometry.angles.max())],
            "column_pitch": geometry.column_pitch,
            "row_pitch": geometry.row_pitch,
            "center_column": (geometry.center_column + 0.5) * step - 0.5,  # as --center counts
            "center_row": self._whole.center_row,
        }
        if geometry.is_cone:
            values |= {
                name: getattr(geometry, name)
                for name in ("detector", "source_to_axis", "source_to_detector")
            }
        if geometry.is_helical:
            values["source_z"] = [float(geometry.source_z.min()), float(geometry.source_z.max())]
        values |= {
            "dark": float(np.median(found.dark)),
            "I0": None if found.flats else level,
            "gain": found.gain,
            "sigma": self.sigma,
            "saturation": found.saturation,
        }
        return {
            "format": self.raw.format,
            "dataset": self.raw.readings.data.name,
            "shape": list(geometry.shape),
            "length_unit": geometry.unit,
            "values": {
                name: {"value": value, "origin": (origins | found.origins).get(name, "default")}
                for name, value in values.items()
            },
            "counts": found.counts,
            "warnings": self.raw.warnings + found.warnings,
        }

    def _photons(self, views: np.ndarray, rows: range) -> tuple[np.ndarray, np.ndarray]:
        """Counts and I0, binned. A bad pixel is left out of both sums of its bin."""
        if rows.step > 1:
            parts = [self._photons(views, range(row, row + 1)) for row in rows]
            counts, blank = (np.concatenate(layer, axis=1) for layer in zip(*parts, strict=True))
            return counts, blank
        found, tall = self.calibration, self._window[0].step
        counts = np.empty((len(views), len(rows), self.outline.columns), np.float32)
        blank = np.empty((len(views) if found.flats else 1, *counts.shape[1:]), np.float32)
        readings = self.raw.readings.select(self.views[views])
        for some, part in blocks(readings, rows, weight=tall):
            own = slice(rows[part].start * tall, rows[part].stop * tall)
            frames, good = readings.select(some).read(self.rows[own]), ~found.bad[own]
            frames[~(np.abs(frames) < (found.saturation or np.inf))] = np.nan
            frames -= found.dark[own]
            frames /= found.gain
            open_beam = found.blank[None, own]
            if found.flats:
                open_beam = open_beam * (
                    found.flats.select(views[some]).read(self.rows[own]) - found.dark[own]
                )
                frames[~(open_beam > 0) | np.isinf(open_beam)] = np.nan
            counts[some, part] = self._binned(frames, good)
            open_beam = self._binned(open_beam, good)
            blank[some if found.flats else 0, part] = np.where(
                (open_beam > 0) & np.isfinite(open_beam), open_beam, 1
            )
        return counts, blank

    def _binned(self, frames: np.ndarray, good: np.ndarray) -> np.ndarray:
        tall, wide, columns = self._window[0].step, self._window[1].step, self.outline.columns
        if tall * wide == 1:
            return frames if good.all() else np.where(good, frames, np.nan)

        def sums(array: np.ndarray) -> np.ndarray:
            return (
                array[..., : columns * wide]
                .reshape(len(array), -1, tall, columns, wide)
                .sum(axis=(2, 4))
            )

        return np.where(sums(good[None]) > 0, sums(np.where(good, frames, 0)), np.nan)

    def _find_center(self) -> float:
        geometry, mine = self.outline, views_of(self.team, self.outline)
        bands = center.bands(geometry)
        sums = np.zeros((3, geometry.views, len(bands), geometry.columns), np.float32)
        for index, rows in enumerate(bands):
            counts, blank = self._photons(mine, rows)
            usable = ~np.isnan(counts)
            layers = np.nan_to_num(counts), blank * usable, usable * np.float32(self.sigma**2)
            sums[:, mine, index] = [layer.sum(axis=1) for layer in layers]
        photons, blank, variance = self.team.add_up(sums)
        return center.find_center(photons, blank, variance, geometry)


def _selected(name: str, count: int, wanted: slice | None) -> range:
    chosen = range(count)[wanted or slice(None)]
    beyond = wanted is not None and max(abs(wanted.start or 0), abs(wanted.stop or 0)) > count
    if not chosen or beyond:
        raise InputError(
            f"--{name} selects none of the scan's {count} {name}, or goes past them; "
            f"give START:END within 0:{count}"
        )
    return chosen
