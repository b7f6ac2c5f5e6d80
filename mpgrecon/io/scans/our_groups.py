"""The groups that our own scan files add to Data Exchange. writer.py writes them."""

from typing import Any

import h5py
import numpy as np

from ...errors import InputError, require_choice
from ...raw import RawScan
from ...raw.header import LENGTHS
from ...spectrum import Spectrum
from .. import hdf5
from ..geometry_file import PLACES, TABLES
from ..read_options import DATA_KINDS
from ..units import millimetres_per
from .hdf5_frames import Hdf5Frames, frames_of, per_frame


def read_our_groups(raw: RawScan, file: h5py.File) -> None:
    """Unlike an instrument's optional fields, junk here is an error."""
    for name, read in (("geometry", _read_geometry), ("noise", _read_noise), ("beam", _read_beam)):
        if isinstance(group := hdf5.child(file, name), h5py.Group):
            read(raw, group)


def _read_geometry(raw: RawScan, group: h5py.Group) -> None:
    header, views = raw.header, raw.readings.shape[0]
    unit = hdf5.text(group.attrs.get("units")) or "mm"
    scale = 1.0 if unit == "pixel" else millimetres_per(unit)
    if scale is None:
        raise InputError(f"/geometry has the units {unit!r}", "give m, mm, um or pixel")
    header.describes_geometry = not _attribute(group, "partial")
    header.offer("unit", "pixel" if unit == "pixel" else None, "/geometry")
    axes, origin = (group.attrs.get(f"patient_axes{part}", "") for part in ("", "_origin"))
    header.offer("patient_axes", hdf5.text(axes).upper() or None, str(origin))
    for name in ("beam", "detector"):
        header.offer(name, hdf5.text(group.attrs.get(name)) or None, "/geometry")
    for name in (*LENGTHS, *PLACES):
        header.offer(name, _attribute(group, name, scale if name in LENGTHS else 1), "/geometry")
    widths = {name: width for name, width in TABLES.items() if name != "gantry"} | {"vectors": 12}
    for name in ("source_z", *widths):
        if (data := hdf5.dataset(group, name)) is None:
            continue
        if name in widths and data.shape != (views, widths[name]):
            raise InputError(f"{data.name} has shape {data.shape}", f"give {(views, widths[name])}")
        values = data[()] if name in widths else per_frame(data, views, "give one per view")
        header.offer(name, (millimetres_per(hdf5.units_of(data)) or scale) * values, data.name)


def _read_noise(raw: RawScan, group: h5py.Group) -> None:
    header = raw.header
    for name in ("I0", "sigma", "gain", "saturation", "full_scale"):
        header.offer(name, _attribute(group, name), "/noise")
    header.offer("exact_flat_level", _attribute(group, "flat_level"), "/noise")
    header.states_counts = bool(_attribute(group, "counts"))
    header.is_corrected = bool(_attribute(group, "corrected"))
    header.flats_are_interleaved = _attribute(group, "flat_per_view") == 0
    if (kind := hdf5.text(group.attrs.get("data_kind"))) not in ("", "counts"):
        require_choice("data_kind in /noise", kind, DATA_KINDS)
        header.offer("data_kind", kind, "/noise")
    if (doses := hdf5.dataset(group, "view_doses")) is not None:
        views = raw.readings.shape[0]
        header.offer("view_doses", per_frame(doses, views, "give one per view"), doses.name)
    if (doses := hdf5.dataset(group, "flat_doses")) is not None:
        header.offer("flat_doses", per_frame(doses, doses.size, "give a list"), doses.name)
    if (mask := hdf5.dataset(group, "mask")) is not None:
        if mask.shape != raw.readings.shape[1:]:
            raise InputError(f"{mask.name} has shape {mask.shape}", "give it that of a frame")
        header.offer("mask", mask[()] != 0, mask.name)


def _read_beam(raw: RawScan, group: h5py.Group) -> None:
    if "attenuations" in group.attrs:
        lines = (np.ravel(group.attrs.get(name, [])) for name in ("weights", "attenuations"))
        weights, attenuations = map(tuple, lines)
        by_column = None if (table := hdf5.dataset(group, "column_weights")) is None else table[()]
        spectrum = Spectrum(weights, attenuations, _attribute(group, "mu_water"), by_column)
        raw.header.offer("spectrum", spectrum, "/beam")
    if (data := hdf5.dataset(group, "background")) is not None:
        assert isinstance(raw.readings, Hdf5Frames)
        background = frames_of(data, None, raw.readings) if data.ndim else float(data[()])
        raw.header.offer("background", background, data.name)


def _attribute(group: h5py.Group, name: str, scale: float = 1.0) -> Any:
    found = next(
        (value for key, value in group.attrs.items() if key.strip().lower() == name.lower()), None
    )
    if found is None:
        return None
    value = hdf5.number(found)
    if value is None:
        raise InputError(
            f"{name} in {group.name} is {str(found)[:40]!r}", "make it one finite number"
        )
    return value * scale
