"""Cutting each view's detector into patches, and what kernels/shear_warp.h needs of each."""

import math
from dataclasses import replace
from itertools import pairwise, product

import numpy as np

from ..geometry import Geometry
from ..geometry.table import Table, length
from ..grid import Grid

# The axes (0 is x) of the planes, the lines and the cells of each stack.
STACKS = (0, 1, 2), (1, 0, 2), (2, 1, 0)
_SCALARS = "view first_row first_column rows columns first_plane end_plane lines cells"
PATCH = np.dtype(
    [(name, np.float32) for name in _SCALARS.split()]
    + [("spreads", np.float32, (2, 4)), ("to_image", np.float32, 9), ("to_pixels", np.float32, 9)]
)
WIDEST = math.radians(15)  # of a patch, whose rays then all suit one stack and one sampling
LONGEST, MOST_ASPECT, LEAST_SIDE = 512, 4, 16  # pixels; a long patch would fill little of its image
# An element of an image over a pixel. The cubic's blur then makes up the pixel's own.
SAMPLING = 0.85
MARGIN = 1.05  # elements before the first pixel: the cubic's, and some for rounding
NEAREST = 0.05  # of the source's distance from the axis, within which planes are left out
FAN_ROW = 1 / 16  # slices: the height of a fan's rays, which keep to the middle of their slice


def stack_of(axis: int, grid: Grid, radius: float) -> np.ndarray:
    """The `Stack` of planes across an axis. Only those along z can leave out what a radius does."""
    counts, sizes, starts = (
        np.array(each)[::-1][list(STACKS[axis])]
        for each in (grid.shape, grid.voxel_size, grid.start)
    )
    return np.array([*counts, axis == 0, *sizes, *starts[:2], math.inf if axis == 2 else radius])


def patches_of(geometry: Geometry, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The `Patch`es, and the axis that the rays of each run most along; both (places, views)."""
    table = _in_voxels(geometry, grid)
    parts = list(product(*_cuts(geometry)))
    patches, axes = np.zeros((len(parts), geometry.views), PATCH), []
    for own, (rows, columns) in zip(patches, parts, strict=True):
        own["first_row"], own["first_column"] = rows.start, columns.start
        own["rows"], own["columns"] = len(rows), len(columns)
        axes.append(_describe(own, table, rows, columns, grid, NEAREST / geometry.magnification))
    return patches, np.array(axes)


def _in_voxels(geometry: Geometry, grid: Grid) -> Table:
    """The table of vectors in edge coordinates of the voxels."""
    table, sizes = geometry.table, np.array(grid.voxel_size[::-1])
    corner = np.array(grid.start[::-1]) / sizes - 0.5
    source = table.source / sizes - corner * table.is_cone
    centre, across, up = table.centre / sizes - corner, table.across / sizes, table.up / sizes
    if geometry.is_fan:
        source[:, 2], centre[:, 2], across[:, 2], up[:] = 0.5, 0.5, 0, (0, 0, FAN_ROW)
    return replace(table, source=source, centre=centre, across=across, up=up)


def _cuts(geometry: Geometry) -> list[list[range]]:
    """The rows and the columns of the patches. Any part of a scan's views gets the same."""
    sides = geometry.rows, geometry.columns
    longest = min(LONGEST, MOST_ASPECT * max(min(sides), LEAST_SIDE))
    cuts = []
    for side, pitch in zip(sides, (geometry.row_pitch, geometry.column_pitch), strict=True):
        within = WIDEST * geometry.source_to_detector / pitch if geometry.is_cone else longest
        count = math.ceil(side / np.clip(within, 1, longest))
        cuts.append(
            [range(*ends) for ends in pairwise(side * k // count for k in range(count + 1))]
        )
    return cuts


def _describe(
    patches: np.ndarray, table: Table, rows: range, columns: range, grid: Grid, nearest: float
) -> np.ndarray:
    """Fill in one patch of each view, and return its axes.

    The planes begin at the share `nearest` of the way from a source to its detector.
    """
    first = table.rays(rows.start, columns.start)[0][:, 0]
    middle = np.array([len(rows) - 1, len(columns) - 1, 2]) / 2
    places = np.stack([table.up, table.across, first], axis=2)  # times (row, column, 1)
    ways = (
        places - table.source[:, :, None] * (0, 0, 1) if table.is_cone else table.source[:, :, None]
    )
    axes = np.abs(ways @ middle if table.is_cone else table.source).argmax(axis=1)
    order = np.array(STACKS)[axes]
    source = np.take_along_axis(table.source, order, 1)
    places = np.take_along_axis(places, order[:, :, None], 1)
    planes = np.array(grid.shape[::-1])[axes]
    # The image's coordinates are a cone's slopes, or where parallel rays cross the first plane.
    if table.is_cone:
        ways = np.take_along_axis(ways, order[:, :, None], 1)
        onward = np.sign(ways[:, 0] @ middle)[:, None]
        to_image = np.concatenate([ways[:, 1:], ways[:, :1] * onward[..., None]], axis=1)
    else:
        slopes = source[:, 1:] / source[:, :1]
        crossings = places[:, 1:] - slopes[..., None] * (places[:, :1] - (0, 0, 0.5))
        to_image = np.concatenate([crossings, np.broadcast_to((0, 0, 1), (len(axes), 1, 3))], 1)
    lows, steps = _sample(patches, to_image, middle)
    if not table.is_cone:
        patches["spreads"] = np.stack([lows, slopes, steps, 0 * steps], axis=2)
        patches["end_plane"] = planes
        return axes
    depth = (0.5 - source[:, :1]) * onward  # of the first plane
    patches["spreads"] = np.stack(
        [source[:, 1:] + depth * lows, onward * lows, depth * steps, onward * steps], axis=2
    )
    clear = nearest * np.abs(ways[:, 0] @ middle)
    edge = np.clip((clear - depth[:, 0]) * onward[:, 0], -1, planes)
    patches["first_plane"] = np.where(onward[:, 0] > 0, np.ceil(edge).clip(0), 0)
    patches["end_plane"] = np.where(onward[:, 0] > 0, planes, np.floor(edge + 1).clip(max=planes))
    return axes


def _sample(
    patches: np.ndarray, to_image: np.ndarray, middle: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Lay out the images, given a homography to any coordinates along their two axes.

    In those, it returns each image's first edge and the size of its elements, both (views, 2).
    """
    to_image = to_image / (to_image[:, 2] @ middle)[:, None, None]
    centre = to_image[:, :2] @ middle
    steps = SAMPLING * length(to_image[:, :2, :2] - centre[..., None] * to_image[:, 2:, :2])
    corners = to_image @ (np.array([[0, 0, 2, 2], [0, 2, 0, 2], [1, 1, 1, 1]]) * middle[:, None])
    corners = corners[:, :2] / corners[:, 2:]
    firsts = corners.min(axis=2) - MARGIN * steps
    patches["lines"], patches["cells"] = (np.ptp(corners, axis=2) / steps + 2 * MARGIN + 2).T // 1
    to_image[:, :2] = (to_image[:, :2] - firsts[..., None] * to_image[:, 2:]) / steps[..., None]
    patches["to_image"] = to_image.reshape(-1, 9)
    patches["to_pixels"] = np.linalg.inv(to_image).reshape(-1, 9)
    return firsts - steps / 2, steps
