"""The other files that an HDF5 file reads from."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import h5py

from ..errors import InputError
from . import hdf5


def linked_files(path: Path) -> set[Path]:
    """The files behind a file's external links, virtual datasets and external storage, at any
    depth."""
    found: set[Path] = set()
    waiting = [path]
    while waiting:
        home = waiting.pop()
        # A file that cannot be read leads nowhere, and its reader will say why.
        with suppress(InputError, OSError, RuntimeError), hdf5.open_file(home) as file:
            for name in list(_named_files(file)):
                variables = ("HDF5_VDS_PREFIX", "HDF5_EXT_PREFIX")
                tried = [place for key in variables for place in hdf5.places_of(name, home, key)]
                places = (place for place in tried if place.is_file())
                new = {Path(os.path.realpath(place)) for place in places} - found
                found |= new
                waiting += new
    return found


def _named_files(file: h5py.File) -> Iterator[str]:
    names: list[bytes] = []
    file.id.links.visit(names.append)
    for name in names:
        link = file.get(name, getlink=True)
        if isinstance(link, h5py.ExternalLink):
            yield link.filename
        elif isinstance(link, h5py.HardLink) and isinstance(data := file[name], h5py.Dataset):
            yield from (source for source, _ in hdf5.virtual_sources(data))
            yield from (os.fsdecode(source) for source, _, _ in data.external or ())
