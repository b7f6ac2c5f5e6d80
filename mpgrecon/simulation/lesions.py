"""Spheres and rods that are added to any object."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import InputError, require_type
from ..rois import NamedRoi
from ..volume import Volume
from .shapes import paint, sphere_or_rod


class WithLesions(NamedTuple):
    """A phantom's name or a volume, and what is added to it. It may stand wherever those do."""

    phantom: str | Volume
    lesions: Sequence[NamedRoi]


Phantom = str | Volume | WithLesions


def add_lesions(volume: Volume, lesions: Sequence[NamedRoi]) -> None:
    """Add the lesions in place: μ += hu / 1000 · mu_water within each, down to that of a vacuum."""
    for lesion in lesions:
        require_type("a lesion", lesion, NamedRoi, "give NamedRoi(name, x, y, radius, z, hu)")
        if lesion.is_background:  # so that one file can serve to simulate and to measure
            continue
        if lesion.hu is None:
            raise InputError(f"the lesion {lesion.name} has no contrast", "give it as hu")
        z, grid = lesion.z if lesion.is_sphere else None, volume.grid
        whole = replace(lesion, z=z, length=None)
        box = whole.box(grid, lesion.radius + max(grid.voxel_size), range(grid.shape[0]))
        part, shape = volume.data[box], sphere_or_rod(lesion.x, lesion.y, z, lesion.radius)
        inside = paint([shape], grid.part(*box)) if part.size else part
        if lesion.length:  # each slice has the share of it that lies between the rod's ends
            ends = (lesion.z or 0) + np.array([[-0.5], [0.5]]) * lesion.length
            below = ((ends - grid.coordinates()[0]) / grid.voxel_size[0]).clip(-0.5, 0.5)
            inside = inside * (below[1] - below[0])[:, None, None]
        if not inside.any():
            raise InputError(
                f"the lesion {lesion.name} lies outside the scan", "check its x, y and z, in mm"
            )
        part[...] = (part + inside * (lesion.hu / 1000 * volume.mu_water)).clip(0)
