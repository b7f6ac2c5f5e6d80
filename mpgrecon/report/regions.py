"""Statistics in named regions, in standard HU (water 0, air -1000). They need no truth."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError, require_type
from ..rois import NamedRoi
from ..volume import Volume
from .metrics import Roi

SHELL = 1.5, 2.0  # times a region's radius: its surroundings, if no background is named


def measure_regions(
    volume: Volume, rois: Sequence[NamedRoi], slices: slice | None = None
) -> list[dict[str, Any]]:
    """The mean, the deviation and the contrast-to-noise ratio in each of some regions.

    Args:
        volume: Attenuation of shape (z, y, x).
        rois: The regions. A voxel counts if its centre is in one.
        slices: Those of the rods that have no length. By default, the central 64%.

    Returns:
        For each region its name as `region`, its `voxels`, its mean `attenuation`, and `mean_hu`
        and `deviation_hu`. `contrast_hu` is its mean less the background's, and `cnr` is the size
        of that over the background's deviation. The background is all regions so named, or else
        the shell from 1.5 to 2 radii. `uniformity_hu` is the range of the backgrounds' means, and
        is the same in each row. A figure that does not apply is None.
    """
    heights, scale = rod_slices(volume, rois, slices), 1000 / volume.mu_water
    values = [_within(volume, roi, heights) for roi in rois]
    for roi, own in zip(rois, values, strict=True):
        if not own.size:
            raise outside(roi, volume)
    uniform = [own for roi, own in zip(rois, values, strict=True) if roi.is_background]
    uniformity = scale * float(np.ptp([own.mean() for own in uniform])) if uniform[1:] else None
    rows = []
    for roi, own in zip(rois, values, strict=True):
        contrast = cnr = None
        around = [] if roi.is_background else uniform or [_within(volume, roi, heights, *SHELL)]
        if sum(each.size for each in around):
            contrast = scale * float(own.mean() - np.concatenate(around).mean())
            cnr = abs(contrast) / noise if (noise := scale * _deviation(around)) else None
        rows.append(
            {
                "region": roi.name,
                "voxels": own.size,
                "attenuation": float(own.mean()),
                "mean_hu": scale * float(own.mean()) - 1000,
                "deviation_hu": scale * _deviation([own]),
                "contrast_hu": contrast,
                "cnr": cnr,
                "uniformity_hu": uniformity,
            }
        )
    return rows


def rod_slices(volume: Volume, rois: Sequence[NamedRoi], slices: slice | None) -> range:
    """The slices that a rod with no length takes, once the arguments are checked."""
    require_type("the volume", volume, Volume, "give a Volume, such as reconstruct returns")
    for roi in rois:
        require_type("a region", roi, NamedRoi, "give NamedRoi(name, x, y, radius)")
    heights = Roi(math.inf, None, slices).on(volume.grid)[0]
    return heights if heights.step > 0 else heights[::-1]


def outside(roi: NamedRoi, volume: Volume, what: str = "holds no voxel of") -> InputError:
    """The error for a region that a volume does not hold."""
    z, y, x = (f"{axis[0]:.4g} to {axis[-1]:.4g}" for axis in volume.grid.coordinates())
    return InputError(
        f"the region {roi.name} {what} the volume, which has x = {x}, y = {y} and z = {z}",
        f"give its place and radius in those coordinates, in {volume.length_unit}",
    )


def _within(
    volume: Volume, roi: NamedRoi, heights: range, inner: float = 0.0, outer: float = 1.0
) -> np.ndarray:
    """The voxels between two multiples of its radius."""
    box = roi.box(volume.grid, outer * roi.radius, heights)
    distances = roi.distances(volume.grid, box) / roi.radius
    return volume.data[box][(inner <= distances) & (distances <= outer)].astype(np.float64)


def _deviation(parts: list[np.ndarray]) -> float:
    """About each part's own mean, so that shading between them is not taken for noise."""
    squares = sum(part.var() * part.size for part in parts)
    return math.sqrt(squares / max(sum(part.size - 1 for part in parts), 1))
