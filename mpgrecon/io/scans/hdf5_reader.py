"""What the readers of HDF5 formats have in common."""

from abc import abstractmethod
from dataclasses import replace
from functools import partial

import h5py

from ...errors import InputError
from ...grid import Grid
from ...raw import Frames, RawScan
from ...raw.derived import Turned
from ...volume import Volume
from .. import hdf5
from ..read_options import ReadOptions
from ..volumes import native
from .candidates import lists_in
from .hdf5_frames import Hdf5Frames, frames_of, named_dataset
from .header_geometry import even_angles_hint
from .named import named_frames, names_images
from .reader import Reader


class Hdf5Reader(Reader):
    """Opens the file, applies the options that name datasets, and reads our grid and truth."""

    file: h5py.File | None = None

    @abstractmethod
    def finds_scan(self, file: h5py.File) -> bool:
        """Whether the open file is of this format."""

    @abstractmethod
    def describe(self, file: h5py.File) -> RawScan:
        """The scan in the open file, with `Hdf5Frames`."""

    def recognises(self) -> bool:
        """Whether the file is HDF5, and `finds_scan` says so."""
        if not hdf5.is_hdf5(self.path):
            return False
        with hdf5.open_file(self.path) as file, hdf5.reading(self.path):
            return self.finds_scan(file)

    def read(self) -> RawScan:
        """The scan, whose frames can be read until `close`."""
        self.file = hdf5.open_file(self.path)
        with hdf5.reading(self.path):
            return completed(self.describe(self.file), self.file, self.options)

    def close(self) -> None:
        """Close the file."""
        if self.file is not None:
            self.file.close()

    def choose_entry(self, file: h5py.File, entries: list[h5py.Group]) -> h5py.Group:
        """The group that --entry names, or the only one of `entries`, or else the root."""
        names, wanted = ", ".join(group.name for group in entries), self.options.entry
        if wanted:
            group = hdf5.child(file, wanted)
            if not isinstance(group, h5py.Group):
                raise InputError(
                    f"{self.path} has no entry {wanted}", f"choose from {names or 'its groups'}"
                )
            inner = [entry for entry in entries if entry.name.startswith(f"{group.name}/")]
            return inner[0] if len(inner) == 1 else group
        if len(entries) > 1 and not self.options.data_path:
            raise InputError(
                f"{self.path} holds several scans ({names})", "choose one with --entry"
            )
        return entries[0] if len(entries) == 1 else file["/"]


def completed(raw: RawScan, file: h5py.File, options: ReadOptions) -> RawScan:
    """The scan with the datasets that options name, and what mpgrecon adds to any HDF5 scan."""
    readings, header = raw.readings, raw.header
    assert isinstance(readings, Hdf5Frames)

    raw.readings = readings = replace(readings, home=file.filename)

    def named(spec: str, option: str, usual: str) -> Frames:
        if names_images(spec):
            if readings.flips[1]:
                raise InputError(f"{option} names TIFFs for a mirrored detector", "give a dataset")
            return Turned(
                named_frames(spec, option, readings.shape[1:]), reversed=readings.flips[0]
            )
        frames = frames_of(named_dataset(file, spec, option, usual), options.axes, readings)
        return replace(frames, flips=readings.flips, home=file.filename)

    if options.flat_path:
        raw.flats = named(options.flat_path, "--flat-path", "/exchange/data_white")
        header.I0 = header.exact_flat_level = None  # they were those of the file's own flats
        header.flat_doses = None
    if options.dark_path:
        raw.darks = named(options.dark_path, "--dark-path", "/exchange/data_dark")
    if options.background_frames:
        background = named(options.background_frames, "--background", "/beam/background")
        header.insist("background", background, background.name)
    if options.theta_path:
        take_angles(raw, named_dataset(file, options.theta_path, "--theta-path"))
    if header.angles is None and not (options.angles or options.geometry):
        views = readings.shape[0]
        header.angle_hint = (
            "/exchange/theta or rotation_angle would hold them, so name them with --theta-path"
            f"{lists_in(file, views, len(readings.data))}, or {even_angles_hint(views)}"
        )
    if options.keeps_detector:
        header.offer("grid", _grid(file), "the file")
    for holder in (file, hdf5.child(file, "truth/volume")):
        if holder is not None:
            header.offer("mu_water", hdf5.number(holder.attrs.get("mu_water")) or None, holder.name)
    raw.truth = partial(_truth, file)
    return raw


def take_angles(raw: RawScan, theta: h5py.Dataset) -> None:
    """Take a dataset with an angle for each view, or for each frame among which the views lie."""
    assert isinstance(raw.readings, Hdf5Frames)
    raw.header.insist("angles", raw.readings.of_views(theta), theta.name)
    raw.header.angle_units = hdf5.units_of(theta)


def _grid(file: h5py.File) -> Grid | None:
    group = hdf5.child(file, "grid")
    if group is None:
        return None
    if "shape" not in group.attrs or "voxel_size" not in group.attrs:
        raise InputError(
            f"/grid in {file.filename} is incomplete",
            "give it a shape and a voxel_size, or remove it",
        )
    return Grid(group.attrs["shape"], group.attrs["voxel_size"], group.attrs.get("origin"))


def _truth(file: h5py.File) -> Volume | None:
    data = hdf5.dataset(file, "truth/volume")
    return None if data is None else native.from_dataset(data)
