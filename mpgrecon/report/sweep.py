"""The sheet of one slice at several centres."""

import math
from dataclasses import replace

import numpy as np
from PIL import Image

from ..volume import Volume
from . import sheet
from .pictures import BLOCK, Plane, axial_plane, legend_for, own_range

MATTER, MARGIN = 0.1, 0.15  # of the window's white; of the object's size
LEAST_COLUMNS = 3
BELOW_AIR = 0.15  # of the window, since a wrong centre leaves dark arcs as well as bright ones


def sweep_sheet(images: dict[float, Volume], used: float, title: str) -> Image.Image:
    """The sheet, from a volume of one slice for each centre.

    Every voxel is shown, but not all the air.
    """
    volume = images[min(images, key=lambda center: abs(center - used))]
    best = axial_plane(volume, 0)
    black, white = own_range([best])
    window = min(black, -BELOW_AIR * white), white
    box = _around_matter(best, MATTER * white)
    pixel, tiles = _cut(best, box).full_size, []
    for center, each in images.items():
        label = f"--center {center:.2f}" + " (used by recon)" * (each is volume)
        tiles.append((label, _cut(axial_plane(each, 0), box).picture(window, pixel)))
    columns = max(LEAST_COLUMNS, math.ceil(math.sqrt(len(tiles))))
    return sheet.draw(title, tiles, columns, legend_for(volume, window, pixel))


def _around_matter(plane: Plane, least: float) -> tuple[slice, ...]:
    matter = np.nonzero(np.abs(plane.block_means()) > least)
    if not matter[0].size:
        return slice(None), slice(None)
    margin = 1 + math.ceil(MARGIN * max(map(np.ptp, matter)))
    return tuple(
        slice(max(0, BLOCK * (axis.min() - margin)), BLOCK * (axis.max() + 1 + margin))
        for axis in matter
    )


def _cut(plane: Plane, box: tuple[slice, ...]) -> Plane:
    values = plane.values[box]
    down, across = np.divide(values.shape, plane.values.shape)
    aspect, width = plane.aspect * down / across, plane.width * across
    return replace(plane, values=values, aspect=aspect, width=width)
