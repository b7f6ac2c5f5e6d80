"""Our own volume files: /volume, /provenance and /model."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...errors import InputError
from ...grid import Grid
from ...volume import MU_WATER, Volume
from .. import hdf5
from ..atomic import creating_hdf5, replacing
from ..levels import Levels, slice_of
from ..limits import require_memory
from ..model_group import add_model, read_model
from ..provenance import FORMAT_VERSION, LEVELS_VERSION, plain


def read(path: Path, *, truth: bool = False) -> Volume:
    """The whole volume, in memory. With `truth`, a simulated scan gives its object."""
    with hdf5.open_file(path) as file, hdf5.reading(path):
        volume = open_volume(file, truth=truth)
        require_memory(path, volume.grid.shape)
        data, noise = volume.data[()], hdf5.dataset(file, "deviation")
        if "range" in volume.data.attrs:
            data = Levels(*volume.data.attrs["range"].tolist()).values(data)
        noise = None if noise is None else noise[()]
        return replace(
            volume, data=np.asarray(data, np.float32), model=read_model(file), noise=noise
        )


@dataclass(frozen=True)
class StoredVoxels:
    """The (z, y, x) of a volume's file, which is open only while they are indexed."""

    path: Path
    shape: tuple[int, ...]
    name: str = "volume"

    def __getitem__(self, index: Any) -> np.ndarray:
        with hdf5.open_file(self.path) as file, hdf5.reading(self.path):
            return file[self.name][index]


def read_lazily(path: Path) -> Volume:
    """A volume whose voxels stay in the file, without its provenance or its model."""
    with hdf5.open_file(path) as file, hdf5.reading(path):
        volume = from_dataset(file["volume"])
        return replace(volume, data=StoredVoxels(path, volume.grid.shape))


def read_provenance(path: Path) -> dict[str, Any]:
    """The provenance, without the voxels."""
    with hdf5.open_file(path) as file, hdf5.reading(path):
        return read_tree(file["provenance"])


def write(volume: Volume, path: Path) -> None:
    """Write a volume, replacing any file at `path` once the new one is whole."""
    with replacing(path) as partial:
        store(volume, partial)


def store(volume: Volume, path: Path, levels: Levels | None = None) -> None:
    """Write a volume straight to `path`."""
    with creating_hdf5(path) as file:
        file.attrs["format_version"] = LEVELS_VERSION if levels else FORMAT_VERSION
        add_volume(file, "volume", volume, levels)
        if volume.noise is not None:
            add_volume(file, "deviation", replace(volume, data=volume.noise))
        add_tree(file.create_group("provenance"), plain(volume.provenance))
        add_model(file, volume.model)


def add_volume(file: h5py.File, name: str, volume: Volume, levels: Levels | None = None) -> None:
    """Add a (z, y, x) dataset, with the grid, the units and any levels' range as its attributes."""
    grid = volume.grid
    data = file.create_dataset(name, grid.shape, np.uint16 if levels else np.float32)
    for z in range(grid.shape[0]):
        data[z] = slice_of(volume, z, levels)
    if levels:
        data.attrs["range"] = levels.low, levels.high
    data.attrs.update(
        units=volume.units, voxel_size=grid.voxel_size, origin=grid.start, mu_water=volume.mu_water
    )


def add_tree(group: h5py.Group, tree: dict[str, Any]) -> None:
    """Dictionaries become groups, lists of dictionaries tables, and the rest attributes."""
    for name, value in tree.items():
        if isinstance(value, dict):
            add_tree(group.create_group(name), value)
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            kinds = [(key, _column_type([row[key] for row in value])) for key in value[0]]
            rows = [tuple(_storable(row[key]) for key in value[0]) for row in value]
            group[name] = np.array(rows, kinds)
        else:
            group.attrs[name] = h5py.Empty("f") if value is None else _storable(value)


def _storable(value: Any) -> Any:
    """A file name need not be valid UTF-8, and HDF5's strings must be."""
    if isinstance(value, list):
        return [_storable(each) for each in value]
    return value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value


def _column_type(values: list[Any]) -> np.dtype:
    return h5py.string_dtype() if isinstance(values[0], str) else np.array(values).dtype


def with_own_bytes(value: Any) -> Any:
    """Text as it was before `add_tree` spelled out the bytes that are not UTF-8."""
    if not isinstance(value, str):
        return value
    return re.sub(r"\\u(dc[89a-f][0-9a-f])", lambda found: chr(int(found[1], 16)), value)


def read_tree(group: Any) -> dict[str, Any]:
    """What `add_tree` wrote, or nothing if `group` is not a group."""
    if not isinstance(group, h5py.Group):
        return {}
    tree = {
        name: None if isinstance(value, h5py.Empty) else with_own_bytes(plain(value))
        for name, value in group.attrs.items()
    }
    for name in group:
        item = hdf5.child(group, name)
        if isinstance(item, h5py.Dataset) and item.dtype.names:
            rows = (
                [cell.decode(errors="replace") if isinstance(cell, bytes) else cell for cell in row]
                for row in item[()].tolist()
            )
            tree[name] = [dict(zip(item.dtype.names, row, strict=True)) for row in rows]
        elif isinstance(item, h5py.Group):
            tree[name] = read_tree(item)
    return tree


def from_dataset(data: h5py.Dataset, provenance: dict[str, Any] | None = None) -> Volume:
    """A volume whose voxels stay in the file."""
    where = f"{data.name} in {data.file.filename}"
    if data.ndim != 3 or "voxel_size" not in data.attrs:
        raise InputError(
            f"{where} is not a volume", "it needs three axes and a voxel_size attribute"
        )
    grid = Grid(data.shape, data.attrs["voxel_size"], data.attrs.get("origin"))
    units = hdf5.text(data.attrs.get("units")) or "1/mm"
    if units not in ("1/mm", "1/pixel"):
        raise InputError(f"{where} is in {units!r}", "give attenuation in 1/mm or 1/pixel")
    return Volume(
        data, grid, units, hdf5.number(data.attrs.get("mu_water")) or MU_WATER, provenance or {}
    )


def open_volume(file: h5py.File, *, truth: bool = False) -> Volume:
    """The file's /volume or, with `truth`, also a scan's /truth/volume."""
    for name in ("volume", "truth/volume")[: 1 + truth]:
        if (data := hdf5.dataset(file, name)) is not None:
            return from_dataset(data, read_tree(hdf5.child(file, "provenance")))
    if truth:
        raise InputError(
            f"{file.filename} has no /volume or /truth/volume", "give a volume or a simulated scan"
        )
    raise InputError(f"{file.filename} has no /volume", "give a file that `mpgrecon recon` wrote")


def has_truth(path: Path) -> bool:
    """Whether a scan of any format holds the object that it was simulated from."""
    if not hdf5.is_hdf5(path):
        return False
    with hdf5.open_file(path) as file:
        return hdf5.child(file, "truth/volume") is not None
