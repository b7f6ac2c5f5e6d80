"""Option types and option groups that the commands share, and where options get their defaults.

The command line beats MPGRECON_<COMMAND>_<OPTION>, which beats MPGRECON_<OPTION>, which beats
the --config file.
"""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from ..errors import InputError
from ..io.formats import ENDINGS
from ..read_options import ANGLE_UNITS, UPWARDS
from .console import log

TABLE_FORMATS = ("table", "json", "csv")
Decorator = Callable[[Any], Any]


class Option(click.Option):
    @property
    def key(self) -> str:
        """The long name as a config file or a variable spells it."""
        return _key(max(self.opts, key=len))

    def is_meant_for_another(self, value: Any) -> bool:
        """--format means one thing to recon and another to evaluate."""
        choices = getattr(self.type, "choices", ())
        return self.key == "format" and value not in choices and value in (*ENDINGS, *TABLE_FORMATS)

    def resolve_envvar_value(self, ctx: click.Context) -> str | None:
        own, shared = (
            os.environ.get(f"mpgrecon_{scope}{self.key}".upper())
            for scope in (f"{ctx.command.name}_", "")
        )
        return own or (None if self.is_meant_for_another(shared) else shared) or None


def option(*names: str, **attributes: Any) -> Decorator:
    return click.option(*names, cls=Option, **attributes)


def _key(name: str) -> str:
    return name.lstrip("-").replace("-", "_").lower()


def together(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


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
        return self.name

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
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
    """As many numbers as `name` has words; any number if it ends in dots."""

    def parse(text: str) -> tuple[Any, ...]:
        found = tuple(kind(part) for part in text.split(","))
        if not name.endswith("...") and len(found) != len(name.split(",")):
            raise ValueError
        return found

    return Parsed(name, parse)


def _slice(text: str) -> slice:
    parts = [int(part) if part.strip() else None for part in text.split(":")]
    if len(parts) == 1 and parts[0] is not None:
        return slice(parts[0], parts[0] + 1 or None)
    if len(parts) not in (2, 3):
        raise ValueError
    return slice(*parts)


SLICE = Parsed("START:END", _slice)


def _load_config(ctx: click.Context, param: click.Parameter, path: str | None) -> None:
    """Top-level keys go to every command that has the option, and a [command] table to that one."""
    if path is None or ctx.resilient_parsing:
        return
    from ..io import toml

    commands = getattr(ctx.find_root().command, "commands", {})
    known = {
        name: {p.key: p for p in command.params if isinstance(p, Option)}
        for name, command in commands.items()
    }
    own = known[ctx.command.name]
    with as_usage_error():
        table = {_key(key): value for key, value in toml.load(Path(path)).items()}
        sections = {name: table.pop(name) for name in known if isinstance(table.get(name), dict)}
        toml.require_known_keys(table, {key for options in known.values() for key in options}, path)
        for name, section in sections.items():
            toml.require_known_keys(map(_key, section), known[name], f"[{name}] in {path}")
    values = {
        key: value
        for key, value in table.items()
        if key in own and not own[key].is_meant_for_another(value)
    }
    values |= {_key(key): value for key, value in sections.get(ctx.command.name, {}).items()}
    ctx.default_map = {
        str(own[key].name): ",".join(map(str, value)) if isinstance(value, list) else str(value)
        for key, value in values.items()
    }


def _log_level(level: int) -> Callable[[click.Context, click.Parameter, bool], None]:
    def apply(ctx: click.Context, param: click.Parameter, wanted: bool) -> None:
        if wanted:
            log.setLevel(level)

    return apply


verbosity = together(
    option(
        "-q",
        "--quiet",
        is_flag=True,
        expose_value=False,
        callback=_log_level(logging.ERROR),
        help="Log only errors.",
    ),
    option(
        "-v",
        "--verbose",
        is_flag=True,
        expose_value=False,
        callback=_log_level(logging.DEBUG),
        help="Log every step.",
    ),
)
common = together(
    option(
        "--config",
        type=click.Path(),
        metavar="FILE.toml",
        is_eager=True,
        expose_value=False,
        callback=_load_config,
        help="Read options from a file.",
    ),
    verbosity,
)
device = together(
    option(
        "--device",
        default="auto",
        metavar="auto|cpu|cuda[:N]",
        help="auto (the default) takes a working GPU, else the CPU.",
    ),
    option(
        "--threads",
        type=click.IntRange(1, 4096),
        metavar="N",
        help="CPU threads. Default: the job's allocation.",
    ),
)
reading = together(
    option(
        "--geometry",
        type=click.Path(),
        metavar="FILE.toml",
        help="The scanner, over what the file says.",
    ),
    option(
        "--center",
        type=Parsed("COLUMN|auto", lambda text: "auto" if text.lower() == "auto" else float(text)),
        help="The axis's column, from 0. Default: the file's, else auto.",
    ),
    option("--pixel-size", type=float, metavar="MM", help="The detector's pitch."),
    option(
        "--I0", "--i0", "I0", type=float, metavar="PHOTONS", help="Photons per ray with no object."
    ),
    option("--sigma", type=float, metavar="PHOTONS", help="The electronic noise."),
    option("--gain", type=float, metavar="UNITS", help="Detector units per photon."),
    option(
        "--saturation", type=float, metavar="READING", help="Readings from here up get no weight."
    ),
    option(
        "--mu-water",
        type=float,
        metavar="1/MM",
        help="The attenuation of water, for HU. Default: 0.02.",
    ),
    option("--rows", type=SLICE, help="Use only these detector rows."),
    option("--views", type=Parsed("START:END[:STEP]", _slice), help="Use only these views."),
    option("--bin", type=int, metavar="N", help="Add up N x N pixels."),
    option(
        "--rings/--no-rings",
        default=None,
        help="Correct each pixel's I0. Default: when I0 comes from flats.",
    ),
    option(
        "--rescale-flat/--no-rescale-flat",
        default=None,
        help="Match I0 to the air. Default: when I0 comes from flats.",
    ),
    option(
        "--flat-per-view/--no-flat-per-view",
        default=None,
        help="Default: when there are as many flats as views.",
    ),
    option("--entry", metavar="GROUP", help="Which scan, in a file with several."),
    option("--data-path", metavar="[FILE::]PATH", help="The dataset of readings."),
    option("--theta-path", metavar="[FILE::]PATH", help="The dataset of angles."),
    option(
        "--flat-path", metavar="[FILE::]PATH", help="The dataset of flats, or a Data Exchange file."
    ),
    option(
        "--dark-path", metavar="[FILE::]PATH", help="The dataset of darks, or a Data Exchange file."
    ),
    option("--key-path", metavar="[FILE::]PATH", help="The NXtomo image_key."),
    option("--axes", metavar="theta:y:x", help="The order of the readings' axes."),
    option(
        "--angles",
        type=numbers("FIRST,LAST"),
        help="Evenly spaced degrees, in place of the file's.",
    ),
    option("--angle-units", type=click.Choice(ANGLE_UNITS), help="The unit of the file's angles."),
    option(
        "--up",
        type=click.Choice(UPWARDS),
        help="Which end of the detector is up, for a helical NXtomo scan.",
    ),
)
