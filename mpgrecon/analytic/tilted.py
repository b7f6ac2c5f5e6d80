"""FBP's weights for a source that circles the axis, with the detector in any pose.

Each row and the source span a plane, in which the fan-beam formula is exact (Feldkamp, Davis and
Kress 1984; Yang et al. 2010). With the matched adjoint for the backprojection,

    x = Aᵀ (c / V · ramp(w Δθ s p)).

s is how fast the ray's source moves across it, and c undoes the density of the rays. A tilt leaves
a cone of frequencies unmeasured, and those come out as zero.
"""

import math

import numpy as np

from ..errors import InputError
from ..geometry import Geometry
from ..geometry.table import dot, length, unit
from ..grid import Grid


def has_fbp(geometry: Geometry) -> bool:
    """Whether there are weights for its path."""
    return geometry.unturned[0].is_orbit or geometry.unturned[0].is_circular


def require_fbp(geometry: Geometry) -> None:
    """Refuse a path that has none."""
    if not has_fbp(geometry):
        raise InputError(
            "FBP needs a source that circles the z axis with the rows along its path, or an "
            "upright helix, and these vectors are neither",
            "use --method mpg, and no --init fbp or pwls",
        )


def weights_before(geometry: Geometry, views: np.ndarray) -> np.ndarray:
    """s per radian of the turn, for unit-spaced samples; (views, rows, columns)."""
    table = geometry.table[views]
    along = unit(table.across)[:, None]
    velocity = np.cross((0, 0, 1), table.source if table.is_cone else -unit(table.source))[:, None]
    if not table.is_cone:
        across = table.across - dot(table.across, unit(table.source))[:, None] * unit(table.source)
        return (np.abs(dot(velocity[:, 0], across)) / dot(across, across))[:, None, None]
    # Each row's nearest point to the source, and how far along the row each pixel is from that.
    to_row = table.rays(np.arange(table.rows), 0)[0] - table.source[:, None]
    first = dot(to_row, along)
    to_row -= first[..., None] * along
    steps = length(table.across)[:, None, None]
    offsets = first[..., None] + steps * np.arange(table.columns)
    squares = dot(to_row, to_row)[..., None]
    speeds = dot(velocity, along)[..., None] - dot(velocity, to_row)[..., None] * offsets / squares
    return np.abs(speeds) / np.sqrt(squares + offsets**2) / steps


def weights_after(geometry: Geometry, views: np.ndarray, grid: Grid) -> np.ndarray:
    """c / V: each pixel's area as its ray sees it, over a voxel's volume."""
    table = geometry.table[views]
    area = np.cross(table.up, table.across) / math.prod(grid.voxel_size)
    if not table.is_cone:
        return np.abs(dot(area, unit(table.source)))[:, None, None]
    rows = table.rays(np.arange(table.rows), 0)[0] - table.source[:, None]
    steps, across = np.arange(table.columns), table.across[:, None]
    squares = dot(rows, rows)[..., None] + 2 * dot(rows, across)[..., None] * steps
    squares += dot(across, across)[..., None] * steps**2
    return np.abs(dot(area[:, None], rows[:, :1]))[..., None] / np.sqrt(squares)
