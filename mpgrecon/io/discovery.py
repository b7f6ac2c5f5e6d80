"""From a file and the user's options to one description of the scan. An option beats the file."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from ..errors import InputError
from ..geometry import Geometry
from ..read_options import ReadOptions
from . import data_exchange, geometry_file, hdf5, nxtomo
from .angles import in_degrees
from .raw import RawScan, per_frame


def discover(file: h5py.File, options: ReadOptions) -> RawScan:
    raw = _read_format(file, options)
    for name, spec, option, usual in (
        ("flats", options.flat_path, "--flat-path", "/exchange/data_white"),
        ("darks", options.dark_path, "--dark-path", "/exchange/data_dark"),
    ):
        if spec:
            data = data_exchange.named_dataset(file, spec, option, usual)
            frames = data_exchange.frames_of(data, options.axes, raw.readings)
            setattr(raw, name, replace(frames, flips=raw.readings.flips))
    if options.flat_path:  # these flats replace what the file says of I0
        raw.values.pop("I0", None)
        raw.values.pop("exact_flats", None)
    if options.theta_path:
        theta = data_exchange.named_dataset(file, options.theta_path, "--theta-path")
        raw.insist("theta", theta, theta.name)
    if options.geometry:
        _apply_geometry_file(raw, Path(options.geometry))
    if options.angles:
        raw.insist("angles", np.linspace(*options.angles, raw.readings.shape[0]), "option")
    if options.pixel_size:
        for name, value in (
            ("column_pitch", options.pixel_size),
            ("row_pitch", options.pixel_size),
            ("unit", "mm"),
        ):
            raw.insist(name, value, "option")
    for name in ("I0", "sigma", "gain", "saturation"):
        raw.insist(name, getattr(options, name), "option")
    if options.center == "auto":
        raw.values.pop("center_column", None)
    else:
        raw.insist("center_column", options.center, "option")
    return raw


def geometry_of(raw: RawScan, views: np.ndarray, options: ReadOptions, name: object) -> Geometry:
    """The geometry of the whole detector at some of the file's views."""
    values = dict(raw.values)
    count, rows, columns = raw.readings.shape
    if "angles" in values:
        numbers, units = values["angles"], "degrees"
        if len(numbers) != count:
            raise InputError(
                f"{raw.origins['angles']} has {len(numbers)} angles for {count} views; "
                "give one per view"
            )
    elif "theta" in values:
        theta, projections = values["theta"], values.get("projections")
        remedy = (
            "name the right dataset with --theta-path, check --axes, or give --angles FIRST,LAST"
        )
        if projections is None or theta.size == count:
            numbers = per_frame(theta, count, remedy)
        else:
            numbers = per_frame(theta, projections.size, remedy)[projections]
        units = hdf5.units_of(theta)
        raw.origins["angles"] = raw.origins["theta"]
    else:
        raise InputError(
            f"{name} has no angles (/exchange/theta or rotation_angle); "
            "name them with --theta-path, "
            f"or give the first and last with --angles, such as 0,180 or 0,{180 - 180 / count:.6g}"
        )
    # The unit is judged on all the angles, but only the chosen views need to have one.
    usable = np.isfinite(numbers)
    usable[views] = True
    angles = np.zeros(count)
    angles[usable], how = in_degrees(
        numbers[usable], raw.origins["angles"], units, options.angle_units
    )
    raw.origins["angles"] += f" ({how})"
    if (heights := geometry_file.source_heights(values, angles)) is not None:
        values["source_z"] = heights
    geometry = geometry_file.build_geometry(values, angles, rows, columns, name)[views]
    if geometry.views < 2:
        raise InputError("one view is not a scan; select more with --views")
    return geometry


def _read_format(file: h5py.File, options: ReadOptions) -> RawScan:
    candidates = [(data_exchange, group) for group in data_exchange.entries(file)] or [
        (nxtomo, group) for group in nxtomo.entries(file)
    ]
    names = ", ".join(group.name for _, group in candidates)
    if options.entry:
        group = hdf5.child(file, options.entry)
        if not isinstance(group, h5py.Group):
            raise InputError(
                f"{file.filename} has no entry {options.entry}; choose from {names or 'its groups'}"
            )
        inner = [pair for pair in candidates if pair[1].name.startswith(f"{group.name}/")]
        reader = data_exchange if isinstance(hdf5.child(group, "data"), h5py.Dataset) else nxtomo
        candidates = inner if len(inner) == 1 else [(reader, group)]
    if len(candidates) == 1:
        reader, group = candidates[0]
        return (nxtomo if options.key_path else reader).read(file, group, options)
    if options.data_path:
        return (nxtomo if options.key_path else data_exchange).read(file, file["/"], options)
    if candidates:
        raise InputError(f"{file.filename} holds several scans ({names}); choose one with --entry")
    if "volume" in file:
        raise InputError(
            f"{file.filename} is a reconstructed volume; give the scan it was made from"
        )
    hdf5.dataset(file, "/exchange/data")  # names a broken link, if that is the cause
    raise InputError(
        f"{file.filename} has no /exchange/data and no NXtomo entry; name the datasets with "
        "--data-path, --theta-path, --flat-path and --dark-path or --key-path"
    )


def _apply_geometry_file(raw: RawScan, path: Path) -> None:
    values = geometry_file.read_values(path)
    for name, size in zip(geometry_file.COUNTS, raw.readings.shape, strict=True):
        if (stated := values.pop(name, size)) != size:
            raise InputError(
                f"{path} has {name} = {stated} and the scan has {size}; correct or remove that key"
            )
    values["angles"] = geometry_file.view_angles(values, raw.readings.shape[0])
    if "column_pitch" in values or "row_pitch" in values:
        values["unit"] = "mm"
    for name, value in (values | {"described": True}).items():
        raw.insist(name, value, str(path))
