"""Our scan files: Data Exchange with the geometry, the noise model and the truth added."""

from pathlib import Path

import numpy as np

from ..scan import Scan
from .atomic import writing_hdf5
from .data_exchange import LENGTHS
from .hdf5_volume import add_tree, add_volume
from .provenance import FORMAT_VERSION, plain


def write_scan(scan: Scan, path: str | Path) -> None:
    """Write a scan in photons, replacing any file at `path` once the new one is whole."""
    geometry = scan.geometry
    with writing_hdf5(Path(path)) as file:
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
