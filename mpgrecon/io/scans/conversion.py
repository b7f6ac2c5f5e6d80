"""Any open scan as our scan file: its readings as they are stored, and all that was stated."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...corrections.scatter import scatter_at
from ...raw import Frames
from ...raw.frames import blocks
from ..atomic import creating_hdf5
from ..paths import reading
from ..provenance import plain
from ..volumes.native import add_tree, add_volume
from .data_exchange import ACQUISITION, DISTANCES, ENERGY
from .file import ScanFile
from .writer import add_geometry, add_spectrum, mark_version


def converted_bytes(scan: ScanFile) -> int:
    """About the size of the readings in the new file."""
    frames, chosen = scan.stored.readings, scan.selection
    return len(chosen.views) * len(chosen.rows) * frames.shape[2] * frames.dtype.itemsize


def store_converted(scan: ScanFile, provenance: dict[str, Any], path: Path) -> None:
    """Write the selected views and rows, unbinned, straight to `path`, a block at a time.

    Nothing is calibrated, corrected or estimated, so that `recon` finds in the new file what it
    would have found in the old. Only signs that a header leaves open are settled first.
    """
    raw, header, chosen = scan.raw, scan.raw.header, scan.selection
    flats = raw.flats.select(chosen.views) if raw.flats and scan.has_flat_per_view else raw.flats
    with scan.watch.reading(), creating_hdf5(path) as file:
        file["implements"] = "exchange"
        stacks = {
            "": scan.stored.readings.select(chosen.views),
            "_white": flats,
            "_dark": raw.darks,
        }
        for suffix, frames in stacks.items():
            if frames is not None:
                # A scanner's I0 is the same in every row, and shrinks to almost nothing.
                packed = header.is_corrected and suffix == "_white"
                data = _copy(frames, chosen.rows, file, f"exchange/data{suffix}", packed)
                data.attrs.update(axes=f"theta{suffix}:y:x", units=header.data_kind or "counts")
        _add_geometry(file, scan)
        _add_noise(file.create_group("noise"), scan, flats)
        for name in () if header.data_kind else ("flat", "dark"):
            if value := getattr(header, f"{name}_value"):
                file[f"{ACQUISITION}/{name}_fields/{name}_field_value"] = value
        fitted = scan.options.hardening == "auto" or scan.options.bowtie
        add_spectrum(
            file, scan.read(np.arange(2), range(1)).spectrum if fitted else header.spectrum
        )
        if isinstance(background := header.background, Frames):
            some = background.select(chosen.views) if background.shape[0] > 1 else background
            _copy(some, chosen.rows, file, "beam/background")
        elif background:
            file["beam/background"] = background
        elif scan.options.background == "auto" and scan.model.scatter is not None:
            _add_scatter(file, scan.model.scatter / (chosen.tall * chosen.wide))
        places = (ENERGY, header.energy, "keV"), (next(iter(DISTANCES)), header.distance, "mm")
        for place, value, unit in (each for each in places if each[1]):
            file.create_dataset(place, data=value).attrs["units"] = unit
        if header.mu_water:
            file.attrs["mu_water"] = header.mu_water
        if truth := scan.truth():
            add_volume(file, "truth/volume", truth)
        add_tree(
            file.create_group("provenance"), plain(provenance | {"found": {"format": raw.format}})
        )
        mark_version(file)
    scan.watch.require_unchanged()


def _add_scatter(file: h5py.File, lattice: np.ndarray) -> None:
    """A fitted background, at each pixel of the readings that the file holds."""
    shape = file["exchange/data"].shape[1:]
    frames = file.create_dataset("beam/background", (len(lattice), *shape), np.float32)
    for view in range(len(lattice)):
        frames[view] = scatter_at(lattice, shape, np.array([view]), range(shape[0]))[0]


def _copy(
    frames: Frames, rows: range, file: h5py.File, name: str, packed: bool = False
) -> h5py.Dataset:
    shape = frames.shape[0], len(rows), frames.shape[2]
    layout = (
        {"chunks": (1, *shape[1:]), "compression": "gzip", "compression_opts": 1} if packed else {}
    )
    data = file.create_dataset(name, shape, frames.dtype.newbyteorder("="), **layout)
    for some, part in blocks(frames, rows):
        with reading(frames.name):
            block = frames.select(some).read_stored(rows[part])
        data[some, part] = block
    return data


def _add_geometry(file: h5py.File, scan: ScanFile) -> None:
    header = scan.raw.header
    options = scan.options.center, scan.options.roll, scan.options.tilt
    settled = header.doubted or header.row_offset or "auto" in options
    add_geometry(file, scan.geometry if settled else scan.nominal_geometry, scan.grid)
    described = file["geometry"].attrs
    if header.patient_axes:
        described.update(
            patient_axes=header.patient_axes, patient_axes_origin=header.origin("patient_axes")
        )
    # A file that describes its geometry means the middle of all its columns by stating no centre.
    is_meant = header.describes_geometry and scan.options.columns
    if header.center_column is None and not (settled or is_meant):
        described.pop("center_column", None)
        if not header.describes_geometry:
            described["partial"] = 1
    if header.roll == 0:
        described["roll"] = 0.0


def _add_noise(group: h5py.Group, scan: ScanFile, flats: Frames | None) -> None:
    header, chosen = scan.raw.header, scan.selection
    stated = {
        name: getattr(header, name)
        for name in ("I0", "sigma", "gain", "saturation", "full_scale", "data_kind")
    }
    stated |= {
        "flat_level": header.exact_flat_level,
        "counts": 1 if header.states_counts else None,
        "corrected": 1 if header.is_corrected else None,
    }
    if flats and flats.shape[0] == len(chosen.views) and not scan.has_flat_per_view:
        stated["flat_per_view"] = 0
    group.attrs.update({name: value for name, value in stated.items() if value is not None})
    if header.view_doses is not None:
        group["view_doses"] = header.view_doses[chosen.views]
        if header.flat_doses is not None and header.flat_doses.size:
            group["flat_doses"] = header.flat_doses
    if header.mask is not None:
        group["mask"] = header.mask[chosen.rows].astype(np.uint8)
