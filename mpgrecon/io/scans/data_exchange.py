"""Data Exchange files, and the groups that our own scan files add to them."""

from typing import Any

import h5py
import numpy as np

from ...errors import InputError
from ...raw import RawScan
from ...raw.header import LENGTHS
from .. import hdf5
from ..read_options import ReadOptions
from ..units import millimetres_per
from .hdf5_frames import Hdf5Frames, frames_of, named_dataset, per_frame
from .hdf5_reader import Hdf5Reader, take_angles

DETECTOR = "/measurement/instrument/detector"
OBJECTIVES = (
    "/measurement/instrument/objective",
    "/measurement/instrument/detection_system/objective",
)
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
            f"{group.name} in {file.filename} has no dataset `data`; "
            "name the readings with --data-path"
        )
    readings = frames_of(data, options.axes)
    raw = RawScan("Data Exchange", readings)
    if not options.flat_path:
        raw.flats = _calibration_frames(group, "data_white", readings, options)
    if not options.dark_path:
        raw.darks = _calibration_frames(group, "data_dark", readings, options)
    for name, path in (
        ("flat_value", "flat_fields/flat_field_value"),
        ("dark_value", "dark_fields/dark_field_value"),
    ):
        raw.header.offer(
            name,
            hdf5.number(hdf5.child(file, f"/process/acquisition/{path}")) or None,
            f"/process/acquisition/{path}",
        )
    if not (options.theta_path or options.angles):
        _read_angles(raw, file, group)
    read_our_groups(raw, file)
    _read_pixel_size(raw, file)
    bits = hdf5.number(hdf5.child(file, f"{DETECTOR}/bit_depth"))
    if bits and bits in BIT_DEPTHS:
        raw.header.offer("full_scale", 2.0**bits - 1, f"{DETECTOR}/bit_depth")
    for name in ("data_shift_x", "data_shift_y"):
        shifts = hdf5.child(group, name)
        if (
            isinstance(shifts, h5py.Dataset)
            and shifts.dtype.kind in "iuf"
            and shifts.size
            and np.any(shifts[()])
        ):
            raw.header.warnings.append(
                f"{shifts.name} is not applied; align the views first if they need it"
            )
    return raw


def _calibration_frames(
    group: h5py.Group, name: str, like: Hdf5Frames, options: ReadOptions
) -> Hdf5Frames | None:
    data = hdf5.dataset(group, name)
    if data is None or data.size == 0:
        return None
    frames = frames_of(data, options.axes, like)
    # Some writers leave one frame of zeros in place of flats that were never taken.
    if (
        name == "data_white"
        and frames.shape[0] == 1
        and not frames.read(range(like.shape[1])).any()
    ):
        return None
    return frames


def _read_angles(raw: RawScan, file: h5py.File, group: h5py.Group) -> None:
    if (theta := hdf5.dataset(group, "theta")) is not None:
        take_angles(raw, theta)
        return
    plan = "/process/acquisition/rotation"
    start, step, count = (
        hdf5.number(hdf5.child(file, f"{plan}/{name}"))
        for name in ("rotation_start", "rotation_step", "num_angles")
    )
    views = raw.readings.shape[0]
    if start is not None and step and count in (None, views):
        raw.header.offer("angles", start + step * np.arange(views), plan)


def read_our_groups(raw: RawScan, file: h5py.File) -> None:
    """/geometry and /noise. Unlike an instrument's optional fields, junk here is an error."""
    geometry, noise = hdf5.child(file, "geometry"), hdf5.child(file, "noise")
    if isinstance(geometry, h5py.Group):
        unit = hdf5.text(geometry.attrs.get("units")) or "mm"
        scale = 1.0 if unit == "pixel" else millimetres_per(unit)
        if scale is None:
            raise InputError(f"/geometry has the units {unit!r}; give m, mm, um or pixel")
        raw.header.describes_geometry = True
        raw.header.offer("unit", "pixel" if unit == "pixel" else None, "/geometry")
        for name in ("beam", "detector"):
            raw.header.offer(name, hdf5.text(geometry.attrs.get(name)) or None, "/geometry")
        for name in (*LENGTHS, "center_column", "center_row", "roll"):
            raw.header.offer(
                name, _attribute(geometry, name, scale if name in LENGTHS else 1), "/geometry"
            )
        if (heights := hdf5.dataset(geometry, "source_z")) is not None:
            scale = millimetres_per(hdf5.units_of(heights)) or scale
            raw.header.offer(
                "source_z",
                scale * per_frame(heights, raw.readings.shape[0], "give one per view"),
                heights.name,
            )
    if isinstance(noise, h5py.Group):
        for name in ("I0", "sigma", "gain"):
            raw.header.offer(name, _attribute(noise, name), "/noise")
        raw.header.offer("exact_flat_level", _attribute(noise, "flat_level"), "/noise")


def _attribute(group: h5py.Group, name: str, scale: float = 1.0) -> Any:
    found = next(
        (value for key, value in group.attrs.items() if key.strip().lower() == name.lower()), None
    )
    if found is None:
        return None
    value = hdf5.number(found)
    if value is None:
        raise InputError(
            f"{name} in {group.name} is {str(found)[:40]!r}; make it one finite number"
        )
    return value * scale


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
