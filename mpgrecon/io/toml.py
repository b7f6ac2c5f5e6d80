"""TOML files as editors save them."""

import difflib
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..errors import InputError
from .text import read_text


def load(path: Path) -> dict[str, Any]:
    """A file's table, from UTF-8 or UTF-16 with any line ends."""
    try:
        return tomllib.loads(read_text(path, "a TOML text file"))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}", "correct that line") from None


def require_known_keys(found: Iterable[str], known: Iterable[str], where: object) -> None:
    """Refuse the first unknown key, and suggest the nearest known one."""
    known = list(known)
    for key in found:
        if key not in known:
            near = difflib.get_close_matches(key, known, 1) or difflib.get_close_matches(
                key.lower(), known, 1
            )
            remedy = f"did you mean {near[0]!r}?" if near else f"the keys are {', '.join(known)}"
            raise InputError(f"{where} has the unknown key {key!r}", remedy)
