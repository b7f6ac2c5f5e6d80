"""The text headers of laboratory scanners: keys and values, which may stand in sections."""

import math
import re
from pathlib import Path

from ...errors import InputError
from ..text import read_text


class Fields:
    """Keys count without their case and spaces. `line` has a key and its value as its groups.

    Real headers hold XML and repeat their keys, which configparser refuses. With no `section`,
    one is found in any.
    """

    def __init__(self, path: Path, section: str = "", line: str = "(.*?)=(.*)") -> None:
        self.path, self.section, own = path, section, ""
        self.values: dict[tuple[str, str], str] = {}
        for text in map(str.strip, read_text(path, "the scanner's header").split("\n")):
            if heading := re.match(r"\[(.*?)\]", text):
                own = _plain(heading[1])
            elif entry := re.match(line, text):
                key, value = _plain(entry[1]), entry[2].strip().strip('"')
                self.values[own, key] = value
                self.values.setdefault(("", key), value)

    def text(self, key: str, section: str = "") -> str:
        """A value, or "" if there is none."""
        return self.values.get((_plain(section or self.section), _plain(key)), "")

    def number(self, key: str, default: float | None = None, section: str = "") -> float:
        """A finite value. Without a `default`, the key must be there."""
        text, section = self.text(key, section), section or self.section
        if not text and default is not None:
            return default
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            place = f" under [{section}]" * bool(section)
            found = f"{key}={text[:40]}" if text else f"no {key}{place}"
            raise InputError(f"{self.path} has {found}", "give it a number")
        return value

    def positive(self, key: str, section: str = "") -> float:
        """A length or a count."""
        if (value := self.number(key, section=section)) <= 0:
            raise InputError(f"{self.path} has {key}={value:g}", "give it a number above zero")
        return value


def _plain(name: str) -> str:
    return "".join(name.lower().split())
