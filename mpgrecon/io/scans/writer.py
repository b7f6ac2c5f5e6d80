"""Our scan files: Data Exchange with the geometry, the noise model and the truth added."""

from pathlib import Path

import numpy as np

from ...errors import require_type
from ...raw.header import LENGTHS
from ...scan import Scan
from .. import hdf5
from ..atomic import creating_hdf5, replacing
from ..paths import as_path
from ..provenance import FORMAT_VERSION, plain
from ..volumes.native import add_tree, add_volume


def write_scan(scan: Scan, path: str | Path) -> None:
    """Write a scan as HDF5, replacing any file at `path` once the new one is whole.

    The readings (views, rows, columns) are stored in photons, with the geometry in mm and the
    noise model, the grid and the truth, so that `read_scan` gives the same scan.
    """
    require_type("the scan", scan, Scan, "give a Scan, and then the path")
    with replacing(as_path(path)) as partial:
        store_scan(scan, partial)


def is_simulated(path: Path) -> bool:
    """Whether a file is a scan of ours with a truth, whose readings came from no other file."""
    if not hdf5.is_hdf5(path):
        return False
    with hdf5.open_file(path) as file:
        truth, measured = (hdf5.child(file, name) for name in ("truth/volume", "provenance/found"))
        return "format_version" in file.attrs and truth is not None and measured is None


def store_scan(scan: Scan, path: Path) -> None:
    """Write a scan straight to `path`."""
    geometry = scan.geometry
    with creating_hdf5(path) as file:
        file.attrs.update(format_version=FORMAT_VERSION, mu_water=scan.mu_water)
        file["implements"] = "exchange"
        # The flat and the dark are exact. /noise says so by `flat_level`, the flats' median.
        dark = np.zeros((1, *geometry.shape[1:]), np.float32)
        for suffix, frames in (("", scan.counts), ("_white", scan.I0), ("_dark", dark)):
            data = file.create_dataset(f"exchange/data{suffix}", data=frames)
            data.attrs.update(axes=f"theta{suffix}:y:x", units="counts")
        file.create_dataset("exchange/theta", data=geometry.angles).attrs["units"] = "degrees"

        names = ["beam", "center_column", "center_row", *LENGTHS[:2]]
        names += ["detector", *LENGTHS[2:]] if geometry.is_cone else []
        described = file.create_group("geometry")
        described.attrs.update(
            {name: getattr(geometry, name) for name in names}, units=geometry.unit
        )
        if geometry.source_z.any():
            described["source_z"] = geometry.source_z
        level = float(np.median(scan.I0))
        file.create_group("noise").attrs.update(
            I0=level, sigma=float(scan.sigma), gain=1.0, flat_level=level
        )
        if scan.grid is not None:
            grid = scan.grid.placed(geometry.middle_z)
            file.create_group("grid").attrs.update(
                shape=grid.shape, voxel_size=grid.voxel_size, origin=grid.start
            )
        if scan.truth is not None:
            add_volume(file, "truth/volume", scan.truth)
        add_tree(file.create_group("provenance"), plain(scan.provenance))
