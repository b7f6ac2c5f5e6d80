"""From a scan as its reader gave it to the part that is used, in the form that is fitted."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..geometry import Geometry
from .derived import Cropped, Unlogged
from .frames import Frames
from .header import Header
from .scan import RawScan
from .spool import Spooled, spooled


def unpacked(raw: RawScan, rows: range, views: np.ndarray) -> RawScan:
    """The scan, with these rows and views of any packed frames unpacked only once."""
    others = _with_each(raw, lambda frames: spooled(frames, rows))
    return replace(others, readings=spooled(raw.readings, rows, views))


def unpack_ahead(frames: Frames, views: np.ndarray) -> None:
    """If the frames are packed, unpack some on threads. A pass over them would do so on one."""
    if isinstance(frames, Spooled):
        frames.spool.fill(frames.numbers[views])


def tile_bytes(frames: Frames) -> int:
    """The memory that it takes to unpack frames: a piece as it is stored, and unpacked."""
    return 2 * frames.spool.tile_bytes if isinstance(frames, Spooled) else 0


def cropped(raw: RawScan, columns: range) -> RawScan:
    """The scan with only some columns. The header's centre still counts the file's."""
    raw = _with_each(raw, lambda frames: Cropped(frames, columns))
    if raw.header.mask is not None:
        raw.header.mask = raw.header.mask[:, columns.start : columns.stop]
    return raw


def about_columns(geometry: Geometry, header: Header, columns: range) -> Geometry:
    """The whole detector's geometry, with a centre that is not known moved among some columns."""
    is_among = columns.start - 0.5 <= geometry.center_column <= columns.stop - 0.5
    if header.center_column is None and not (header.describes_geometry and is_among):
        header.describes_geometry = False
        return geometry.replaced(center_column=(columns[0] + columns[-1]) / 2)
    if not is_among:
        raise InputError(
            f"the centre of rotation, column {geometry.center_column:g}, is outside "
            f"--columns {columns.start}:{columns.stop}",
            "choose columns on both sides of it. --center counts the file's own columns",
        )
    return geometry


def in_detector_units(stored: RawScan) -> RawScan:
    """Normalised data are a detector's whose open beam reads 1. Any flats are from before."""
    header = stored.header
    if not header.data_kind:
        return stored
    header.flat_value, header.dark_value, header.view_doses = 1.0, None, None
    logged = header.data_kind == "line-integrals"
    readings = Unlogged(stored.readings) if logged else stored.readings
    return replace(stored, readings=readings, flats=None, darks=None)


def _with_each(raw: RawScan, change: Callable[[Frames], Frames]) -> RawScan:
    """A copy, with a header of its own, in which every stack of frames is changed."""
    background = raw.header.background
    background = change(background) if isinstance(background, Frames) else background
    flats, darks = (frames and change(frames) for frames in (raw.flats, raw.darks))
    header = replace(raw.header, background=background)
    return replace(raw, readings=change(raw.readings), flats=flats, darks=darks, header=header)
