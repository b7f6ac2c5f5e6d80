"""The header of ITK's MetaImage, which holds RTK's projections and may hold a volume.

It is a few lines of text before plain pixels. ITK itself is large, and cannot write a volume that
does not fit in memory.
"""

import math
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from .limits import require_memory
from .paths import first_bytes, reading

ENDINGS = ".mha", ".mhd"
LONGEST_HEADER = 1 << 20  # bytes
TYPES = {
    **{"MET_CHAR": "i1", "MET_UCHAR": "u1", "MET_SHORT": "i2", "MET_USHORT": "u2"},
    **{"MET_INT": "i4", "MET_UINT": "u4", "MET_LONG": "i4", "MET_ULONG": "u4"},
    **{"MET_LONG_LONG": "i8", "MET_ULONG_LONG": "u8", "MET_FLOAT": "f4", "MET_DOUBLE": "f8"},
}


@dataclass(frozen=True)
class MetaImage:
    """The pixels lie in `data` from the byte `offset` on, as (z, y, x).

    `steps[a]` leads from one to the next along the axis a of (x, y, z), and `origin` is the first
    one's place. Both are (x, y, z) in mm. `fields` has all of the header's text.
    """

    fields: dict[str, str]
    shape: tuple[int, ...]
    dtype: np.dtype
    steps: np.ndarray
    origin: np.ndarray
    data: Path
    offset: int
    is_compressed: bool

    @classmethod
    def of(cls, path: Path) -> "MetaImage":
        """The header from a .mha or a .mhd file, without its pixels."""
        fields, end = header_fields(path)

        def numbers(keys: str, default: list[float]) -> np.ndarray:
            key = next((key for key in keys.split() if key in fields), None)
            try:
                values = np.array(fields[key].split() if key else default, float)
            except ValueError:
                values = np.array([])
            if len(values) != len(default) or not np.isfinite(values).all():
                found = f"{key} = {fields[key][:40]}" if key else f"no {keys}"
                raise InputError(f"{path} has {found}", f"give it {len(default)} numbers")
            return values

        def is_true(*keys: str) -> bool:
            return any(fields.get(key, "")[:1] in ("T", "t", "1") for key in keys)

        name, axes = fields.get("ElementDataFile", ""), numbers("NDims", [math.nan])[0]
        wrong = {
            "NDims": axes not in (2, 3),
            "ElementType": fields.get("ElementType") not in TYPES,
            "ElementNumberOfChannels": numbers("ElementNumberOfChannels", [1])[0] != 1,
            "BinaryData": "BinaryData" in fields and not is_true("BinaryData"),
            "ElementDataFile": not name or name.startswith("LIST") or "%" in name or "\0" in name,
        }
        for key in filter(wrong.get, wrong):
            raise InputError(
                f"{path} has {key} = {fields.get(key, '')[:40]}",
                "give one file of binary grey values, with two or three axes",
            )
        n, steps, origin = int(axes), np.eye(3), np.zeros(3)
        sides = numbers("DimSize", [math.nan] * n)
        spacing = numbers("ElementSpacing ElementSize", [1] * n)
        if (sides < 1).any() or (sides % 1).any() or not spacing.all():
            raise InputError(f"{path} has no DimSize or ElementSpacing above 0", "correct it")
        ways = numbers("TransformMatrix Rotation Orientation", list(np.eye(n).flat))
        steps[:n, :n] = ways.reshape(n, n) * spacing[:, None]
        origin[:n] = numbers("Offset Position Origin", [0] * n)
        order = ">" if is_true("BinaryDataByteOrderMSB", "ElementByteOrderMSB") else "<"
        dtype = np.dtype(order + TYPES[fields["ElementType"]])
        shape = (1, *map(int, sides[::-1]))[-3:]
        data, offset = (path, end) if name.upper() == "LOCAL" else (path.parent / name, 0)
        with reading(data):
            spare = data.stat().st_size - math.prod(shape) * dtype.itemsize
        if skipped := int(numbers("HeaderSize", [0])[0]):
            offset = spare if skipped < 0 else skipped  # -1 means that the pixels come last
        if not is_true("CompressedData") and not 0 <= offset <= spare:
            raise InputError(f"{data} ends within its pixels", "copy it again")
        return cls(fields, shape, dtype, steps, origin, data, offset, is_true("CompressedData"))

    def pixels(self) -> np.ndarray:
        """All of them, as they are stored."""
        require_memory(self.data, self.shape, 1 + self.dtype.itemsize / 2)
        size = math.prod(self.shape) * self.dtype.itemsize
        with reading(self.data), open(self.data, "rb") as file:
            file.seek(self.offset)
            data = file.read(-1 if self.is_compressed else size)
        if self.is_compressed:
            stream = zlib.decompressobj(zlib.MAX_WBITS | 32)  # with zlib's header or gzip's
            data = stream.decompress(data, size + 1)
            data = data if stream.eof else b""
        if len(data) != size:
            raise InputError(f"{self.data} does not hold the pixels of its header", "copy it again")
        return np.frombuffer(data, self.dtype).reshape(self.shape)


def header_fields(path: Path) -> tuple[dict[str, str], int]:
    """Each key's text, and the byte after the header. ElementDataFile is always its last key."""
    fields, end = {}, 0
    for line in first_bytes(path, LONGEST_HEADER).split(b"\n"):
        key, _, value = line.decode("utf-8-sig", "replace").partition("=")
        fields[key.strip()], end = value.strip(), end + len(line) + 1
        if "ElementDataFile" in fields:
            break
    return fields, end
