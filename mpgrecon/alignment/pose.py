"""How far each view is from its stated place.

A pose has the shape (3, views), in pixels of the scan: the detector's shift along its columns and
along its rows, and the turn about the axis, measured at the rim of the field of view.
"""

import math

import numpy as np

from ..finding import Diagnosis, Finding
from ..geometry import Geometry

ACROSS, UP, TURN = TERMS = range(3)
NAMES, MOST_LINES = ("across", "up", "turn"), 2000
MOST_SHIFT, MOST_DEGREES = 1 / 4, 3.0  # of the detector; of a turn
WAYS = "sideways", "along the axis", "about the axis"


def units_of(geometry: Geometry) -> np.ndarray:
    """The mm, mm and degrees that one pixel of each term stands for."""
    turn = geometry.column_pitch / geometry.magnification / geometry.field_radius
    return np.array([geometry.column_pitch, geometry.row_pitch, math.degrees(turn)])


def limits_of(geometry: Geometry) -> np.ndarray:
    """The largest RMS of each term that can be motion.

    An error of the model, such as a wrong flat, is in the held-out readings too. A pose may mimic
    it, but only by going far.
    """
    shifts = MOST_SHIFT * np.array([geometry.columns, geometry.rows])
    return np.append(shifts, MOST_DEGREES / units_of(geometry)[TURN])


def moved(geometry: Geometry, pose: np.ndarray, units: np.ndarray) -> Geometry:
    """With a pose in those `units` added to its own shifts and angles."""
    across, up, turn = pose * units[:, None]
    stated = 0 if geometry.detector_shifts is None else geometry.detector_shifts
    shifts = np.column_stack([across, up]) + stated
    return geometry.replaced(detector_shifts=shifts, angles=geometry.angles + turn)


def anchored(track: np.ndarray, term: int, geometry: Geometry, nearly: bool = False) -> np.ndarray:
    """One term of a pose, without the part that only moves or turns the whole object.

    In a cone, no sideways shift of the detector is quite such a move. The readings then decide,
    unless the part that `nearly` is one should go too.
    """
    if term != ACROSS:
        return track - track.mean()
    if geometry.is_cone and not nearly:
        return track
    radians = np.radians(geometry.angles)
    waves = np.column_stack([np.cos(radians), np.sin(radians), np.ones(geometry.views)])
    return track - waves[:, :2] @ np.linalg.lstsq(waves, track)[0][:2]


def pose_finding(pose: np.ndarray, has_center: bool) -> Finding:
    """That of a pose which the geometry has taken, with or without a new centre."""
    sizes = np.sqrt(np.mean(pose**2, axis=1))
    parts = [f"{size:.2g} {way}" for size, way in zip(sizes, WAYS, strict=True) if size]
    diagnosis = Diagnosis(
        "motion",
        float(np.linalg.norm(sizes)),
        "pixels",
        f"the views are off their places, by so many pixels RMS: {', '.join(parts)}",
        "each view's place is fitted",
        "--no-align leaves them as stated",
    )
    names = ["detector_shifts"] * bool(sizes[:TURN].any()) + ["angles"] * bool(sizes[TURN])
    origins = dict.fromkeys(names + ["center_column"] * has_center, "fitted with the image")
    return Finding(origins, diagnoses=[diagnosis] if parts else [])


def pose_table(pose: np.ndarray) -> list[dict[str, float]]:
    """For a report: a line for each view, or for evenly spaced ones if there are very many."""
    views = range(0, pose.shape[1], math.ceil(pose.shape[1] / MOST_LINES))
    return [
        {"view": k, **dict(zip(NAMES, pose[:, k].round(3).tolist(), strict=True))} for k in views
    ]
