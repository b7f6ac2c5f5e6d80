"""Flats, darks or a background that an option names, in image files or in an HDF5 dataset."""

import os
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...raw import ArrayFrames, Frames
from .. import hdf5
from ..read_options import DATASETS, ReadOptions
from .containers import ENDINGS
from .frame_names import images_in
from .frame_series import series_in
from .hdf5_frames import Hdf5Frames, named_dataset
from .page_frames import PageFrames

USUAL = {
    "--flat-path": "/exchange/data_white",
    "--dark-path": "/exchange/data_dark",
    "--background": "/beam/background",
}


def names_images(spec: str) -> bool:
    """Whether an option's value is an image file, or a folder or a pattern with some."""
    return spec.lower().endswith(ENDINGS) or bool(images_in(Path(spec)))


def named_images(place: Path, option: str) -> list[Path]:
    """The files that an option such as --flat-path means by a file, a folder or a pattern."""
    if place.is_file():
        return [place] * (place.suffix.lower() in ENDINGS)
    found = series_in(images_in(place))
    # In the scan's own folder, it is those that are named so.
    own = [series for series in found if series.role() == f"{option[2:6]}s"] or found
    return [path for series in own for path in series.paths]


def frame_options(options: ReadOptions) -> dict[str, str]:
    """The values of the options that may name frames."""
    given = zip(
        USUAL, (options.flat_path, options.dark_path, options.background_frames), strict=True
    )
    return {option: spec for option, spec in given if spec and isinstance(spec, str)}


def named_beside(options: ReadOptions, home: Path) -> list[Path]:
    """The frames that the options name within the scan's folder `home`."""
    specs = frame_options(options).items()
    inside = ((option, spec) for option, spec in specs if not named_images(Path(spec), option))
    return [path for option, spec in inside for path in named_images(home / spec, option)]


def files_by_option(options: ReadOptions) -> dict[str, list[Path]]:
    """The files beside the scan that each option may name."""
    found, frames = {}, frame_options(options)
    for name in ("geometry", *DATASETS, "spectrum", "water_scan", "background"):
        option = f"--{name.replace('_', '-')}"
        spec = options.background_frames if name == "background" else getattr(options, name)
        if spec and isinstance(spec, str | os.PathLike):
            images = named_images(Path(spec), option) if option in frames else []
            found[option] = [*images, Path(str(spec).rpartition("::")[0] or spec)]
    return found


def named_files(options: ReadOptions) -> list[Path]:
    """The files that the options name, in one list."""
    return [path for paths in files_by_option(options).values() for path in paths]


def named_frames(
    spec: str, option: str, shape: tuple[int, ...], home: Path | None = None
) -> Frames:
    """Frames of `shape` (rows, columns) as they are stored. Image files may also lie in `home`."""
    for place in (Path(spec), *([home / spec] if home else [])):
        if paths := named_images(place, option):
            return stored_frames(paths, str(place), shape, option)
    name = Path(spec.rpartition("::")[0] or spec)
    if not hdf5.is_hdf5(name):
        raise InputError(
            f"{option} {spec} names no frames or HDF5 file",
            "give a file, a folder, a pattern in quotes, or FILE::/path",
        )
    file = hdf5.open_file(name)
    data = named_dataset(file, spec if "::" in spec else f"{spec}::", option, USUAL[option])
    return _matching(Hdf5Frames.of(data, (0, 1, 2)[-min(max(data.ndim, 1), 3) :]), shape, option)


def stored_frames(paths: list[Path], label: str, shape: tuple[int, ...], option: str) -> Frames:
    """The pages of some files. For a detector of one row, each line of theirs is a frame."""
    frames = PageFrames.of(paths, label)
    return _matching(lines_as_frames(frames) if shape[0] == 1 else frames, shape, option)


def lines_as_frames(frames: Frames) -> Frames:
    """A sinogram's views."""
    lines = frames.read_stored(range(frames.shape[1]))
    return ArrayFrames(np.reshape(lines, (-1, 1, frames.shape[2])), frames.name)


def _matching(frames: Frames, shape: tuple[int, ...], option: str) -> Frames:
    if frames.shape[1:] != shape:
        raise InputError(
            "{} has frames of {} x {} pixels, and the scan of {} x {}".format(
                frames.name, *frames.shape[1:], *shape
            ),
            f"name the right ones with {option}",
        )
    return frames
