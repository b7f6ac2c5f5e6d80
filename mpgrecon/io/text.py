"""Text files as editors, spreadsheets and instruments save them."""

import codecs
from pathlib import Path

from ..errors import InputError

MAX_BYTES = 64 << 20


def read_text(path: Path, kind: str) -> str:
    """A file's text, from UTF-8 or UTF-16 with any line ends.

    `kind` says what the file should be.
    """
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror})", "check the path") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES >> 20} MiB", f"give {kind}")
    encoding = (
        "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    )
    # Only comments can hold bytes of a legacy code page unnoticed; keys and values are checked.
    return data.decode(encoding, "replace").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
