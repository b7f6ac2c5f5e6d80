"""Failures that a user can mend. Each message is one line: the cause, then the remedy."""

import math
from collections.abc import Iterable
from typing import Any

# The solver squares readings and adds them up in float32, which ends at 3e38.
MOST_PHOTONS = 1e15
MOST_HARDENING = 0.25  # X; a tube with almost no filter comes near it
LONGEST_QUOTE = 60  # letters of a wrong value that a one-line message repeats


class MpgreconError(Exception):
    """Base of every error that the command line reports without a traceback.

    Its text is the two arguments, joined by a semicolon. Both are also its attributes.

    Args:
        cause: What is wrong.
        remedy: What the user can do about it.
    """

    def __init__(self, cause: object = "", remedy: str = "") -> None:
        super().__init__(f"{cause}; {remedy}" if remedy else cause)
        self.cause, self.remedy = str(cause), remedy


class InputError(MpgreconError, ValueError):
    """A file, an array or a setting is wrong."""


class ResourceError(MpgreconError, RuntimeError):
    """The machine lacks something: memory, disk, a GPU or an optional package."""


class DeviceError(ResourceError):
    """A GPU failed, or is too small for a job that the CPU may still do."""


class Interrupted(MpgreconError):
    """A signal stopped the run."""


def require_finite(name: str, value: Any, wanted: str = "a finite number") -> None:
    """Refuse anything but one finite number. `wanted` words the remedy."""
    try:
        if not math.isfinite(value):
            raise InputError(f"{name} is {float(value):g}", f"give {wanted}")
    except (TypeError, OverflowError):
        raise InputError(f"{name} is {_brief(value)}", f"give {wanted}") from None


def require_positive(name: str, value: float | None, *, or_zero: bool = False) -> None:
    """Refuse a value that is given but not finite and positive."""
    if value is None:
        return
    wanted = f"a finite number {'zero or more' if or_zero else 'above zero'}"
    require_finite(name, value, wanted)
    if not (value >= 0 if or_zero else value > 0):
        raise InputError(f"{name} is {float(value):g}", f"give {wanted}")


def require_within(
    name: str, value: float | None, low: float, high: float, *, or_zero: bool = False
) -> None:
    """Refuse a value that is given but not positive and from `low` to `high`."""
    require_positive(name, value, or_zero=or_zero)
    if value and not low <= value <= high:
        wanted = f"{low:g} to {high:g}" if low else f"at most {high:g}"
        raise InputError(
            f"{name} is {float(value):g}, which is past what single precision can compute with",
            f"check its unit, and give {wanted}",
        )


def require_hardening(value: float | None) -> None:
    """Refuse a beam hardening X that is given but that no tube has."""
    require_positive("the hardening", value, or_zero=True)
    if value and value > MOST_HARDENING:
        raise InputError(
            f"the hardening is {value:g}",
            f"give 0 to {MOST_HARDENING:g}. A clinical tube has about 0.02",
        )


def require_whole(name: str, value: Any) -> int:
    """The value as an integer, if it is a whole number."""
    require_finite(name, value, "a whole number")
    if value != int(value):
        raise InputError(f"{name} is {float(value):g}", "give a whole number")
    return int(value)


def require_type(name: str, value: object, kind: Any, remedy: str) -> None:
    """Refuse a value that is not of a class, or of a union of classes."""
    if not isinstance(value, kind):
        raise InputError(f"{name} is {_brief(value)}", remedy)


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of some words."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{name} {_brief(value)} is unknown", f"choose one of {', '.join(choices)}"
        )


def _brief(value: object) -> str:
    text = repr(value)
    return (
        text
        if len(text) <= LONGEST_QUOTE and "\n" not in text
        else f"of type {type(value).__name__}"
    )


def printable(text: str) -> str:
    """Control characters and undecodable bytes, spelled out."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def reason_of(error: Exception, letters: int | None = None) -> str:
    """A library's error on one line, cut to so many letters. One with no text gives its kind."""
    return " ".join(str(error).split())[:letters] or type(error).__name__
