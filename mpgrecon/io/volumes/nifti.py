"""NIfTI-1 volumes in standard HU. NIfTI's world is RAS, so it negates our x and y."""

import gzip
import json
import logging
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from ...errors import InputError
from ...volume import Volume
from ..levels import Levels
from ..limits import require_memory
from ..provenance import describe, from_description
from .orientation import aligned, hounsfield_volume, to_hounsfield

log = logging.getLogger(__name__)

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
MILLIMETRES = {"meter": 1e3, "micron": 1e-3}


def write(volume: Volume, path: Path, compress: bool, levels: Levels | None = None) -> None:
    """Write HU straight to `path`, with gzip if `compress`."""
    grid = volume.grid
    affine = np.diag([*grid.voxel_size[::-1], 1.0])
    affine[:3, 3] = grid.start[::-1]
    header: Any = nibabel.Nifti1Header()
    header.set_data_shape(grid.shape[::-1])
    header.set_data_dtype(np.uint16 if levels else np.float32)
    if levels:
        scale = 1000 / volume.mu_water
        header.set_slope_inter(levels.step * scale, levels.low * scale - 1000)
    header.set_qform(LPS_TO_RAS @ affine, "scanner")
    header.set_sform(LPS_TO_RAS @ affine, "scanner")
    header.set_xyzt_units("mm" if volume.units == "1/mm" else "unknown")
    header["descrip"] = (
        f"mpgrecon, {'Hounsfield' if volume.has_hounsfield_scale else 'arbitrary'} units"
    )
    comment = json.dumps(describe(volume)).encode()
    header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", comment))
    # Slice by slice, so that a volume on disk need not fit in memory.
    with gzip.open(path, "wb", compresslevel=1) if compress else open(path, "wb") as file:
        header.write_to(file)
        file.write(bytes(header.get_data_offset() - file.tell()))
        for z in range(grid.shape[0]):
            plane = volume.data[z]
            plane = levels.whole(plane) if levels else to_hounsfield(plane, volume.mu_water)
            file.write(plane.tobytes())


def read(path: Path) -> Volume:
    """A volume in HU on any axes, as attenuation (z, y, x)."""
    image: Any = nibabel.load(path)
    shape = (*image.shape, 1, 1)[:3]
    if np.prod(image.shape) != np.prod(shape):
        raise InputError(f"{path} has shape {image.shape}", "give a single 3-D volume")
    require_memory(path, shape, copies=3)
    ours = next(
        filter(None, (from_description(e.get_content()) for e in image.header.extensions)), {}
    )
    affine = LPS_TO_RAS @ image.affine * MILLIMETRES.get(image.header.get_xyzt_units()[0], 1.0)
    hounsfield = image.get_fdata(dtype=np.float32, caching="unchanged").reshape(shape)
    if not ours and np.nanmin(hounsfield) >= 0:
        log.warning("%s has no value below 0, not even air; it is taken as HU, and may be MR", path)
    data, grid = aligned(hounsfield, affine[:3, :3].T, affine[:3, 3], str(path))
    return hounsfield_volume(data, grid, ours)
