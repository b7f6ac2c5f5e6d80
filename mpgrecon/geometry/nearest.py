"""From a table of vectors to the orbit that it is, or else to the nearest one and the rest."""

from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np

from ..errors import InputError
from .scanner import MOST_ROLL, Scanner
from .table import Table, Turn, dot, frames_of, gantry_of, length, table_of, unit

SAME = 0.01  # pixels; a table in a text file is rounded by less
NEAR_CIRCLE = np.radians(MOST_ROLL)


def fields_of(table: Table, detector: str) -> dict[str, Any]:
    """The fields of the simplest `Geometry` that has a table's rays."""
    shared = {
        "rows": table.rows,
        "columns": table.columns,
        "beam": "cone" if table.is_cone else "parallel",
        "detector": detector,
        "column_pitch": float(np.median(length(table.across))),
        "row_pitch": float(np.median(length(table.up))),
    }
    pitches = np.array([shared["column_pitch"], shared["row_pitch"]])
    for tilt in (0.0, -float(np.degrees(np.arcsin(table.normal[:, 2].mean().clip(-1, 1))))):
        with suppress(InputError):
            orbit = shared | _orbit(table, pitches, tilt)
            if stray_of(table, Scanner._of(orbit)) < SAME:
                return orbit
    return shared | _with_gantry(table, pitches)


def stray_of(table: Table, orbit: Scanner) -> float:
    """By how many pixels at most a table and an orbit differ on the shadows of the field."""
    width, height = np.array([orbit.columns * orbit.column_pitch, orbit.rows * orbit.row_pitch])
    half = np.array([width / 2**0.5, width / 2**0.5, height]) / 2 / orbit.magnification
    half = half.clip(max=orbit.source_to_axis / 3) if orbit.is_cone else half
    corners = np.array(list(product((-1, 1), repeat=3))) * half
    points = corners + orbit.source_z[:, None, None] * (0, 0, 1)
    own, other = (np.array(each.shadows(points)[:2]) for each in (table, table_of(orbit)))
    return float(np.abs(own - other).max())


def follows_circle(scanner: Scanner) -> bool:
    """Whether the source keeps near one circle about the axis, and the rows near its tangent."""
    if scanner.gantry is None:
        return True
    source, _, across, _ = gantry_of(scanner).swapaxes(0, 1)
    source = source if scanner.is_cone else unit(source)
    usual = source.mean(axis=0)
    wobble = length(source - usual).max() / max(abs(usual[1]), 1e-30)
    span = np.radians(np.ptp(np.unwrap(scanner.angles, period=360)))
    return bool(
        wobble < min(NEAR_CIRCLE, span / 4) and unit(across)[:, 0].min() > np.cos(NEAR_CIRCLE)
    )


def turn_of(scanner: Scanner) -> Turn:
    """The turn of the frames which brings the columns nearest to an orbit's, and then the rows."""
    source, origin, across, up = gantry_of(scanner).mean(axis=0)
    if transposed := bool(abs(up[0]) > abs(across[0])):
        across, up = up, across
    outward = source - origin if scanner.is_cone else -source
    facing = np.cross(up, across * np.sign(across[0])) @ outward
    return Turn(transposed, bool(facing < 0), bool(across[0] < 0))


def _orbit(table: Table, pitches: np.ndarray, tilt: float) -> dict[str, Any]:
    """The fields of the nearest orbit, with all that the views do not share as offsets.

    The detector gives the angles.
    """
    angles = _angles(table.normal)
    frames = frames_of(angles, tilt)
    source, centre, across, _ = _in_frames(table, frames)
    rise, height = frames[0, :, 2], table.rows * pitches[1]
    lifts = (source if table.is_cone else centre)[:, 2]
    zoom = 1 - centre[:, 1].mean() / max(source[:, 1].mean(), 1e-30) if table.is_cone else 1.0
    # Both must climb, by half of the detector's height. A steady climb has the variance span² / 12.
    is_helical = np.mean((lifts - lifts.mean()) * centre[:, 2]) * 12 > (height / zoom / 2) ** 2
    heights = (lifts if is_helical else np.full_like(lifts, lifts.mean())) / rise[2]
    source, centre = source - heights[:, None] * rise, centre - heights[:, None] * rise
    roll = float(np.arctan2(across[:, 2], across[:, 0]).mean())
    roll *= abs(roll) * max(table.rows, table.columns) > SAME / 2
    place = complex(*centre[:, ::2].mean(axis=0)) * np.exp(-1j * roll)
    found = {
        "angles": angles,
        "tilt": tilt,
        "roll": np.degrees(roll),
        "source_z": heights,
        "center_column": (table.columns - 1) / 2 - place.real / pitches[0],
        "center_row": (table.rows - 1) / 2 - place.imag / pitches[1],
        "detector_shifts": _beyond_rounding(centre[:, ::2] - centre[:, ::2].mean(axis=0), pitches),
    }
    if not table.is_cone:
        return found
    distance = float(source[:, 1].mean())
    return found | {
        "source_to_axis": distance,
        "source_to_detector": distance - min(float(centre[:, 1].mean()), 0.0),
        "source_offsets": _beyond_rounding(
            source[:, [1, 0, 2]] - (distance, 0, 0), pitches.min() / max(zoom, 1)
        ),
    }


def _with_gantry(table: Table, pitches: np.ndarray) -> dict[str, Any]:
    """The nearest orbit takes its angles from the source, and its centres from the axis."""
    middle = np.array([table.rows - 1, table.columns - 1]) / 2
    targets = _heights(table, pitches[1])[:, None] * (0, 0, 1.0)
    if table.is_cone:  # its plane is that of the orbit, if the detector reaches there
        level = targets + (table.source - targets).mean(axis=0) * (0, 0, 1)
        rows = table.shadows(level[:, None])[0]
        is_beside = length(table.source - level) > length(table.source - targets) / 2
        if is_beside.all() and (np.abs(rows - middle[0]) <= table.rows / 2).all():
            targets = level
    row, column, zoom = (float(np.median(each)) for each in table.shadows(targets[:, None]))
    if zoom <= 0:
        raise InputError(
            "the vectors put the z axis behind the source",
            "give the source first, and x, y and z from a point within the object",
        )
    outward = table.source - targets if table.is_cone else -unit(table.source)
    if table.rows == 1 and table.is_cone and np.abs(unit(outward)[:, 2]).max() > NEAR_CIRCLE:
        raise InputError(
            "one row is solved in 2-D, and these rays leave the plane of x and y",
            "give the vectors in that plane, or use more rows",
        )
    row, column = np.clip([row, column], 0, 2 * middle)
    origin = table.rays(row, column)[0][:, 0] - targets
    source = outward if table.is_cone else -outward
    angles, distance = _angles(outward), float(np.median(length(outward)))
    vectors = np.stack([source, origin, table.across / pitches[0], table.up / pitches[1]], axis=1)
    found = {
        "angles": angles,
        "source_z": targets[:, 2],
        "center_column": column,
        "center_row": row,
        "gantry": (vectors @ frames_of(angles).swapaxes(1, 2)).reshape(-1, 12),
    }
    distances = {"source_to_axis": distance, "source_to_detector": distance * max(zoom, 1)}
    return found | (distances if table.is_cone else {})


def _heights(table: Table, row_pitch: float) -> np.ndarray:
    """The z at which each view looks: one for all, unless they climb along the axis."""
    places, ways = (
        each[:, 0] for each in table.rays((table.rows - 1) / 2, (table.columns - 1) / 2)
    )
    sideways = np.eye(3) - ways[:, :, None] * ways[:, None]
    rhs = (sideways @ places[:, :, None]).sum(axis=0)
    focus = np.linalg.lstsq(sideways.sum(axis=0), rhs, rcond=1e-4)[0][:, 0]
    nearest = places + dot(focus - places, ways)[:, None] * ways
    zoom = np.median(np.abs(table.shadows(nearest[:, None])[2]))
    climbs = np.ptp(nearest[:, 2]) * zoom > table.rows * row_pitch / 2
    # The central rays meet on a detector that stands still, and the object is not there.
    is_on_detector = table.is_cone and abs(zoom - 1) < SAME
    return nearest[:, 2] if climbs else np.full(len(places), 0 if is_on_detector else focus[2])


def _angles(outward: np.ndarray) -> np.ndarray:
    return np.unwrap(
        np.degrees(np.arctan2(-outward[:, 0], outward[:, 1])).round(9) % 360, period=360
    )


def _in_frames(table: Table, frames: np.ndarray) -> np.ndarray:
    return (table.vectors.reshape(-1, 4, 3) @ frames.swapaxes(1, 2)).swapaxes(0, 1)


def _beyond_rounding(offsets: np.ndarray, pixel: Any) -> np.ndarray:
    return offsets * (np.abs(offsets).max(axis=0) > SAME / 4 * pixel)
