"""Failures that a user can mend. Each message is one line: the cause, then the remedy."""

import math
from collections.abc import Iterable


class MpgreconError(Exception):
    """Base of every error that the command line reports without a traceback."""


class InputError(MpgreconError, ValueError):
    """A file, an array or a setting is wrong."""


class ResourceError(MpgreconError, RuntimeError):
    """The machine lacks something: memory, disk, a GPU or an optional package."""


class Interrupted(MpgreconError):
    """A signal stopped the run."""


def require_positive(name: str, value: float | None, *, or_zero: bool = False) -> None:
    """Refuse a value that is given but not finite and positive."""
    if value is not None and not (math.isfinite(value) and (value >= 0 if or_zero else value > 0)):
        wanted = "zero or more" if or_zero else "above zero"
        raise InputError(f"{name} is {value:g}; give a finite number {wanted}")


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if value not in choices:
        raise InputError(f"{name} {value!r} is unknown; choose one of {', '.join(choices)}")
