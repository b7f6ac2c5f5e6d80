"""The directions from which the geometry never saw the object."""

import numpy as np

from ..geometry import Geometry

# A gap between directions counts past this many degrees, and past this many times the step that
# samples the field fully, which is 2 / columns in radians.
LEAST_GAP, GAP_STEPS = 3.0, 4.0
PLANES, MOST_VIEWS = 256, 1024


def unseen(geometry: Geometry, y: np.ndarray, x: np.ndarray) -> float:
    """The mean share of a half turn's directions that no ray takes through some points.

    The points' `y` and `x` are in mm, and they lie at the middle height of the scan. A path that
    does not go round the axis has no such turn, and only a `missing_cone`.
    """
    widest = _widest_gap(geometry)
    if not (geometry.is_level or geometry.is_circular):
        return 0.0
    angles, heights = np.radians(geometry.angles), geometry.middle_z - geometry.source_z
    cosines, sines = np.cos(angles), np.sin(angles)
    low, high = geometry.axis_distances(np.array([-0.5, geometry.columns - 0.5]))
    bottom, top = geometry.row_offsets(np.array([-0.5, geometry.rows - 0.5]))
    shares = []
    for down, along in zip(y, x, strict=True):
        across, zoom, fan = along * cosines + down * sines, 1.0, 0.0
        if geometry.is_cone:
            distance = geometry.source_to_axis + along * sines - down * cosines
            fan, zoom = np.arctan2(across, distance), geometry.source_to_detector / distance
            across = geometry.source_to_axis * np.sin(fan)
        seen = (low <= across) & (across <= high)
        if geometry.is_helical:
            seen &= (bottom <= heights * zoom) & (heights * zoom <= top)
        directions = np.sort((angles + fan)[seen] % np.pi)
        gaps = np.diff(directions, append=directions[:1] + np.pi)
        shares.append((gaps - widest).clip(0).sum() / np.pi if gaps.size else 1.0)
    return float(np.mean(shares))


def missing_cone(geometry: Geometry, y: np.ndarray, x: np.ndarray) -> float:
    """The share of the planes through those points that hold no ray (Tuy 1983).

    It is 1 - cos t for a tilt t. On a level path, `unseen` says it all.
    """
    if geometry.is_level:
        return 0.0
    table, widest = geometry.table[:: -(-geometry.views // MOST_VIEWS)], _widest_gap(geometry)
    points = np.column_stack([x, y, np.full(len(x), geometry.middle_z)])
    heights, turns = (np.arange(PLANES) + 0.5) / PLANES, np.pi * (3 - 5**0.5) * np.arange(PLANES)
    normals = np.stack([np.cos(turns), np.sin(turns), 0 * turns]) * np.sqrt(1 - heights**2)
    normals[2] = heights
    rays = zip(table.ways_through(points).swapaxes(0, 1), table.sees(points).T, strict=True)
    nearest = [np.abs(ways[seen] @ normals).min(axis=0, initial=1) for ways, seen in rays]
    return float(np.mean(np.array(nearest) > np.sin(widest / 2)))


def _widest_gap(geometry: Geometry) -> float:
    return max(np.radians(LEAST_GAP), GAP_STEPS * 2 / geometry.columns)
