"""ImageJ TIFF stacks of float32 attenuation."""

import json
import logging
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ...errors import InputError
from ...grid import Grid
from ...volume import MU_WATER, Volume
from ..limits import require_memory
from ..provenance import describe, from_description
from ..tiff_orientation import TRANSPOSED, orientation_of, oriented
from ..units import millimetres_per
from .orientation import from_hounsfield

log = logging.getLogger(__name__)

STRAIGHT_LINE, ROUNDING = 0, 1e-3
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
        "unit": volume.length_unit,
        "Info": json.dumps(describe(volume) | {"shape": grid.shape}),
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
            raise InputError(f"{path} has the axes {series.axes}", "give a stack of grey slices")
        require_memory(path, series.shape, copies=2)
        data = series.asarray().reshape(-1, *series.shape[-2:]).astype(np.float32, copy=False)
        orientation = orientation_of(file.pages.first)
        per_x, per_y = file.pages.first.resolution[:: -1 if orientation in TRANSPOSED else 1]
    data = np.ascontiguousarray(oriented(data, orientation))
    data, calibrated = _calibrated(data, metadata, path)
    sizes, origin, unit = _placing(metadata, per_y, per_x)
    ours = from_description(metadata.get("Info"))
    is_attenuation = series.dtype.kind == "f" or calibrated
    if ours and is_attenuation and not np.nanmin(data) < HOUNSFIELD_BELOW:
        grid, provenance = Grid(data.shape, ours["voxel_size"], ours["origin"]), ours["provenance"]
        # ImageJ keeps our description through a crop or a change of scale, and updates its own.
        theirs = Grid(data.shape, sizes, origin or (0, 0, 0))
        if f"1/{unit}" == ours["units"] and not _agree(grid, theirs):
            grid, provenance = theirs, provenance | {"edited": True}
        elif list(data.shape) != ours.get("shape", list(data.shape)):
            log.warning("%s was cut after it was written, so its place may be wrong", path)
        return Volume(data, grid, ours["units"], ours["mu_water"], provenance)

    mu_water = ours.get("mu_water", MU_WATER)
    if np.nanmin(data) < HOUNSFIELD_BELOW:
        data = from_hounsfield(data.clip(-1000), mu_water)
    elif np.nanmax(data) > MOST_ATTENUATION or not is_attenuation:
        raise InputError(
            f"{path} holds {np.nanmin(data):g} to {np.nanmax(data):g}, which is neither HU with "
            "air at -1000 nor attenuation in 1/mm",
            "rescale it to one of them",
        )
    return Volume(data, Grid(data.shape, sizes, origin), f"1/{unit}", mu_water)


def _calibrated(data: np.ndarray, metadata: dict[str, Any], path: Path) -> tuple[np.ndarray, bool]:
    """ImageJ stores whole numbers with the function that gives their values."""
    if "cf" not in metadata:
        return data, False
    if metadata["cf"] != STRAIGHT_LINE:
        raise InputError(
            f"{path} has an ImageJ calibration that is no straight line",
            "convert it to 32-bit there",
        )
    data *= metadata.get("c1", 1.0)
    data += metadata.get("c0", 0.0)
    return data, True


def _placing(
    metadata: dict[str, Any], per_y: float, per_x: float
) -> tuple[list[float], list[float] | None, str]:
    """The voxel's size, any origin, and their unit. ImageJ omits a spacing of 1 or origin of 0."""
    unit = str(metadata.get("unit", ""))
    names = (str(metadata.get(f"{axis}unit", unit)) for axis in ("z", "y", ""))
    scales = [millimetres_per(name.lower().replace("\\u00b5", "u")) for name in names]
    sizes = np.array([abs(metadata.get("spacing", 1)), 1 / per_y, 1 / per_x])
    if all(scales):
        sizes, unit = sizes * np.array(scales), "mm"
    else:
        sizes, unit = sizes if unit.startswith("pixel") else np.ones(3), "pixel"
    places = [metadata.get(f"{axis}origin", 0) for axis in "zyx"]
    is_placed = any(f"{axis}origin" in metadata for axis in "zyx")
    return sizes.tolist(), (-np.array(places) * sizes).tolist() if is_placed else None, unit


def _agree(ours: Grid, theirs: Grid) -> bool:
    """To within what TIFF's fractions and ImageJ's six decimals can lose."""
    sizes = np.array(ours.voxel_size)
    slack = ROUNDING * (sizes + 1e-3)
    reach = 1 + np.abs(ours.start) / sizes
    moved = np.abs(np.subtract(ours.start, theirs.start)) > slack * reach
    return not (moved.any() or (np.abs(sizes - theirs.voxel_size) > slack).any())
