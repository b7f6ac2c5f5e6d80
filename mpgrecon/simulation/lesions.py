"""Spheres and rods that are added to any object."""

from collections.abc import Sequence
from typing import NamedTuple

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
    """In place, μ += hu / 1000 · mu_water within each lesion, down to that of a vacuum."""
    for lesion in lesions:
        require_type("a lesion", lesion, NamedRoi, "give NamedRoi(name, x, y, radius, z, hu)")
        if lesion.is_background:  # so that one file can serve to simulate and to measure
            continue
        if lesion.hu is None:
            raise InputError(f"the lesion {lesion.name} has no contrast", "give it as hu")
        reach = lesion.radius + max(volume.grid.voxel_size)
        box = lesion.box(volume.grid, reach, range(volume.grid.shape[0]))
        part, shape = volume.data[box], sphere_or_rod(lesion.x, lesion.y, lesion.z, lesion.radius)
        if not (part.size and (inside := paint([shape], volume.grid.part(*box))).any()):
            raise InputError(
                f"the lesion {lesion.name} lies outside the scan", "check its x, y and z, in mm"
            )
        part[...] = (part + inside * (lesion.hu / 1000 * volume.mu_water)).clip(0)
