"""Reading HDF5 as instruments write it: odd strings, broken links, filters, virtual datasets."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError
from .paths import require_file
from .provenance import FORMAT_VERSION, LEVELS_VERSION, NEWEST_SCAN_VERSION, require_known_version
from .units import millimetres_per

LEAST_READ = 4096  # bytes
DEEPEST_SOURCE = 8  # virtual datasets within virtual datasets; deeper is a loop
LARGEST_FIELD = 1 << 22  # values; a larger dataset is no single number or text


def is_hdf5(path: Path) -> bool:
    """Whether the path is a file with HDF5's signature."""
    return path.is_file() and bool(h5py.is_hdf5(path))


def open_file(path: Path) -> h5py.File:
    """Open for reading, unless the file is damaged or of a later format version."""
    require_file(path)
    if not is_hdf5(path):
        raise InputError(
            f"{path} is not an HDF5 file", "give a Data Exchange, NXtomo or mpgrecon file"
        )
    try:
        file = h5py.File(h5py.h5f.open(os.fsencode(path), h5py.h5f.ACC_RDONLY, _access()))
    except OSError:
        with reading(path):  # HDF5 wants the same locking as an earlier opening in this process
            file = h5py.File(path, "r")
    if "format_version" in file.attrs:
        version = file.attrs["format_version"]
        newest = LEVELS_VERSION if "volume" in file else FORMAT_VERSION
        newest = NEWEST_SCAN_VERSION if "exchange" in file else newest
        require_known_version(number(version) or text(version), path, newest)
    return file


def _access() -> Any:
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_file_locking(False, False)  # many clusters have no locks, and reading needs none
    # By default, HDF5 fetches a whole chunk for any row of it, and else at least 64 KiB.
    access.set_cache(0, 1, 0, 0.0)
    access.set_sieve_buf_size(LEAST_READ)
    return access


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Turns HDF5's own failures into one line."""
    try:
        yield
    except (OSError, KeyError) as error:
        reason = " ".join(str(error).split())
        raise InputError(
            f"{name} is damaged or still being written ({reason})", "copy or export it again"
        ) from None


def child(group: Any, path: str) -> Any:
    """The object at a path, or None if it is absent or behind a broken link."""
    try:
        return group.get(path) if isinstance(group, h5py.Group) else None
    except (OSError, KeyError, RuntimeError):
        return None


def subgroups(group: h5py.Group) -> list[h5py.Group]:
    """The groups directly within a group, without broken links."""
    return [found for name in group if isinstance(found := child(group, name), h5py.Group)]


def dataset(group: h5py.Group, path: str) -> h5py.Dataset | None:
    """A dataset that matters: None if absent, but an error if it is there and unreadable."""
    found = child(group, path)
    if found is None:
        parts = path.strip("/").split("/")
        for count in range(1, len(parts) + 1):
            parent = child(group, "/".join(parts[: count - 1]) or ".")
            if parent is not None and child(parent, parts[count - 1]) is None:
                link = (
                    parent.get(parts[count - 1], getlink=True)
                    if isinstance(parent, h5py.Group)
                    else None
                )
                if isinstance(link, h5py.ExternalLink | h5py.SoftLink):
                    target = getattr(link, "filename", link.path)
                    raise InputError(
                        f"{path} links to {target}, which is missing",
                        f"put it beside {group.file.filename}",
                    )
        return None
    if not isinstance(found, h5py.Dataset) or found.dtype.kind not in "biuf" or found.shape is None:
        raise InputError(
            f"{path} in {group.file.filename} is not an array of real numbers",
            "name another dataset",
        )
    _require_filters(found)
    _require_sources(found)
    return found


def _require_filters(data: h5py.Dataset) -> None:
    properties = data.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        code = properties.get_filter(index)[0]
        if not h5py.h5z.filter_avail(code):
            import hdf5plugin  # noqa: F401 (registers Blosc, LZ4, Zstd, bitshuffle and others)
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{data.name} is compressed with HDF5 filter {code}, which is not installed",
                "set HDF5_PLUGIN_PATH, or repack the file with h5repack",
            )


def virtual_sources(data: h5py.Dataset) -> list[tuple[str, str]]:
    """The file and the dataset of each source of a virtual dataset; none for any other."""
    if not data.is_virtual:
        return []
    plist = data.id.get_create_plist()
    indices = range(plist.get_virtual_count())
    return sorted({(plist.get_virtual_filename(k), plist.get_virtual_dsetname(k)) for k in indices})


def places_of(name: str, home: Path, variable: str = "HDF5_VDS_PREFIX") -> list[Path]:
    """Where HDF5 looks for a file that the file `home` names. `variable` holds more folders."""
    if name == ".":
        return [home]
    prefix = os.environ.get(variable, "").replace("${ORIGIN}", str(home.parent))
    folders = [*(Path(folder) for folder in prefix.split(":") if folder), home.parent, Path()]
    return [folder / tried for tried in (name, Path(name).name) for folder in folders]


def _require_sources(data: h5py.Dataset, depth: int = 0) -> None:
    """HDF5 reads a missing source of a virtual dataset as zeros, like a ray with no photons."""
    for source in _sources(data) if depth <= DEEPEST_SOURCE else []:
        _require_filters(source)
        _require_sources(source, depth + 1)


def _sources(data: h5py.Dataset) -> Iterator[h5py.Dataset]:
    home = Path(data.file.filename)
    for name, inside in virtual_sources(data):
        if "%b" in name + inside:
            continue  # a pattern: the dataset ends where its files do
        place = next((place for place in places_of(name, home) if place.is_file()), None)
        source = None
        if place is not None:
            source = child(data.file if place == home else open_file(place), inside)
        if not isinstance(source, h5py.Dataset):
            raise InputError(
                f"{data.name} is a virtual dataset and its source {name}:{inside} is missing, so "
                "it would read as zeros",
                f"put that file beside {home}",
            )
        yield source


def packed_chunks(data: h5py.Dataset, depth: int = 0) -> tuple[int, ...] | None:
    """The shape of the pieces that can only be read whole, or None if any row can be read alone.

    A virtual dataset is judged by its first source, and else taken to be packed frame by frame.
    """
    if data.is_virtual:
        source = next(_sources(data), None) if depth <= DEEPEST_SOURCE else None
        if source is None or source.ndim != data.ndim:
            return 1, *data.shape[1:]
        return packed_chunks(source, depth + 1)
    is_plain = not data.chunks or (
        data.chunks[-1] >= data.shape[-1] and not data.id.get_create_plist().get_nfilters()
    )
    return None if is_plain else data.chunks


def _single(value: Any) -> Any:
    if isinstance(value, h5py.Dataset):
        try:
            value = value[()] if value.size is not None and value.size <= LARGEST_FIELD else None
        except OSError:
            return None
    return value


def text(value: Any) -> str:
    """Lower-case, trimmed text from a string, bytes, an array of them or a dataset; else ""."""
    value = _single(value)
    if isinstance(value, np.ndarray | list):
        return ":".join(text(item) for item in np.ravel(value))
    if isinstance(value, bytes):
        value = value.decode("utf-8", "surrogateescape")
    if not isinstance(value, str):
        return ""
    # A lone byte 0xb5 is the micro sign in Latin-1.
    return value.replace("\udcb5", "µ").strip(" \t\r\n\0").lower()


def number(value: Any) -> float | None:
    """A finite number from an attribute or dataset that holds one (perhaps per frame)."""
    value = _single(value)
    try:
        numbers = np.asarray(text(value) or value, np.float64).ravel()
    except (TypeError, ValueError):
        return None
    if numbers.size == 0 or not math.isfinite(numbers[0]) or (numbers != numbers[0]).any():
        return None
    return float(numbers[0])


def units_of(data: Any) -> str:
    """The text of a dataset's `units` attribute, in any letter case; else ""."""
    attributes = data.attrs if isinstance(data, h5py.Dataset) else {}
    return next(
        (text(value) for name, value in attributes.items() if name.lower() in ("units", "unit")), ""
    )


def length(data: Any, default_unit: str = "") -> float | None:
    """An optional length in mm; None if it is absent, junk, zero or in no known unit."""
    value, scale = number(data), millimetres_per(units_of(data) or default_unit)
    return value * scale if value and scale else None
