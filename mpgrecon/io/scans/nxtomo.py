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
from .candidates import lists_in, only_angles, stacks_in
from .hdf5_frames import Hdf5Frames, named_dataset, parse_axes, per_frame
from .hdf5_reader import Hdf5Reader, take_angles
from .nxtomo_motion import mounting, per_frame_if_any, read_translations, transposed
from .propagation import offer_distance, offer_energy

PROJECTION, FLAT, DARK = 0, 1, 2
KNOWN_KEYS = (-1, 0, 1, 2, 3, 4)  # the others mark alignment, invalid and background frames
PARALLEL_WITHIN = math.radians(0.25)  # half a fan this narrow moves no ray by a pixel
ENERGIES = (
    "instrument/beam/incident_energy",
    "beam/incident_energy",
    "instrument/monochromator/energy",
)
FAULT_BITS = 0xFFFF  # of a pixel_mask; the higher ones only tag a pixel


class NxTomo(Hdf5Reader):
    """One stack of frames, which an image_key sorts into projections, flats and darks."""

    _transposed = False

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
        entry = self.choose_entry(file, entries(file))
        self._transposed = mounting(entry, detector_of(entry)).transposed
        return read(file, entry, self.options)

    def read(self) -> RawScan:
        """The scan, upright even if the detector was mounted on its side."""
        raw = super().read()
        return transposed(raw) if self._transposed else raw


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
        group for group in groups if hdf5.child(detector_of(group), "image_key") is not None
    ]
    return list(dict.fromkeys(found))  # links to one entry count once


def detector_of(entry: h5py.Group) -> Any:
    """The group called `detector`, unless only another in the instrument has an image_key."""
    instrument = hdf5.child(entry, "instrument")
    usual = hdf5.child(instrument, "detector")
    others = hdf5.subgroups(instrument) if isinstance(instrument, h5py.Group) else []
    keyed = (group for group in (usual, *others) if hdf5.child(group, "image_key") is not None)
    return next(keyed, usual)


def read(file: h5py.File, entry: h5py.Group, options: ReadOptions) -> RawScan:
    """The scan in one entry, with its distances, its feed and its detector's faults."""

    def find(spec: str | None, option: str, *paths: str) -> Any:
        if spec:
            return named_dataset(file, spec, option)
        return next(
            (found for path in paths if (found := hdf5.dataset(entry, path)) is not None), None
        )

    detector = detector_of(entry)
    instrument = hdf5.child(entry, "instrument")
    own = next(
        (
            name
            for name in (instrument if detector else [])
            if hdf5.child(instrument, name) == detector
        ),
        "detector",
    )
    data = find(options.data_path, "--data-path", f"instrument/{own}/data", "data/data")
    if data is None:
        raise InputError(
            f"{entry.name} has no instrument/{own}/data",
            f"name the frames with --data-path{stacks_in(file)}",
        )
    frames = Hdf5Frames.of(data, parse_axes(options.axes or "theta:y:x", data.name))
    mounted = mounting(entry, detector)
    frames = replace(frames, flips=mounted.flips)
    count = frames.shape[0]

    names = (
        f"instrument/{own}/image_key_control",
        f"instrument/{own}/image_key",
        "data/image_key",
    )
    key_data = find(options.key_path, "--key-path", *names)
    if key_data is None:
        raise InputError(
            f"{entry.name} has no image_key to tell flats and darks from projections",
            f"name it with --key-path{lists_in(file, count)}",
        )
    keys = per_frame(key_data, count, "name the right dataset with --key-path")
    if not np.isin(keys, KNOWN_KEYS).all() or not (keys == PROJECTION).any():
        raise InputError(
            f"{key_data.name} holds {np.unique(keys)[:6].tolist()}, not 0 for projections, 1 for "
            "flats and 2 for darks",
            "name the right dataset with --key-path",
        )
    views = keys == PROJECTION
    raw = RawScan("NXtomo", frames.select(views))
    raw.flats, raw.darks = (
        frames.select(keys == key) if key in keys else None for key in (FLAT, DARK)
    )
    raw.header.flats_are_interleaved = True
    if not (options.theta_path or options.angles):
        theta = find(None, "", "sample/rotation_angle", "data/rotation_angle")
        theta = only_angles(entry, count) if theta is None and not options.geometry else theta
        if theta is not None:
            take_angles(raw, theta)

    raw.header.warnings += mounted.warnings
    if mounted.roll:
        raw.header.offer("roll", mounted.roll, f"{detector.name}/transformations")
        raw.header.doubted = frozenset({"roll"})
    _read_distances(raw, entry, f"instrument/{own}")
    read_translations(raw, entry, views, options)
    _read_doses(raw, entry, detector, keys)
    _read_detector(raw, detector, frames)
    return raw


def _read_distances(raw: RawScan, entry: h5py.Group, detector: str) -> None:
    def size(path: str, unit: str = "") -> float | None:
        value = hdf5.length(hdf5.child(entry, path), unit)
        return abs(value) if value else None

    source = size("instrument/source/distance", "mm")
    behind = size(f"{detector}/distance", "mm")
    magnification = (source + behind) / source if source and behind else 1.0
    pixel = (size("sample/x_pixel_size") or 0) * magnification or size(f"{detector}/x_pixel_size")
    cone = bool(
        source
        and behind
        and pixel
        and pixel * raw.readings.shape[2] / 2 / (source + behind) > PARALLEL_WITHIN
    )
    if cone and source and behind:
        origin = f"{entry.name}/instrument: source and detector distance"
        for name, value in (
            ("beam", "cone"),
            ("source_to_axis", source),
            ("source_to_detector", source + behind),
        ):
            raw.header.offer(name, value, origin)
    else:  # the fringes are those of a parallel beam at this distance, with the sample's pixels
        offer_distance(raw.header, [(hdf5.child(entry, "sample/propagation_distance"), "mm")])
        behind_sample = hdf5.child(entry, f"{detector}/distance"), "mm"
        offer_distance(raw.header, [behind_sample], 1 / magnification)
    offer_energy(raw.header, (hdf5.child(entry, path) for path in ENERGIES))
    for name, axis in (("column_pitch", "x"), ("row_pitch", "y")):
        at_sample = f"sample/{axis}_pixel_size"
        at_detector = f"{detector}/{axis}_pixel_size"
        # The detector's own pixel may be the camera's, behind a lens that the file leaves out.
        pitch = size(at_sample) or size("sample/x_pixel_size")
        raw.header.offer(
            name, pitch and pitch * (magnification if cone else 1), f"{entry.name}/{at_sample}"
        )
        pitch = size(at_detector)
        raw.header.offer(
            name, pitch and pitch / (1 if cone else magnification), f"{entry.name}/{at_detector}"
        )
    if raw.header.column_pitch is None and hdf5.number(
        hdf5.child(entry, f"{detector}/x_pixel_size")
    ):
        raw.header.warnings.append(
            "x_pixel_size has no known unit, so lengths are in pixels; give --pixel-size in mm"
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


def _read_doses(raw: RawScan, entry: h5py.Group, detector: Any, keys: np.ndarray) -> None:
    """Each frame's exposure time, times the ring current or in place of both a monitor's counts."""
    fields = hdf5.child(detector, "count_time"), hdf5.child(entry, "control/data")
    times, monitor = (per_frame_if_any(field, keys.size) for field in fields)
    lit = np.isin(keys, (PROJECTION, FLAT))
    found = {
        field.name: values
        for field, values in zip(fields, (times, monitor), strict=True)
        if values is not None and (values[lit] > 0).mean() > 0.5
    }
    if times is not None and monitor is not None and len(found) == 2:
        usable = lit & (times > 0) & (monitor > 0)
        rates = np.log(monitor[usable] / times[usable])
        is_current = hdf5.units_of(fields[1]).endswith(("a", "ampere"))
        if not is_current and np.std(rates) < np.std(np.log(monitor[usable])):
            del found[fields[0].name]
    if found:
        doses, origin = np.prod(list(found.values()), axis=0), " and ".join(found)
        raw.header.offer("view_doses", doses[keys == PROJECTION], origin)
        raw.header.offer("flat_doses", doses[keys == FLAT], origin)
