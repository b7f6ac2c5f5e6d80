"""ImageJ TIFF stacks of float32 attenuation."""

import json
import warnings
from pathlib import Path

import numpy as np
import tifffile

from ...errors import InputError
from ...grid import Grid
from ...volume import MU_WATER, Volume
from ..limits import require_memory
from ..provenance import describe, from_description
from ..units import millimetres_per
from .orientation import from_hounsfield

# TIFF has no unit for values, but air at -1000 HU is not mistaken for an attenuation in 1/mm.
HOUNSFIELD_BELOW, MOST_ATTENUATION = -500, 100


def write(volume: Volume, path: Path) -> None:
    """Write a stack straight to `path`, with the voxel size and origin where ImageJ has them."""
    grid = volume.grid
    dz, dy, dx = grid.voxel_size
    # ImageJ puts a voxel at (index - origin) times its size.
    origins = {
        f"{axis}origin": -start / size
        for axis, start, size in zip("zyx", grid.start, grid.voxel_size, strict=True)
    }
    metadata = {
        "axes": "ZYX",
        "spacing": dz,
        "unit": volume.units[2:],
        "Info": json.dumps(describe(volume)),
    }
    with warnings.catch_warnings(), tifffile.TiffWriter(path, imagej=True) as file:
        warnings.simplefilter("ignore", UserWarning)  # past 4 GiB it uses ImageJ's own layout
        slices = (np.asarray(volume.data[z], np.float32) for z in range(grid.shape[0]))
        file.write(
            slices,
            shape=grid.shape,
            dtype=np.float32,
            resolution=(1 / dx, 1 / dy),
            metadata=metadata | origins,
        )


def read(path: Path) -> Volume:
    """A stack of attenuation or of HU, as attenuation (z, y, x)."""
    with tifffile.TiffFile(path) as file:
        series, metadata = file.series[0], file.imagej_metadata or {}
        if series.ndim > 3 or "S" in series.axes:
            raise InputError(f"{path} has the axes {series.axes}; give a stack of grey slices")
        require_memory(path, series.shape, copies=2)
        data = series.asarray().reshape(-1, *series.shape[-2:]).astype(np.float32, copy=False)
        per_x, per_y = file.pages.first.resolution
    if ours := from_description(metadata.get("Info")):
        grid = Grid(data.shape, ours["voxel_size"], ours["origin"])
        return Volume(data, grid, ours["units"], ours["mu_water"], ours["provenance"])

    scale = millimetres_per(str(metadata.get("unit", "")).lower().replace("\\u00b5", "u"))
    sizes = (
        np.array([metadata.get("spacing", 1 / per_x), 1 / per_y, 1 / per_x]) * scale
        if scale
        else np.ones(3)
    )
    places = [metadata.get(f"{axis}origin") for axis in "zyx"]
    grid = Grid(
        data.shape, list(sizes), None if None in places else list(-np.array(places) * sizes)
    )
    if np.nanmin(data) < HOUNSFIELD_BELOW:
        data = from_hounsfield(data.clip(-1000), MU_WATER)
    elif np.nanmax(data) > MOST_ATTENUATION or series.dtype.kind != "f":
        raise InputError(
            f"{path} holds {np.nanmin(data):g} to {np.nanmax(data):g}, "
            "which is neither HU with air at -1000 nor attenuation in 1/mm; "
            "rescale it to one of them"
        )
    return Volume(data, grid, "1/mm" if scale else "1/pixel")
