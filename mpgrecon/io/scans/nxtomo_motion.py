"""How an NXtomo file's detector is mounted, and how its sample moves."""

from dataclasses import replace
from typing import Any, NamedTuple

import h5py
import numpy as np

from ...errors import InputError
from ...geometry.scanner import MOST_ROLL
from ...raw import Frames, RawScan
from ...raw.derived import Turned
from ...raw.header import Motion
from .. import hdf5
from ..read_options import ReadOptions
from ..units import millimetres_per

ENCODER_NOISE = 0.01  # mm, for a scan with no pixel size to judge by
LEAST_SHIFT = 0.25  # pixels from end to end; less is the noise of an encoder
STEADY = 0.1  # of its travel: a feed keeps this near to a straight line
LEAST_TILT, LEAST_ROLL = 0.5, 0.01  # degrees


class Mounting(NamedTuple):
    """The stored rows and columns are reversed as `flips` say, and then swapped if `transposed`.

    `roll` is the turn that is left, in degrees.
    """

    flips: tuple[bool, bool]
    transposed: bool = False
    roll: float = 0.0
    warnings: tuple[str, ...] = ()


def _axes(entry: h5py.Group) -> str:
    """The file's names for across the beam, up and downstream. The ESRF changed them in 2.0."""
    system = hdf5.text(entry.attrs.get("NeXus_Coordinate_System"))
    version = hdf5.number(entry.attrs.get("version"))
    return "xyz" if ("mcstas" in system if system else version is None or version >= 2) else "yzx"


def mounting(entry: h5py.Group, detector: Any) -> Mounting:
    """How the detector is mounted, from the rotations in `transformations`, or else from the older
    x_flipped and y_flipped."""
    group = hdf5.child(detector, "transformations")
    order = ["xyz".index(axis) for axis in _axes(entry)]
    turn = _rotation(group)[np.ix_(order, order)] if isinstance(group, h5py.Group) else np.eye(3)
    if np.allclose(turn, np.eye(3)):
        rows, columns = (_is_true(hdf5.child(detector, f"{axis}_flipped")) for axis in "yx")
        return Mounting((rows, columns))
    tilt, plane = np.degrees(np.arccos(min(abs(turn[2, 2]), 1))), turn[:2, :2]
    swapped = bool(abs(plane[1, 0]) > abs(plane[0, 0]))
    nearest = np.sign(plane) * (1 - np.eye(2) if swapped else np.eye(2))
    rest = plane @ nearest.T
    roll = float(np.degrees(np.arctan2(rest[1, 0] - rest[0, 1], np.trace(rest))))
    if max(abs(roll), tilt) > MOST_ROLL:
        raise InputError(
            f"{group.name} turns the detector {max(abs(roll), tilt):.3g} degrees from upright, "
            f"and the limit is {MOST_ROLL:g}",
            "correct that group, or resample the frames",
        )
    warning = f"{group.name} tilts the detector by {tilt:.2g} degrees, which is not modelled"
    columns, rows = (nearest.sum(axis=0) < 0).tolist()
    roll = roll if abs(roll) > LEAST_ROLL else 0.0
    return Mounting((rows, columns), swapped, roll, (warning,) if tilt > LEAST_TILT else ())


def _is_true(field: Any) -> bool:
    return hdf5.text(field) == "true" or bool(hdf5.number(field))


def _rotation(group: h5py.Group) -> np.ndarray:
    """The product of the group's rotations, each acting before the one that it depends on."""
    from scipy.spatial.transform import Rotation

    fields = {name.lower(): hdf5.child(group, name) for name in group}
    fields = {name: field for name, field in fields.items() if isinstance(field, h5py.Dataset)}

    def depth(name: str, left: int = len(fields)) -> int:
        parent = hdf5.text(fields[name].attrs.get("depends_on")).rpartition("/")[2]
        return 1 + depth(parent, left - 1) if parent in fields and left else 0

    total = np.eye(3)
    for name in sorted(fields, key=depth):
        field, units = fields[name], hdf5.units_of(fields[name])
        kind, angle = hdf5.text(field.attrs.get("transformation_type")), hdf5.number(field)
        named = name in ("rx", "ry", "rz")
        if not angle or not (kind == "rotation" or (not kind and named)):
            continue
        vector = np.ravel(field.attrs.get("vector", [name == f"r{axis}" for axis in "xyz"]))
        if vector.dtype.kind not in "biuf" or vector.size != 3 or not np.linalg.norm(vector) > 0:
            raise InputError(f"{field.name} turns the detector about no axis", "give it a vector")
        axis = vector / np.linalg.norm(vector)
        total = total @ Rotation.from_rotvec(angle * axis, not units.startswith("rad")).as_matrix()
    return total


def transposed(raw: RawScan) -> RawScan:
    """The scan with its rows and columns swapped."""
    header = raw.header
    header.column_pitch, header.row_pitch = header.row_pitch, header.column_pitch
    header.mask = None if header.mask is None else header.mask.T
    if isinstance(header.background, Frames):
        header.background = Turned(header.background, transposed=True)
    flats, darks = (each and Turned(each, transposed=True) for each in (raw.flats, raw.darks))
    return replace(raw, readings=Turned(raw.readings, transposed=True), flats=flats, darks=darks)


def per_frame_if_any(field: Any, frames: int) -> np.ndarray | None:
    """An optional field's number for each frame, or None if it has no such numbers."""
    if isinstance(field, h5py.Dataset) and field.dtype.kind in "iuf" and field.size == frames:
        return np.ravel(field[()]).astype(float)
    return None


def read_translations(
    raw: RawScan, entry: h5py.Group, views: np.ndarray, options: ReadOptions
) -> None:
    """A steady rise makes a helix. Any other motion moves each view's rays."""
    header, moves, names = raw.header, {}, []
    pitch = options.pixel_size or header.column_pitch
    if pitch and header.source_to_axis and header.source_to_detector:
        pitch *= header.source_to_axis / header.source_to_detector
    for way, axis in zip(("across", "up", "downstream"), _axes(entry), strict=True):
        data = hdf5.child(entry, f"sample/{axis}_translation")
        if (positions := per_frame_if_any(data, views.size)) is None:
            continue
        positions = positions[views] * (millimetres_per(hdf5.units_of(data) or "mm") or np.nan)
        travel = np.ptp(positions)
        if not travel > (LEAST_SHIFT * pitch if pitch else ENCODER_NOISE):
            continue
        line = np.linspace(positions[0], positions[-1], len(positions))
        is_feed = travel > (pitch or 0) and np.abs(positions - line).max() < STEADY * travel
        if way != "up" or not is_feed:
            moves[way] = positions - np.median(positions)
            names.append(data.name)
        elif options.geometry:
            header.warnings.append(f"{data.name} moves by {travel:.3g} mm, which is not applied")
        elif options.up is None or pitch is None:
            raise InputError(
                f"{data.name} makes this a helical scan, but the file does not say which way is up "
                "on the detector",
                "give --up first-row or --up last-row" + ("" if pitch else ", and --pixel-size"),
            )
        else:
            # A sample that rises is a source that falls, and our z rises with the rows.
            heights = positions if options.up == "first-row" else -positions
            header.offer("source_z", heights, data.name)
    if moves:
        across, up, downstream = map(moves.get, ("across", "up", "downstream"))
        header.motion = Motion(" and ".join(names), across, up, downstream, of_sample=True)
