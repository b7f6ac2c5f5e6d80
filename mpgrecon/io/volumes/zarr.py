"""OME-Zarr 0.4: a folder of compressed chunks, with a pyramid of ever coarser copies."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...grid import Grid
from ...volume import Volume
from ..extras import optional
from ..levels import Levels, slice_of
from ..limits import require_memory
from ..provenance import describe, from_description
from ..units import millimetres_per
from .orientation import foreign_volume

CHUNK = 16, 256, 256
COARSEST = 128  # voxels along the longest side


class _Level:
    """One array of the pyramid. It takes slices, and gives the `coarser` one their means."""

    def __init__(self, array: Any, coarser: "_Level | None") -> None:
        self.array, self.coarser, self.done, self.held = array, coarser, 0, 0
        self.slices = np.empty((array.chunks[0], *array.shape[1:]), array.dtype)

    def add(self, plane: np.ndarray) -> None:
        self.slices[self.held] = np.rint(plane) if self.slices.dtype.kind == "u" else plane
        self.held += 1
        is_last = self.done + self.held == self.array.shape[0]
        if self.coarser and (is_last or self.held % 2 == 0):
            pair = self.slices[(self.held - 1) // 2 * 2 : self.held]
            self.coarser.add(_halved(_halved(pair.mean(axis=0, dtype=np.float32)).T).T)
        if is_last or self.held == len(self.slices):
            self.array[self.done : self.done + self.held] = self.slices[: self.held]
            self.done, self.held = self.done + self.held, 0


def _halved(plane: np.ndarray) -> np.ndarray:
    """The mean of each two lines. An odd last one stands alone."""
    means = plane[::2].copy()
    means[: len(plane) // 2] += plane[1::2]
    means[: len(plane) // 2] /= 2
    return means


def write(volume: Volume, path: Path, levels: Levels | None = None) -> None:
    """Write a new folder. Each copy has the means of 2 x 2 x 2 voxels of the one before."""
    zarr, grid = optional("zarr", "zarr", "OME-Zarr"), volume.grid
    shapes, sizes = [np.array(grid.shape)], [np.array(grid.voxel_size)]
    while shapes[-1].max() > COARSEST or len(shapes) < 2:
        sizes.append(sizes[-1] * np.where(shapes[-1] > 1, 2, 1))
        shapes.append((shapes[-1] + 1) // 2)
    unit = {"unit": "millimeter"} if volume.units == "1/mm" else {}
    datasets = [
        {
            "path": str(number),
            "coordinateTransformations": [
                {"type": "scale", "scale": size.tolist()},
                {
                    "type": "translation",
                    "translation": (grid.start + (size - sizes[0]) / 2).tolist(),
                },
            ],
        }
        for number, size in enumerate(sizes)
    ]
    axes = [{"name": name, "type": "space"} | unit for name in "zyx"]
    pyramid = {"version": "0.4", "name": "attenuation", "type": "mean", "axes": axes}
    attributes = {
        "multiscales": [pyramid | {"datasets": datasets}],
        "mpgrecon": describe(volume) | ({"levels": vars(levels)} if levels else {}),
    }
    group, finest = zarr.create_group(str(path), zarr_format=2, attributes=attributes), None
    for number, shape in reversed(list(enumerate(shapes))):
        array = group.create_array(
            str(number),
            shape=shape.tolist(),
            chunks=np.minimum(shape, CHUNK).tolist(),
            dtype="<u2" if levels else "<f4",
            compressors={"id": "blosc", "cname": "zstd", "clevel": 1, "shuffle": 1},
            chunk_key_encoding={"name": "v2", "separator": "/"},
            # With every chunk on disk, a copy that has lost some can be told from air.
            config={"write_empty_chunks": True},
        )
        finest = _Level(array, finest)
    assert finest is not None
    for z in range(grid.shape[0]):
        finest.add(slice_of(volume, z, levels))


def is_ours(path: Path) -> bool:
    """Whether `write` made the folder, and nothing has been put beside its arrays since."""
    with suppress(OSError, ValueError, TypeError):
        names = {each.name for each in path.iterdir()} - {".zattrs", ".zgroup"}
        ours = "mpgrecon" in json.loads((path / ".zattrs").read_bytes())
        return ours and all(map(str.isdigit, names))
    return False


def read(path: Path) -> Volume:
    """The finest copy of any version's pyramid, as attenuation (z, y, x)."""
    group = optional("zarr", "zarr", path).open_group(str(path), mode="r")
    if not (pyramids := group.attrs.get("ome", group.attrs).get("multiscales")):
        raise InputError(f"{path} has no multiscales", "give the folder of one OME-Zarr image")
    pyramid, ours = pyramids[0], from_description(json.dumps(group.attrs.get("mpgrecon")))
    array, axes = group[pyramid["datasets"][0]["path"]], pyramid["axes"][-3:]
    if [axis["name"].lower() for axis in axes] != list("zyx") or max((1, *array.shape[:-3])) > 1:
        raise InputError(f"{path} is not one volume with the axes z, y, x", "export it as one")
    require_memory(path, array.shape, copies=2)
    if ours and array.nchunks_initialized < array.nchunks:
        raise InputError(f"{path} has lost some of its chunks", "copy it again")
    data = array[...].reshape(array.shape[-3:])
    sizes, origin = np.ones(3), np.zeros(3)
    for owner in (pyramid["datasets"][0], pyramid):
        for step in owner.get("coordinateTransformations", []):
            scale = step.get("scale", [1] * 3)[-3:]
            sizes, origin = sizes * scale, origin * scale + step.get("translation", [0] * 3)[-3:]
    scales = [millimetres_per(axis.get("unit", "")) for axis in axes]
    unit, factors = ("mm", np.array(scales)) if all(scales) else ("pixel", np.ones(3))
    grid = Grid(data.shape, (sizes * factors).tolist(), (origin * factors).tolist())
    if not ours:
        return foreign_volume(data, grid, unit, path)
    data = Levels(**ours["levels"]).values(data) if "levels" in ours else data
    return Volume(data, grid, ours["units"], ours["mu_water"], ours["provenance"])
