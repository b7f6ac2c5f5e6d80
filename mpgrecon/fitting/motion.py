"""From a file's record of motion to a geometry's offsets, with the signs that the data show."""

import numpy as np

from ..calibration.signs import sign_across, sign_up
from ..calibration.statistics import mean_frame
from ..errors import InputError
from ..finding import Diagnosis, Finding, unmodelled
from ..geometry import Geometry
from ..geometry.scanner import FARTHEST_SPOT
from ..raw import RawScan
from ..raw.frames import blocks
from ..raw.header import Motion

MOST_VIEWS, MOST_FLATS = 720, 16
ACROSS, ALONG = 0.8, 0.6  # of the limit on the spot's offset; their squares add up to 1
DARKEST = 1e-3  # a transmission; noise would rule the logarithm of anything less


def apply_motion(raw: RawScan, geometry: Geometry, views: np.ndarray) -> tuple[Geometry, Finding]:
    """`geometry` has the whole detector at some of the scan's `views`. This reads a sample."""
    motion, found = raw.header.motion, Finding()
    assert motion is not None
    if motion.of_sample and geometry.unit != "mm":
        message = f"{motion.origin} is not applied, as there is no pixel size"
        return geometry, unmodelled(1, "motion", message, "give --pixel-size")
    pitches = np.array([geometry.column_pitch, geometry.row_pitch])
    ways = (
        np.zeros(len(views)) if way is None else way[views] for way in (motion.across, motion.up)
    )
    shifts = np.stack(list(ways), axis=1) * (geometry.magnification / pitches) ** motion.of_sample
    if not np.isfinite(shifts).all():
        raise InputError(
            f"{motion.origin} has NaN at view {views[np.isfinite(shifts).all(axis=1).argmin()]}",
            "repair it, or leave such views out with --views",
        )
    turns = np.unwrap(geometry.angles, period=360) / 360
    feed = motion.rows_per_turn * (turns - (turns.min() + turns.max()) / 2)
    some = slice(None, None, -(-len(views) // MOST_VIEWS))
    sinogram, profiles = _profiles(raw, views[some])

    def signed(what: str, moves: np.ndarray, sign: int | None, remedy: str) -> np.ndarray:
        nonlocal found
        found += _finding(f"{what} in {motion.origin}", moves, sign, remedy)
        return moves * (1 if sign is None else sign)

    if feed.any():
        feed = signed("the helix's feed", feed, sign_up(profiles, feed[some]), "feed_per_turn")
        rise = -feed * geometry.row_pitch / geometry.magnification
        geometry = geometry.replaced(source_z=geometry.source_z + rise)
    across, up = shifts.T
    if across.any():
        sign = sign_across(sinogram, geometry.angles[some], across[some])
        shifts[:, 0] = signed("the sideways motion", across, sign, "detector_shifts")
    if up.any():
        sign = None if geometry.is_helical else sign_up(profiles, up[some])
        shifts[:, 1] = signed("the vertical motion", up, sign, "detector_shifts")
    if not motion.of_sample or not geometry.is_cone:
        if shifts.any():
            geometry = geometry.replaced(detector_shifts=-shifts * pitches)
        return geometry, found
    # A sample that moves one way is a source and a detector that both move the other way.
    moves = -shifts * pitches / geometry.magnification
    if np.hypot(*moves.T).max() > FARTHEST_SPOT * geometry.source_to_axis * ACROSS:
        message = f"{motion.origin} is too large beside the source's distance, and is not applied"
        return geometry, unmodelled(float(np.ptp(moves)), "mm", message)
    radial, left_out = _radial(motion, geometry, views)
    offsets = np.column_stack([radial, moves])
    return geometry.replaced(source_offsets=offsets, detector_shifts=moves), found + left_out


def _radial(motion: Motion, geometry: Geometry, views: np.ndarray) -> tuple[np.ndarray, Finding]:
    """The spot's offsets that magnify the axis as the sample's moves along the beam do."""
    if motion.downstream is None:
        return np.zeros(len(views)), Finding()
    moves, far, near = (
        motion.downstream[views],
        geometry.source_to_detector,
        geometry.source_to_axis,
    )
    radial = far * moves / (far - near - moves).clip(1e-9 * far)
    if np.abs(radial).max() < FARTHEST_SPOT * near * ALONG:
        return radial, Finding()
    message = f"the sample moves {np.ptp(moves):.3g} mm along the beam, which is not applied"
    return np.zeros(len(views)), unmodelled(float(np.ptp(moves)), "mm", message)


def _finding(what: str, moves: np.ndarray, sign: int | None, key: str) -> Finding:
    size = float(np.ptp(moves))
    done = {
        1: "it is applied with the sign that the readings confirm",
        -1: "it is applied with the sign that the readings show",
        0: "the readings do not show it, so it is not applied",
        None: "it is applied with its usual sign, which the readings can neither confirm nor deny",
    }[sign]
    remedy = f"{key} in a --geometry file overrides it"
    diagnosis = Diagnosis(
        "recorded motion", size, "pixels", f"{what} spans {size:.3g} pixels", done, remedy
    )
    return Finding(warnings=[] if sign else [str(diagnosis)], diagnoses=[diagnosis])


def _profiles(raw: RawScan, views: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rough line integrals, added up along the columns and along the rows of each view."""
    (_, height, width), header = raw.readings.shape, raw.header
    rows, readings = range(height), raw.readings.select(views)
    dark, flat = (
        np.nan_to_num(mean_frame(frames.select(slice(MOST_FLATS)), rows, None))
        if frames
        else np.full((height, width), value or 0.0)
        for frames, value in ((raw.darks, header.dark_value), (raw.flats, header.flat_value))
    )
    if not flat.any():
        flat += np.quantile(np.nan_to_num(readings.select([0]).read(rows)), 0.97)
    flat = np.where(flat > dark, flat - dark, np.nan)
    sinogram, profiles = np.zeros((len(views), width)), np.zeros((len(views), height))
    for some, part in blocks(readings, rows):
        passed = (readings.select(some).read(rows[part]) - dark[part]) / flat[part]
        integrals = np.nan_to_num(-np.log(passed.clip(DARKEST, 1 / DARKEST)))
        sinogram[some] += integrals.sum(axis=1)
        profiles[some, part] = integrals.sum(axis=2)
    return sinogram, profiles
