"""Where an option gets its value.

The command line beats MPGRECON_<COMMAND>_<OPTION>, which beats MPGRECON_<OPTION>, which beats
the --config file.
"""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from ..registry import FORMATS
from .console import log
from .types import as_usage_error

TABLE_FORMATS = ("table", "json", "csv")
CONFIG_FILE = "mpgrecon.config"  # its key in the context
Decorator = Callable[[Any], Any]


class Option(click.Option):
    """An option that variables and config files can set too."""

    @property
    def key(self) -> str:
        """The long name as a config file or a variable spells it."""
        return _key(max(self.opts, key=len))

    def is_meant_for_another(self, value: Any) -> bool:
        """--format means one thing to recon and another to evaluate."""
        choices = getattr(self.type, "choices", ())
        return self.key == "format" and value not in choices and value in (*FORMATS, *TABLE_FORMATS)

    def resolve_envvar_value(self, ctx: click.Context) -> str | None:
        """This command's variable, or else the one for all commands."""
        own, shared = (
            os.environ.get(f"mpgrecon_{scope}{self.key}".upper())
            for scope in (f"{ctx.command.name}_", "")
        )
        return own or (None if self.is_meant_for_another(shared) else shared) or None


def option(*names: str, **attributes: Any) -> Decorator:
    """Like `click.option`, for an `Option`."""
    return click.option(*names, cls=Option, **attributes)


def _key(name: str) -> str:
    return name.lstrip("-").replace("-", "_").lower()


def load_config(ctx: click.Context, param: click.Parameter, path: str | None) -> None:
    """Top-level keys go to every command that has the option, and a [command] table to that one."""
    if path is None or ctx.resilient_parsing:
        return
    from ..io import toml

    ctx.meta[CONFIG_FILE] = Path(path)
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
    if isinstance(strength := values.get("strength"), str):
        _check_decimal_comma(strength, path)
    ctx.default_map = {
        str(own[key].name): ", ".join(map(str, value)) if isinstance(value, list) else str(value)
        for key, value in values.items()
    }


def _check_decimal_comma(text: str, path: str) -> None:
    """Refuse a number with a decimal comma.

    Only a list of any length, as --strength takes, can swallow one.
    """
    if found := re.fullmatch(r"\s*(\d+),(\d+)\s*", text):
        cause = f'strength = "{found[0]}" in {path} may be one number or two'
        remedy = "write {0}.{1} for one, or [{0}, {1}] for two".format(*found.groups())
        if not int(found[1]):
            raise click.UsageError(f"{cause}; {remedy}")
        log.warning("%s, and is taken for two; %s", cause, remedy)


def config_files() -> list[Path]:
    """The config file that the running command has read, if any."""
    path = click.get_current_context().meta.get(CONFIG_FILE)
    return [path] if path else []


def warn_of_unused(reasons: dict[str, str]) -> None:
    """Warn of each of some parameters that was typed, with the reason that it has no effect.

    A variable or a config file serves many runs, so what it sets need not apply to this one.
    """
    ctx = click.get_current_context()
    for parameter in ctx.command.params:
        name = str(parameter.name)
        if name in reasons and ctx.get_parameter_source(name) is ParameterSource.COMMANDLINE:
            log.warning("%s has no effect %s", parameter.opts[0], reasons[name])
