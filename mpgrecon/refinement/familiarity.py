"""How a scan differs from those that the network was trained on."""

from typing import NamedTuple

import numpy as np

from ..geometry import Geometry
from ..settings import Settings
from .inputs import Inputs

MATTER, LEAST_MATTER = 0.25, 1000  # of μ; voxels, below which a slab counts as air
SAMPLED = 1 << 20  # voxels


class Trait(NamedTuple):
    """A figure's name, and its range over the training scans, with a little room."""

    words: str
    low: float
    high: float


SNR = Trait("a voxel's signal-to-noise ratio", 0.2, 1000)
RESIDUAL = Trait("the misfit of the readings over their noise", 0, 4)
DENSEST = Trait("the densest matter over the typical", 0, 8)
ASPECT = Trait("the slices' thickness over the voxels' width", 0.35, 2.8)
FINENESS = Trait("a pixel's width at the axis over a voxel's", 0.45, 1.5)
VIEWS = Trait("the number of views for each voxel across the object", 0.7, np.inf)
ARC = Trait("the arc of the views in degrees", 170, np.inf)
STRENGTH = Trait("the strength", 0.8, 1.25)


def unfamiliar(
    inputs: Inputs, geometry: Geometry, settings: Settings, strength: float
) -> list[str]:
    """A phrase for each way in which a solve lies outside the training scans."""
    figures = {
        FINENESS: inputs.fineness,
        ARC: float(np.ptp(geometry.unwrapped_angles)),
        STRENGTH: strength,
    }
    if len(inputs.image) > 1:
        figures[ASPECT] = inputs.aspect
    step = int(np.sqrt(inputs.image.size / SAMPLED)) + 1
    image, residual, snr = (
        volume[:, ::step, ::step] for volume in (inputs.image, inputs.residual, inputs.snr)
    )
    if (matter := image > MATTER).sum() >= LEAST_MATTER:
        across = step * max(np.count_nonzero(matter.any((0, axis))) for axis in (1, 2))
        figures |= {
            SNR: float(np.median(snr[matter])),
            RESIDUAL: float(np.median(np.abs(residual[matter]))),
            DENSEST: float(image.max()),
            VIEWS: geometry.views_per_voxel / across,
        }
    found = [
        f"{words} is {value:.3g}, " + (f"below {low:g}" if value < low else f"above {high:g}")
        for (words, low, high), value in figures.items()
        if not low <= value <= high
    ]
    found += [f"the method is {settings.method}"] * (settings.method != "mpg")
    return found + ["the image may be negative"] * settings.allow_negative
