"""Data Exchange files, with the habits of the APS's writers."""

from typing import Any

import h5py
import numpy as np

from ...errors import InputError
from ...finding import unmodelled
from ...geometry.scanner import MAX_VIEWS
from ...raw import RawScan
from ...raw.header import Motion
from .. import hdf5
from ..read_options import ReadOptions
from ..units import millimetres_per
from .candidates import stacks_in
from .hdf5_frames import Hdf5Frames, frames_of, named_dataset, per_frame
from .hdf5_reader import Hdf5Reader, take_angles
from .our_groups import read_our_groups
from .propagation import offer_distance, offer_energy

ACQUISITION = "/process/acquisition"
DETECTOR = "/measurement/instrument/detector"
OBJECTIVES = (
    "/measurement/instrument/objective",
    "/measurement/instrument/detection_system/objective",
)
ENERGY = "/measurement/instrument/monochromator/energy"
# With their default units. The standard's is the metre, and the motors are the APS's and the ALS's.
DISTANCES = {
    "/measurement/instrument/sample/detector_distance": "m",
    "/measurement/instrument/sample_motor_stack/detector_distance": "mm",
    "/measurement/instrument/detector_motor_stack/setup/z": "mm",
    "/measurement/instrument/camera_motor_stack/setup/camera_distance": "mm",
}
LARGEST_PIXEL = 100.0  # mm; a larger size is in another unit than the standard's
BIT_DEPTHS = range(8, 33)


class DataExchange(Hdf5Reader):
    """The readings in /exchange/data, with their flats, darks and angles beside them."""

    def finds_scan(self, file: h5py.File) -> bool:
        """Whether an exchange group, or the group that --entry names, has a dataset `data`."""
        if self.options.key_path:  # only NXtomo sorts frames by a key
            return False
        if self.options.entry:
            return isinstance(
                hdf5.child(hdf5.child(file, self.options.entry), "data"), h5py.Dataset
            )
        return bool(entries(file))

    def describe(self, file: h5py.File) -> RawScan:
        """The scan in the chosen group."""
        return read(file, self.choose_entry(file, entries(file)), self.options)


def entries(file: h5py.File) -> list[h5py.Group]:
    """The groups that hold a scan."""
    groups = [hdf5.child(file, name) for name in file if name.startswith("exchange")]
    with_data = [group for group in groups if isinstance(group, h5py.Group) and "data" in group]
    # The further groups of a file hold processed versions of /exchange.
    return [group for group in with_data if group.name == "/exchange"] or with_data


def read(file: h5py.File, group: h5py.Group, options: ReadOptions) -> RawScan:
    """The scan in one group, with what the file says of its instrument."""
    data = hdf5.dataset(group, "data")
    if options.data_path:
        data = named_dataset(file, options.data_path, "--data-path")
    if data is None:
        raise InputError(
            f"{group.name} in {file.filename} has no dataset `data`",
            f"name the readings with --data-path{stacks_in(file)}",
        )
    readings = frames_of(data, options.axes)
    raw = RawScan("Data Exchange", readings)
    for name, path in (
        ("flat_value", f"{ACQUISITION}/flat_fields/flat_field_value"),
        ("dark_value", f"{ACQUISITION}/dark_fields/dark_field_value"),
    ):
        raw.header.offer(name, hdf5.number(hdf5.child(file, path)) or None, path)
    if not options.flat_path:
        raw.flats = _calibration_frames(group, "data_white", readings, options, has_stand_in=True)
    if not options.dark_path:
        stated = raw.header.dark_value is not None
        raw.darks = _calibration_frames(group, "data_dark", readings, options, has_stand_in=stated)
    if not (options.theta_path or options.angles):
        _read_angles(raw, file, group)
    read_our_groups(raw, file)
    _read_pixel_size(raw, file)
    _read_propagation(raw, file)
    bits = hdf5.number(hdf5.child(file, f"{DETECTOR}/bit_depth"))
    if bits and bits in BIT_DEPTHS:
        raw.header.offer("full_scale", 2.0**bits - 1, f"{DETECTOR}/bit_depth")
    if not options.flat_path:
        _read_doses(raw, file)
    _read_motion(raw, file, group)
    return raw


def _calibration_frames(
    group: h5py.Group, name: str, like: Hdf5Frames, options: ReadOptions, has_stand_in: bool
) -> Hdf5Frames | None:
    data = hdf5.dataset(group, name)
    if data is None or data.size == 0:
        return None
    frames = frames_of(data, options.axes, like)
    # Some writers leave one frame of zeros in place of flats or darks that were never taken.
    if has_stand_in and frames.shape[0] == 1 and not frames.read(range(like.shape[1])).any():
        return None
    return frames


def _read_angles(raw: RawScan, file: h5py.File, group: h5py.Group) -> None:
    if (theta := hdf5.dataset(group, "theta")) is not None:
        take_angles(raw, theta)
        return
    plan, views = f"{ACQUISITION}/rotation", raw.readings.shape[0]

    def field(*names: str) -> float | None:
        found = (hdf5.number(hdf5.child(file, f"{plan}/{name}")) for name in names)
        return next((value for value in found if value is not None), None)

    start, step = field("rotation_start", "start"), field("rotation_step", "step")
    if start is not None and step and field("num_angles") in (None, views):
        raw.header.offer("angles", start + step * np.arange(views), plan)


def _read_doses(raw: RawScan, file: h5py.File) -> None:
    """tomoscan may expose its flats for another time."""
    mode = hdf5.text(hdf5.child(file, f"{ACQUISITION}/flat_fields/different_flat_exposure"))
    path = f"{ACQUISITION}/flat_fields/flat_exposure_time"
    flats, views = (hdf5.number(hdf5.child(file, at)) for at in (path, f"{DETECTOR}/exposure_time"))
    if flats and views and mode != "same":
        raw.header.offer("view_doses", np.full(raw.readings.shape[0], views), path)
        raw.header.offer("flat_doses", np.array([flats]), path)


def _read_motion(raw: RawScan, file: h5py.File, group: h5py.Group) -> None:
    shifts, names = {}, []
    for name, way in (("data_shift_x", "across"), ("data_shift_y", "up")):
        data = hdf5.child(group, name)
        if not isinstance(data, h5py.Dataset) or data.dtype.kind not in "iuf" or not data.size:
            continue
        if data.size > MAX_VIEWS or np.any(data[()]):
            shifts[way] = _shifts_in_pixels(raw, data, way)
            names.append(data.name)
    feed = 0.0
    if hdf5.text(hdf5.child(file, f"{ACQUISITION}/scan_type")) == "helical":
        names.append(f"{ACQUISITION}/pixels_y_per_360_deg")
        if (stated := hdf5.number(hdf5.child(file, names[-1]))) is None:
            message = f"this is a helical scan with no {names[-1]}"
            raw.header.found += unmodelled(1, "feed", message, "give feed_per_turn with --geometry")
        feed = stated or 0.0
    if shifts or feed:
        across, up = shifts.get("across"), shifts.get("up")
        raw.header.motion = Motion(" and ".join(names), across, up, rows_per_turn=feed)


def _shifts_in_pixels(raw: RawScan, data: h5py.Dataset, way: str) -> np.ndarray:
    remedy = "store one in pixels for each view, or remove the dataset from a copy of the file"
    shifts, units = per_frame(data, raw.readings.shape[0], remedy), hdf5.units_of(data)
    if not units or units.startswith(("pix", "px")):
        return shifts
    pitch = raw.header.column_pitch if way == "across" else raw.header.row_pitch
    if not (pitch and (scale := millimetres_per(units))):
        raise InputError(f"{data.name} is in {units!r}, which gives no pixels", remedy)
    return shifts * scale / pitch


def _read_propagation(raw: RawScan, file: h5py.File) -> None:
    offer_energy(raw.header, [hdf5.child(file, ENERGY)])
    offer_distance(raw.header, ((hdf5.child(file, path), unit) for path, unit in DISTANCES.items()))


def _read_pixel_size(raw: RawScan, file: h5py.File) -> None:
    def field(path: str) -> Any:
        return hdf5.child(file, path)

    lens = next(
        filter(None, (hdf5.number(field(f"{path}/magnification")) for path in OBJECTIVES)), 1.0
    )
    for name, axis in (("column_pitch", "x"), ("row_pitch", "y")):
        binning = hdf5.number(field(f"{DETECTOR}/binning_{axis}")) or 1.0
        # The standard's names default to metres. The APS's own names need their units.
        candidates = [
            (f"{DETECTOR}/actual_pixel_size_{axis}", "m", 1.0),
            *((f"{path}/resolution", "", 1.0) for path in (*OBJECTIVES, DETECTOR)),
            (f"{DETECTOR}/pixel_size_{axis}", "m", binning / lens),
            (f"{DETECTOR}/pixel_size", "", binning / lens),
        ]
        for path, unit, factor in candidates:
            size = hdf5.length(field(path), unit)
            if size and size * factor > 0 and size < LARGEST_PIXEL:
                raw.header.offer(name, size * factor, path)
            elif hdf5.number(field(path)) and getattr(raw.header, name) is None and axis == "x":
                raw.header.warnings.append(
                    f"{path} is no pixel size in a known unit; give --pixel-size in mm"
                )
