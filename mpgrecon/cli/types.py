"""From the text of options to values."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

import click

from ..errors import InputError


@contextmanager
def as_usage_error() -> Iterator[None]:
    """A value that the library refuses is, coming from an option, bad usage."""
    try:
        yield
    except InputError as error:
        raise click.UsageError(str(error), click.get_current_context()) from None


def take(kind: Any, values: dict[str, Any]) -> Any:
    """A dataclass from the options that bear its fields' names, which leave `values`."""
    given = {field.name: values.pop(field.name) for field in fields(kind) if field.name in values}
    with as_usage_error():
        return kind(**{name: value for name, value in given.items() if value is not None})


class Parsed(click.ParamType):
    """A value that a function makes from text, raising ValueError if it cannot."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name, self.parse = name, parse

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        """The form, as the help shows it."""
        return self.name

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        """The value of some text."""
        try:
            return self.parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(
                str(error)
                if isinstance(error, InputError)
                else f"{value!r} is not of the form {self.name}",
                param,
                ctx,
            )


def numbers(name: str, kind: type = float) -> Parsed:
    """An option's type that takes as many numbers as `name` has words; any number if it ends in
    dots."""

    def parse(text: str) -> tuple[Any, ...]:
        found = tuple(kind(part) for part in text.split(","))
        if not name.endswith("...") and len(found) != len(name.split(",")):
            raise ValueError
        return found

    return Parsed(name, parse)


def parse_slice(text: str) -> slice:
    """START:END[:STEP] as in Python, or one index."""
    parts = [int(part) if part.strip() else None for part in text.split(":")]
    if len(parts) == 1 and parts[0] is not None:
        return slice(parts[0], parts[0] + 1 or None)
    if len(parts) not in (2, 3):
        raise ValueError
    return slice(*parts)


def _voxel(text: str) -> tuple[float, ...]:
    sides = tuple(float(part) for part in text.split(","))
    if len(sides) not in (1, 3):
        raise ValueError
    return sides * (3 // len(sides))


def _bytes(text: str) -> int:
    from ..backend.resources import parse_bytes

    return parse_bytes(text)


SLICE = Parsed("START:END", parse_slice)
VOXEL = Parsed("SIZE|DZ,DY,DX", _voxel)
BYTES = Parsed("SIZE", _bytes)
