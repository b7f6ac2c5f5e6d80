"""NeXus NXtomo files, with the habits of the ESRF's and Diamond's writers."""

import math
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from ...errors import InputError
from ...raw import RawScan
from .. import hdf5
from ..read_options import ReadOptions
from ..units import millimetres_per
from .hdf5_frames import Hdf5Frames, named_dataset, parse_axes, per_frame
from .hdf5_reader import Hdf5Reader, take_angles

PROJECTION, FLAT, DARK = 0, 1, 2
KNOWN_KEYS = (-1, 0, 1, 2, 3, 4)  # the others mark alignment, invalid and background frames
PARALLEL_WITHIN = math.radians(0.25)  # half a fan this narrow moves no ray by a pixel
ENCODER_NOISE = 0.01  # mm, for a scan with no pixel size to judge by
FAULT_BITS = 0xFFFF  # of a pixel_mask; the higher ones only tag a pixel


class NxTomo(Hdf5Reader):
    """One stack of frames, which an image_key sorts into projections, flats and darks."""

    def finds_scan(self, file: h5py.File) -> bool:
        """Whether the file has an NXtomo entry, or the options name a key or an entry."""
        options = self.options
        if options.key_path:
            return True
        if options.entry:
            return isinstance(hdf5.child(file, options.entry), h5py.Group)
        found = entries(file)
        return len(found) == 1 or (len(found) > 1 and not options.data_path)

    def describe(self, file: h5py.File) -> RawScan:
        """The scan in the chosen entry."""
        return read(file, self.choose_entry(file, entries(file)), self.options)


def entries(file: h5py.File) -> list[h5py.Group]:
    """The entries and subentries that call themselves NXtomo or, failing that, look like it."""
    tops = hdf5.subgroups(file)
    groups = [*tops, *(group for top in tops for group in hdf5.subgroups(top))]
    declared = [
        group
        for group in groups
        if "nxtomo"
        in (hdf5.text(hdf5.child(group, "definition")), hdf5.text(group.attrs.get("definition")))
    ]
    found = declared or [
        group for group in groups if hdf5.child(group, "instrument/detector/image_key") is not None
    ]
    return list(dict.fromkeys(found))  # links to one entry count once


def read(file: h5py.File, entry: h5py.Group, options: ReadOptions) -> RawScan:
    """The scan in one entry, with its distances, its feed and its detector's faults."""

    def find(spec: str | None, option: str, *paths: str) -> Any:
        if spec:
            return named_dataset(file, spec, option)
        return next(
            (found for path in paths if (found := hdf5.dataset(entry, path)) is not None), None
        )

    data = find(options.data_path, "--data-path", "instrument/detector/data", "data/data")
    if data is None:
        raise InputError(
            f"{entry.name} has no instrument/detector/data; name the frames with --data-path"
        )
    detector = hdf5.child(entry, "instrument/detector")
    frames = Hdf5Frames.of(data, parse_axes(options.axes or "theta:y:x", data.name))
    rows, columns = (_is_true(hdf5.child(detector, name)) for name in ("y_flipped", "x_flipped"))
    frames = replace(frames, flips=(rows, columns))
    count = frames.shape[0]

    names = (
        "instrument/detector/image_key_control",
        "instrument/detector/image_key",
        "data/image_key",
    )
    key_data = find(options.key_path, "--key-path", *names)
    if key_data is None:
        raise InputError(
            f"{entry.name} has no image_key to tell flats and darks from projections; "
            "name it with --key-path"
        )
    keys = per_frame(key_data, count, "name the right dataset with --key-path")
    if not np.isin(keys, KNOWN_KEYS).all() or not (keys == PROJECTION).any():
        raise InputError(
            f"{key_data.name} holds {np.unique(keys)[:6].tolist()}, not 0 for projections, 1 for "
            "flats and 2 for darks; name the right dataset with --key-path"
        )
    views = keys == PROJECTION
    raw = RawScan("NXtomo", frames.select(views))
    raw.flats, raw.darks = (
        frames.select(keys == key) if key in keys else None for key in (FLAT, DARK)
    )
    raw.header.flats_are_interleaved = True
    if not (options.theta_path or options.angles):
        theta = find(None, "", "sample/rotation_angle", "data/rotation_angle")
        if theta is not None:
            take_angles(raw, theta)

    _read_distances(raw, entry)
    _read_feed(raw, entry, views, options)
    _read_detector(raw, detector, frames)
    return raw


def _is_true(field: Any) -> bool:
    return hdf5.text(field) == "true" or bool(hdf5.number(field))


def _read_distances(raw: RawScan, entry: h5py.Group) -> None:
    def size(path: str, unit: str = "") -> float | None:
        value = hdf5.length(hdf5.child(entry, path), unit)
        return abs(value) if value else None

    source = size("instrument/source/distance", "mm")
    behind = size("instrument/detector/distance", "mm")
    pixel = size("instrument/detector/x_pixel_size")
    cone = bool(
        source
        and behind
        and pixel
        and pixel * raw.readings.shape[2] / 2 / (source + behind) > PARALLEL_WITHIN
    )
    magnification = (source + behind) / source if source and behind else 1.0
    if cone and source and behind:
        origin = f"{entry.name}/instrument: source and detector distance"
        for name, value in (
            ("beam", "cone"),
            ("source_to_axis", source),
            ("source_to_detector", source + behind),
        ):
            raw.header.offer(name, value, origin)
    for name, axis in (("column_pitch", "x"), ("row_pitch", "y")):
        at_sample = f"sample/{axis}_pixel_size"
        at_detector = f"instrument/detector/{axis}_pixel_size"
        raw.header.offer(name, None if cone else size(at_sample), f"{entry.name}/{at_sample}")
        pitch = size(at_detector)
        raw.header.offer(
            name, pitch and pitch / (1 if cone else magnification), f"{entry.name}/{at_detector}"
        )
    if raw.header.column_pitch is None and hdf5.number(
        hdf5.child(entry, "instrument/detector/x_pixel_size")
    ):
        raw.header.warnings.append(
            "x_pixel_size has no known unit, so lengths are in pixels; give --pixel-size in mm"
        )


def _read_feed(raw: RawScan, entry: h5py.Group, views: np.ndarray, options: ReadOptions) -> None:
    """A sample that moves along the axis makes a helix; other motion is only reported."""
    system = hdf5.text(entry.attrs.get("NeXus_Coordinate_System"))
    version = hdf5.number(entry.attrs.get("version"))
    y_is_up = "mcstas" in system if system else version is None or version >= 2
    pitch = raw.header.column_pitch or options.pixel_size
    for axis in "xyz":
        data = hdf5.child(entry, f"sample/{axis}_translation")
        if (
            not isinstance(data, h5py.Dataset)
            or data.dtype.kind not in "iuf"
            or data.size != views.size
        ):
            continue
        positions = np.ravel(data[()])[views] * (
            millimetres_per(hdf5.units_of(data) or "mm") or np.nan
        )
        # Less than a pixel is the noise of an encoder.
        if not np.ptp(positions) > (pitch or ENCODER_NOISE):
            continue
        if axis != ("y" if y_is_up else "z") or options.geometry:
            raw.header.warnings.append(
                f"{data.name} moves by {np.ptp(positions):.3g} mm, which is not applied"
            )
        elif options.up is None or pitch is None:
            raise InputError(
                f"{data.name} makes this a helical scan, but the file does not say which way is up "
                "on the detector; give --up first-row or --up last-row"
                + ("" if pitch else ", and --pixel-size")
            )
        else:
            # A sample that rises is a source that falls, and our z rises with the rows.
            raw.header.offer(
                "source_z", positions if options.up == "first-row" else -positions, data.name
            )


def _read_detector(raw: RawScan, detector: Any, frames: Hdf5Frames) -> None:
    limit = hdf5.number(hdf5.child(detector, "saturation_value"))
    raw.header.offer(
        "saturation", limit if limit and limit > 0 else None, "the detector's saturation_value"
    )
    mask = hdf5.child(detector, "pixel_mask")
    if (
        isinstance(mask, h5py.Dataset)
        and mask.dtype.kind in "biu"
        and mask.shape == frames.shape[1:]
    ):
        flipped = np.flip(mask[()], tuple(np.flatnonzero(frames.flips)))
        raw.header.offer("mask", flipped.astype(np.int64) & FAULT_BITS != 0, mask.name)
    for name in (turns := hdf5.child(detector, "transformations")) or []:
        if abs(hdf5.number(hdf5.child(turns, name)) or 0) == 180:
            raw.header.warnings.append(
                f"{turns.name}/{name} turns the detector over and is not applied, "
                "so the volume is mirrored"
            )
