"""The top-level elements of a DICOM file, undecoded, quickly enough for 50,000 files.

pydicom takes about a millisecond a file. So plain little-endian files are walked here, and any
other is left to pydicom.
"""

import struct
import warnings
from collections.abc import Container
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError, reason_of

IMPLICIT, EXPLICIT = "1.2.840.10008.1.2", "1.2.840.10008.1.2.1"  # little endian, not compressed
PIXEL_DATA = 0x7FE00010
HEAD, SHORT = 1 << 14, 128  # bytes: read of each file at first; of a value that is kept
UNDEFINED, ENDS = 0xFFFFFFFF, (0xFFFEE00D, 0xFFFEE0DD)  # a length; the tags that close one
_HEADER = struct.Struct("<HHI")
_META = b"DICM\2\0\0\0UL\4\0"
_LONG_KINDS = {"OB", "OD", "OF", "OL", "OV", "OW", "SQ", "SV", "UC", "UN", "UR", "UT", "UV"}


class Element(NamedTuple):
    """`VR` is None if it is implicit, and `value` if it is long. The others count bytes."""

    VR: str | None
    value: bytes | None
    offset: int
    length: int


def read_elements(path: Path, tags: Container[int]) -> tuple[dict[int, Element], str]:
    """The elements of the `tags` that a file has, and its transfer syntax."""
    try:
        with open(path, "rb") as file:
            head = file.read(HEAD)
        return _walk(head, tags) or _with_pydicom(path, tags)
    except MemoryError:
        raise
    except Exception as error:  # a damaged file can fail in many ways
        reason = reason_of(error, 80)
        raise InputError(f"{path} cannot be read as DICOM ({reason})", "copy it again") from None


def _walk(head: bytes, tags: Container[int]) -> tuple[dict[int, Element], str] | None:
    """The wanted elements, or None unless the file is plain and its pixels start within `head`."""
    at = 144 + int.from_bytes(head[140:144], "little")
    syntax = next((uid for uid in (IMPLICIT, EXPLICIT) if f"{uid}\0".encode() in head[:at]), None)
    if not head.startswith(_META, 128) or syntax is None:
        return None
    found, depth, kind = {}, 0, None
    while at <= len(head) - _HEADER.size:
        group, number, length = _HEADER.unpack_from(head, at)
        tag, at = group << 16 | number, at + _HEADER.size
        if syntax == EXPLICIT and group != 0xFFFE:
            kind, length = head[at - 4 : at - 2].decode("latin-1"), length >> 16
            if kind in _LONG_KINDS:
                length, at = int.from_bytes(head[at : at + 4], "little"), at + 4
            if not kind.isupper() or (length == UNDEFINED and kind != "SQ"):
                return None
        if not depth and tag in tags:
            value = head[at : at + length] if length <= SHORT else None
            found[tag] = Element(kind, value, at, length)
        if not depth and tag == PIXEL_DATA:
            return found, syntax
        if length == UNDEFINED:  # a sequence or an item, whose content follows
            depth += 1
        else:
            depth, at = depth - (tag in ENDS), at + length
    return None


def _with_pydicom(path: Path, tags: Container[int]) -> tuple[dict[int, Element], str]:
    import pydicom

    with warnings.catch_warnings(action="ignore"):
        dataset = pydicom.dcmread(path, defer_size=SHORT)
    found = {}
    for tag in filter(tags.__contains__, map(int, dataset.keys())):
        each = dataset.get_item(tag, keep_deferred=True)
        found[tag] = Element(None, None, 0, 0)  # a sequence, which pydicom has decoded
        if isinstance(each, pydicom.dataelem.RawDataElement):
            found[tag] = Element(each.VR, each.value, each.value_tell, each.length)
    return found, dataset.file_meta.get("TransferSyntaxUID", IMPLICIT)
