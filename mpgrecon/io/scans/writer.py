"""Our scan files: Data Exchange with the geometry, the noise model and the truth added."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...errors import require_type
from ...geometry import Geometry
from ...grid import Grid
from ...raw.header import LENGTHS
from ...scan import Scan
from ...simulation import Measurement
from ...spectrum import Spectrum
from .. import hdf5
from ..atomic import creating_hdf5, replacing
from ..paths import as_path
from ..provenance import FORMAT_VERSION, plain
from ..volumes.native import add_tree, add_volume, with_own_bytes

NEWER_ENTRIES = (
    "geometry/source_offsets",
    "geometry/detector_shifts",
    "beam",
    "noise/view_doses",
    "noise/mask",
)
NEWER_NOISE = ("data_kind", "corrected", "saturation", "flat_per_view")
COLUMN_WEIGHTS = "beam/column_weights"


def write_scan(scan: Scan, path: str | Path) -> None:
    """Write a scan as HDF5, replacing any file at `path` once the new one is whole.

    The readings (views, rows, columns) are stored in photons, with the geometry in mm and the
    noise model, the grid and the truth, so that `read_scan` gives the same scan.
    """
    require_type("the scan", scan, Scan, "give a Scan, and then the path")
    with replacing(as_path(path)) as partial:
        store_scan(scan, partial)


def is_simulated(path: Path) -> bool:
    """Whether a file is a scan of ours whose noise was drawn, so that it can be made again."""
    if not hdf5.is_hdf5(path):
        return False
    with hdf5.open_file(path) as file:
        truth, measured, lowered = (
            hdf5.child(file, name) is not None
            for name in ("truth/volume", "provenance/found", "provenance/lowered")
        )
        return "format_version" in file.attrs and (truth or lowered) and not measured


def source_of(path: Path) -> str | None:
    """The scan that `convert` made a file from, if it did."""
    if not hdf5.is_hdf5(path):
        return None
    with hdf5.open_file(path) as file:
        record = hdf5.child(file, "provenance")
        return None if record is None else with_own_bytes(record.attrs.get("converted_from"))


def store_scan(scan: Scan, path: Path) -> None:
    """Write a scan straight to `path`."""
    with creating_hdf5(path) as file:
        dark = np.zeros((1, *scan.geometry.shape[1:]), np.float32)
        _add_frames(file, scan.counts, scan.I0, dark)
        # The flat and the dark are exact. /noise says so by `flat_level`, the flats' median.
        level = float(np.median(scan.I0))
        file.create_group("noise").attrs.update(
            I0=level, sigma=float(scan.sigma), gain=1.0, flat_level=level
        )
        _describe(file, scan, scan.mu_water, scan.provenance)
        add_spectrum(file, scan.spectrum)
        if scan.background is not None:
            file["beam/background"] = scan.background
        mark_version(file)


def store_measurement(measured: Measurement, provenance: dict[str, Any], path: Path) -> None:
    """Write simulated frames straight to `path`. Like an instrument's, they state no noise."""
    with creating_hdf5(path) as file:
        _add_frames(file, measured.readings, measured.flats, measured.darks)
        _describe(file, measured, measured.truth.mu_water, provenance)
        add_spectrum(file, measured.spectrum)
        if measured.doses is not None:
            file["noise/view_doses"], file["noise/flat_doses"] = measured.doses, [1.0]
        mark_version(file)


def _add_frames(file: h5py.File, *stacks: np.ndarray) -> None:
    file["implements"] = "exchange"
    for suffix, frames in zip(("", "_white", "_dark"), stacks, strict=True):
        data = file.create_dataset(f"exchange/data{suffix}", data=frames)
        data.attrs.update(axes=f"theta{suffix}:y:x", units="counts")


def _describe(
    file: h5py.File, scan: Scan | Measurement, mu_water: float, provenance: dict[str, Any]
) -> None:
    file.attrs["mu_water"] = mu_water
    add_geometry(file, scan.geometry, scan.grid)
    if scan.truth is not None:
        add_volume(file, "truth/volume", scan.truth)
    add_tree(file.create_group("provenance"), plain(provenance))


def add_geometry(file: h5py.File, geometry: Geometry, grid: Grid | None) -> None:
    """The angles, /geometry and any /grid."""
    file.create_dataset("exchange/theta", data=geometry.angles).attrs["units"] = "degrees"
    names = ["beam", "center_column", "center_row", *LENGTHS[:2]]
    names += ["detector", *LENGTHS[2:]] if geometry.is_cone else []
    names += [name for name in ("roll", "tilt", "yaw") if getattr(geometry, name)]
    tables = geometry.per_view
    if geometry.gantry is not None:
        names, tables = ["beam"], {"vectors": geometry.vectors}
    described = file.create_group("geometry")
    described.attrs.update({name: getattr(geometry, name) for name in names}, units=geometry.unit)
    for name, values in tables.items():
        if name != "angles" and values.any():
            described[name] = values
    if grid is not None:
        grid = grid.placed(geometry.middle_z)
        file.create_group("grid").attrs.update(
            shape=grid.shape, voxel_size=grid.voxel_size, origin=grid.start
        )


def add_spectrum(file: h5py.File, spectrum: Spectrum | None) -> None:
    """Its lines, as attributes of /beam, and any weights for each column."""
    if spectrum:
        stated = {name: value for name, value in asdict(spectrum).items() if value}
        if by_column := stated.pop("column_weights", None):
            file[COLUMN_WEIGHTS] = by_column
        file.require_group("beam").attrs.update(stated)


def mark_version(file: h5py.File) -> None:
    """The oldest format version that has all of a scan file's entries."""
    noise = file["noise"].attrs if "noise" in file else {}
    newer = any(path in file for path in NEWER_ENTRIES) or any(key in noise for key in NEWER_NOISE)
    version = 3 if COLUMN_WEIGHTS in file else 2 if newer else FORMAT_VERSION
    is_off_orbit = "geometry/vectors" in file or {"tilt", "yaw"} & {*file["geometry"].attrs}
    file.attrs["format_version"] = 4 if is_off_orbit else version
