"""ImageJ TIFFs of attenuation: one stack, or a folder with a file for each slice."""

import json
import logging
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ...errors import InputError
from ...grid import Grid
from ...volume import MU_WATER, Volume
from ..levels import Levels, slice_of
from ..limits import require_memory
from ..paths import listing
from ..provenance import describe, from_description
from ..scans.containers import TIFF
from ..tiff_orientation import TRANSPOSED, orientation_of, oriented
from ..units import millimetres_per
from .orientation import HOUNSFIELD_BELOW, foreign_volume

log = logging.getLogger(__name__)

STRAIGHT_LINE, ROUNDING = 0, 1e-3
SLICE_NAME = re.compile(r"slice_\d{5,}\.tif")


def write(volume: Volume, path: Path, levels: Levels | None = None) -> None:
    """Write a stack straight to `path`, with the voxel size, the origin and the meaning of any
    `levels` where ImageJ has them."""
    _write(volume, path, levels, volume.grid.shape)


def write_slices(volume: Volume, folder: Path, levels: Levels | None = None) -> None:
    """Write a new folder. Each file has its own place, and the first has the provenance."""
    folder.mkdir()
    for z in range(volume.grid.shape[0]):
        own = replace(
            volume, data=volume.data[z][None], grid=volume.grid.slab(z, z + 1), noise=None
        )
        own = replace(own, provenance={}) if z else own
        _write(own, folder / f"slice_{z:05d}.tif", levels, volume.grid.shape)


def slice_files(folder: Path) -> list[Path]:
    """The TIFF files of a folder, in the order of the last number in their names."""
    paths = [Path(each) for each in listing(folder) if each.name[0] != "."]
    return sorted((path for path in paths if path.suffix.lower() in (".tif", ".tiff")), key=_number)


def is_our_folder(folder: Path) -> bool:
    """Whether `write_slices` made it, and nothing has been put into it since."""
    names = [each.name for each in listing(folder)]
    if not (names and all(map(SLICE_NAME.fullmatch, names))):
        return False
    return TIFF.is_our_volume(folder / names[0])


def _number(path: Path) -> int:
    return int(["0", *re.findall(r"\d+", path.stem)][-1])


def _write(volume: Volume, path: Path, levels: Levels | None, whole: tuple[int, ...]) -> None:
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
        "Info": json.dumps(describe(volume) | {"shape": whole}),
    }
    if levels:
        metadata |= {"cf": STRAIGHT_LINE, "c0": levels.low, "c1": levels.step}
        metadata["vunit"] = volume.units
    with warnings.catch_warnings(), tifffile.TiffWriter(path, imagej=True) as file:
        warnings.simplefilter("ignore", UserWarning)  # past 4 GiB it uses ImageJ's own layout
        slices = (slice_of(volume, z, levels) for z in range(grid.shape[0]))
        file.write(
            slices,
            shape=grid.shape,
            dtype=np.uint16 if levels else np.float32,
            resolution=(1 / dx, 1 / dy),
            metadata=metadata | origins,
        )


def read(path: Path) -> Volume:
    """A stack or a folder of slices, of attenuation or of HU, as attenuation (z, y, x)."""
    first, *others = files = slice_files(path) if path.is_dir() else [path]
    if (np.diff(list(map(_number, files))) != 1).any():
        raise InputError(
            f"the TIFF files in {path} are not numbered one by one",
            "give a folder with all the slices of one volume, and no other TIFF",
        )
    with tifffile.TiffFile(first) as file:
        series, metadata = file.series[0], file.imagej_metadata or {}
        if series.ndim > 3 or "S" in series.axes:
            raise InputError(f"{path} has the axes {series.axes}", "give a stack of grey slices")
        require_memory(path, (len(files), *series.shape), copies=2)
        data = (
            np.stack([series.asarray(), *map(tifffile.imread, others)])
            if others
            else series.asarray()
        )
        data = data.reshape(-1, *series.shape[-2:])
        orientation = orientation_of(file.pages.first)
        per_x, per_y = file.pages.first.resolution[:: -1 if orientation in TRANSPOSED else 1]
    data = np.ascontiguousarray(oriented(data, orientation))
    data = _calibrated(data, metadata, path)
    sizes, origin, unit = _placing(metadata, per_y, per_x)
    ours = from_description(metadata.get("Info"))
    if ours and data.dtype.kind == "f" and not np.nanmin(data) < HOUNSFIELD_BELOW:
        grid, provenance = Grid(data.shape, ours["voxel_size"], ours["origin"]), ours["provenance"]
        # ImageJ keeps our description through a crop or a change of scale, and updates its own.
        theirs = Grid(data.shape, sizes, origin or (0, 0, 0))
        if f"1/{unit}" == ours["units"] and not _agree(grid, theirs):
            grid, provenance = theirs, provenance | {"edited": True}
        elif list(data.shape) != ours.get("shape", list(data.shape)):
            log.warning("%s was cut after it was written, so its place may be wrong", path)
        return Volume(
            data.astype(np.float32, copy=False), grid, ours["units"], ours["mu_water"], provenance
        )

    grid = Grid(data.shape, sizes, origin)
    return foreign_volume(data, grid, unit, path, ours.get("mu_water", MU_WATER))


def _calibrated(data: np.ndarray, metadata: dict[str, Any], path: Path) -> np.ndarray:
    """ImageJ stores whole numbers with the function that gives their values."""
    if "cf" not in metadata:
        return data
    if metadata["cf"] != STRAIGHT_LINE:
        raise InputError(
            f"{path} has an ImageJ calibration that is no straight line",
            "convert it to 32-bit there",
        )
    data = data.astype(np.float32)
    data *= metadata.get("c1", 1.0)
    data += metadata.get("c0", 0.0)
    return data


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
    """Whether two grids agree, to within what TIFF's fractions and ImageJ's six decimals can
    lose."""
    sizes = np.array(ours.voxel_size)
    slack = ROUNDING * (sizes + 1e-3)
    reach = 1 + np.abs(ours.start) / sizes
    moved = np.abs(np.subtract(ours.start, theirs.start)) > slack * reach
    return not (moved.any() or (np.abs(sizes - theirs.voxel_size) > slack).any())
