"""How far each view is from its stated place.

A pose has the shape (terms, views). Each term counts the pixels by which it moves the shadow of the
field's rim.

- ACROSS and UP shift the detector along its columns and its rows. TURN is about the axis.
- SIDE and RISE move a cone's source, and keep the axis's shadow in place. That parallax tells a
  move of the sample from one of the detector.
- DEPTH is along the beam, NOD is about the columns' direction, and ROLL is about the beam.
"""

import math

import numpy as np

from ..finding import Diagnosis, Finding
from ..geometry import Geometry
from ..geometry.scanner import FARTHEST_SPOT
from ..geometry.table import gantry_of
from .levels import LEAST_ROWS

ACROSS, UP, TURN, SIDE, RISE, DEPTH, NOD, ROLL = TERMS = range(8)
GROUPS = (NOD, ROLL), (DEPTH,), (TURN,), (UP, RISE), (ACROSS, SIDE)  # that stay or go together
NAMES = "across", "up", "turn", "parallax_across", "parallax_up", "depth", "nod", "roll"
WAYS = (
    *("sideways", "along the axis", "about the axis", "in parallax sideways"),
    *("in parallax along the axis", "along the beam", "about the rows", "about the beam"),
)
FITTED = "fitted with the image"
MOST_LINES = 2000
LAGS = 16  # a speed is measured over this part of the views, against their jitter
MOST_SHIFT, MOST_DEGREES = 1 / 4, 3.0  # of the detector; of a turn


def terms_of(geometry: Geometry, of_sample: bool) -> set[int]:
    """The terms of a pose that a scan can show.

    The last three need the general pair, and FBP then a circle.
    """
    terms = {ACROSS, UP, TURN}
    if of_sample and geometry.is_cone and geometry.is_circular and geometry.detector == "flat":
        terms |= {DEPTH, NOD, ROLL}
    return terms if geometry.rows >= LEAST_ROWS else terms & {ACROSS, TURN}


def units_of(geometry: Geometry) -> np.ndarray:
    """The mm, or the degrees of TURN, NOD and ROLL, that one pixel of each term stands for."""
    pitches = np.array([geometry.column_pitch, geometry.row_pitch])
    wide, tall = pitches / geometry.magnification / geometry.field_radius
    distances = np.multiply(geometry.source_to_axis or 1, [wide, tall, wide])
    return np.array([*pitches, math.degrees(wide), *distances, *np.degrees([tall, tall])])


def limits_of(geometry: Geometry) -> np.ndarray:
    """The largest RMS of each term that can be motion.

    An error of the model, such as a wrong flat, is in the held-out readings too. A pose may mimic
    it, but only by going far.
    """
    shifts = MOST_SHIFT * np.array([geometry.columns, geometry.rows])
    far = FARTHEST_SPOT / 2 * geometry.source_to_axis
    rest = [MOST_DEGREES, far, far, far, MOST_DEGREES, MOST_DEGREES]
    return np.append(shifts, rest / units_of(geometry)[TURN:])


def moved(geometry: Geometry, pose: np.ndarray, units: np.ndarray) -> Geometry:
    """The geometry with a pose in those `units` added to its own."""
    across, up, turn, side, rise, depth, nod, roll = pose * units[:, None]
    own, lever = geometry.offsets, geometry.magnification - 1
    shifts = own.along_columns + across - lever * side, own.along_rows + up - lever * rise
    changes = {"angles": geometry.angles + turn, "detector_shifts": np.column_stack(shifts)}
    if pose[[SIDE, RISE]].any():
        spot = np.column_stack([own.radial, own.tangential + side, own.z + rise])
        most = FARTHEST_SPOT * geometry.source_to_axis / 2
        changes["source_offsets"] = spot.clip(-most, most)
    if pose[DEPTH:].any():
        from scipy.spatial.transform import Rotation

        turns = Rotation.from_rotvec(np.column_stack([nod, roll, 0 * nod]), degrees=True)
        gantry = gantry_of(geometry) @ turns.as_matrix()
        gantry[:, :2, 1] += depth[:, None]
        changes["gantry"] = gantry.reshape(-1, 12)
    return geometry.replaced(**changes)


def anchored(track: np.ndarray, term: int, geometry: Geometry, nearly: bool = False) -> np.ndarray:
    """One term of a pose, without the part that only moves, turns or scales the whole object.

    In a cone, no sideways shift of the detector is quite such a move. The readings then decide,
    unless the part that `nearly` is one should go too.
    """
    if term in (UP, TURN, DEPTH):
        return track - track.mean()
    if term != ACROSS or (geometry.is_cone and not nearly):
        return track
    radians = np.radians(geometry.angles)
    waves = np.column_stack([np.cos(radians), np.sin(radians), np.ones(geometry.views)])
    return track - waves[:, :2] @ np.linalg.lstsq(waves, track)[0][:2]


def as_sample(pose: np.ndarray, units: np.ndarray, geometry: Geometry) -> np.ndarray:
    """The pose of a sample which moves about its mean place in a cone, with the parallax of
    that."""
    pose, turns = pose.copy(), np.exp(1j * np.radians(geometry.angles))
    pixels = units[[ACROSS, UP]] / geometry.magnification
    for terms, sizes in (([ACROSS, DEPTH], np.array([pixels[0], units[DEPTH]])), ([NOD, ROLL], 1)):
        if pose[terms].any(axis=1).all():
            along_columns, along_beam = (pose[terms].T * sizes).T
            mean = np.mean((along_columns + 1j * along_beam) * turns) / turns
            pose[terms] -= (np.column_stack([mean.real, mean.imag]) / sizes).T
    shifts = pose[:TURN] - pose[:TURN].mean(axis=1, keepdims=True)
    pose[[SIDE, RISE]] = (pixels / units[[SIDE, RISE]])[:, None] * shifts
    return pose


def at_rest(pose: np.ndarray, geometry: Geometry) -> np.ndarray:
    """The pose with the constants in SIDE and DEPTH at which the sample moves least.

    They would only turn and scale the image, so no reading can tell them. But they also carry the
    sample round with the views. At rest, w = SIDE + i DEPTH has w = i dw/dθ.
    """
    lag, w = max(geometry.views // LAGS, 1), pose[SIDE] + 1j * pose[DEPTH]
    radians = np.unwrap(np.radians(geometry.angles))
    if not (w.real.any() and w.imag.any() and (turns := radians[lag:] - radians[:-lag]).all()):
        return pose
    lacking = 1j * (w[lag:] - w[:-lag]) / turns - (w[lag:] + w[:-lag]) / 2
    pose = pose.copy()
    pose[[SIDE, DEPTH]] += np.median([lacking.real, lacking.imag], axis=1, keepdims=True)
    return pose


def pose_finding(pose: np.ndarray, has_center: bool) -> Finding:
    """The finding of a pose which the geometry has taken, with or without a new centre."""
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
    changed = {
        "detector_shifts": sizes[:TURN].any(),
        "angles": sizes[TURN],
        "source_offsets": sizes[SIDE:DEPTH].any(),
        "center_column": has_center,
    }
    origins = {name: FITTED for name, is_changed in changed.items() if is_changed}
    return Finding(origins, diagnoses=[diagnosis] if parts else [])


def pose_table(pose: np.ndarray) -> list[dict[str, float]]:
    """The pose as a table for the report: a line for each view, or for evenly spaced ones."""
    views = range(0, pose.shape[1], math.ceil(pose.shape[1] / MOST_LINES))
    terms = [term for term in range(len(pose)) if term <= TURN or pose[term].any()]
    return [{"view": k, **{NAMES[t]: round(float(pose[t, k]), 3) for t in terms}} for k in views]
