"""The rays of a focal spot that is off its orbit, or of a detector that has moved."""

import numpy as np

from ..geometry import Geometry

MOST_POSITIONS = 8  # of a focal spot that flies between a few places
LEAST_VIEWS = 16  # at each of them
SAME_PLACE = 0.05  # pixels at the axis


def spot_rays(geometry: Geometry, views: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column's ray in some views of a cone beam, shape (views, columns), in mm:

    how far it runs from the spot before it is nearest to the axis, and the distance that turns
    the detector's pitch into the step of the ray's angle (arc) or of its tangent (flat).
    """
    radial, tangential, _, shift, _ = (each[views, None] for each in geometry.offsets)
    across, far = geometry.column_offsets() + shift, geometry.source_to_detector
    depth: np.ndarray | float = far
    if geometry.detector == "arc":
        across, depth = far * np.sin(across / far), far * np.cos(across / far)
    across, depth = across - tangential, depth + radial
    length = np.hypot(across, depth)
    to_axis = ((geometry.source_to_axis + radial) * depth - tangential * across) / length
    return to_axis, length if geometry.detector == "arc" else np.broadcast_to(depth, length.shape)


def columns_at(geometry: Geometry, views: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """The columns (views, distances) whose rays pass the axis at signed `distances` in mm."""
    radial, tangential, _, shift, _ = (each[views, None] for each in geometry.offsets)
    across = distances
    if geometry.is_cone:
        fan, far = fan_at(geometry, radial, tangential, distances), geometry.source_to_detector
        if geometry.detector == "arc":
            across = far * (
                fan + np.arcsin((tangential * np.cos(fan) + radial * np.sin(fan)) / far)
            )
        else:
            across = tangential + (far + radial) * np.tan(fan)
    return (across - shift) / geometry.column_pitch + geometry.center_column


def fan_at(
    geometry: Geometry,
    radial: np.ndarray | float,
    tangential: np.ndarray | float,
    distances: np.ndarray,
) -> np.ndarray:
    """Radians from the view's direction to the spot's rays that pass the axis at `distances`."""
    depth = geometry.source_to_axis + radial
    sines = (distances / np.hypot(depth, tangential)).clip(-1, 1)
    return np.arcsin(sines) - np.arctan2(tangential, depth)


def spot_positions(geometry: Geometry) -> list[np.ndarray]:
    """The views at each place of a spot that takes a few in turn, or else all views as one."""
    views = np.arange(geometry.views)
    if geometry.source_offsets is None:
        return [views]
    order, pixel = geometry.view_order, geometry.column_pitch / geometry.magnification
    along = geometry.source_offsets[order]
    for count in range(1, min(MOST_POSITIONS, geometry.views // LEAST_VIEWS) + 1):
        if all(np.ptp(along[k::count], axis=0).max() < SAME_PLACE * pixel for k in range(count)):
            return [np.sort(order[k::count]) for k in range(count)]
    return [views]
