"""TOML files as editors save them."""

import codecs
import difflib
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..errors import InputError

MAX_BYTES = 64 << 20


def load(path: Path) -> dict[str, Any]:
    """A file's table, from UTF-8 or UTF-16 with any line ends."""
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}); check the path") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES >> 20} MiB; give a TOML text file")
    encoding = (
        "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    )
    # Only comments can hold bytes of a legacy code page unnoticed; keys and values are checked.
    text = data.decode(encoding, "replace").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}; correct that line") from None


def require_known_keys(found: Iterable[str], known: Iterable[str], where: object) -> None:
    """Refuse the first unknown key, and suggest the nearest known one."""
    known = list(known)
    for key in found:
        if key not in known:
            near = difflib.get_close_matches(key, known, 1) or difflib.get_close_matches(
                key.lower(), known, 1
            )
            remedy = f"did you mean {near[0]!r}?" if near else f"the keys are {', '.join(known)}"
            raise InputError(f"{where} has the unknown key {key!r}; {remedy}")
