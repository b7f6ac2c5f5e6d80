"""The directions from which the geometry never saw the object."""

import numpy as np

from ..geometry import Geometry

# A gap between directions counts past this many degrees, and past this many times the step that
# samples the field fully, which is 2 / columns in radians.
LEAST_GAP, GAP_STEPS = 3.0, 4.0


def unseen(geometry: Geometry, y: np.ndarray, x: np.ndarray) -> float:
    """The mean share of a half turn's directions that no ray takes through some points.

    The points' `y` and `x` are in mm, and they lie at the middle height of the scan.
    """
    widest = max(np.radians(LEAST_GAP), GAP_STEPS * 2 / geometry.columns)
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
