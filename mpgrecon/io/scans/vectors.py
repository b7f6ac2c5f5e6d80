"""Putting a table of vectors into a header, and turning the frames to run as an orbit's do."""

from dataclasses import fields, replace
from pathlib import Path

from ...errors import InputError
from ...geometry import Geometry
from ...raw import Frames, Header, RawScan
from ...raw.derived import Turned
from ..read_options import ReadOptions
from ..vector_files import names_vectors, read_vectors


def apply_vectors(header: Header, shape: tuple[int, int, int], options: ReadOptions) -> None:
    """Put the vectors of the user's file, or else of the scan's own, into the header.

    They replace all other geometry.
    """
    if names_vectors(options.geometry):
        path = Path(options.geometry or "")
        own = (header.column_pitch, header.row_pitch) if header.unit != "pixel" else (None, None)
        wide, tall = (options.pixel_size or each or own[0] or own[1] for each in own)
        pitches = (wide, tall) if wide and tall else None
        geometry, turn = read_vectors(path, *shape[1:], pitches, header.frame_place)
        origin = str(path)
    elif header.vectors is not None:
        geometry = Geometry.from_vectors(header.vectors, *shape[1:], header.beam or "cone")
        geometry, turn = geometry.replaced(unit=header.unit or "mm").unturned
        origin = header.origin("vectors")
    else:
        return
    if geometry.views != shape[0]:
        raise InputError(
            f"{origin} has {geometry.views} views and the scan has {shape[0]}",
            "give one for each frame, in the frames' order",
        )
    others = {
        "--angles": options.angles,
        "--reverse-rotation": options.reverse_rotation,
        "--pixel-size": options.pixel_size and not origin.lower().endswith(".xml"),
    }
    if given := [name for name, value in others.items() if value]:
        raise InputError(f"{origin} already places every view", f"drop {' and '.join(given)}")
    header.turn = turn
    for name in {each.name for each in fields(geometry)} - {"rows", "columns"}:
        is_unused = name.startswith("source_to") and not geometry.is_cone
        setattr(header, name, None)
        header.insist(name, None if is_unused else getattr(geometry, name), origin)
    header.angle_units, header.describes_geometry, header.doubted = "degrees", True, frozenset()
    header.motion = header.row_offset = header.feed_per_turn = None


def turned(raw: RawScan) -> RawScan:
    """The raw scan with all that has the detector's pixels after the header's `turn`."""
    header, turn = raw.header, raw.header.turn
    if not any(turn):
        return raw
    if isinstance(header.background, Frames):
        header.background = Turned(header.background, *turn)
    if header.mask is not None:
        header.mask = turn.of(header.mask[None])[0]
    if header.spectrum and turn.columns:
        header.spectrum = header.spectrum.mirrored()
    flats, darks = (each and Turned(each, *turn) for each in (raw.flats, raw.darks))
    return replace(raw, readings=Turned(raw.readings, *turn), flats=flats, darks=darks)
