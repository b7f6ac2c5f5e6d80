"""Help that puts a command's options under headings, and ends with examples."""

from collections.abc import Sequence
from typing import Any

import click

from .config import Decorator

LAST_HEADING = "Configuration and logging"  # which also takes --help


def heading(title: str) -> Decorator:
    """The title of the options that follow it, up to the next heading."""

    def apply(function: Any) -> Any:
        for parameter in function.__click_params__:  # decorators are applied from the last up
            vars(parameter).setdefault("heading", title)
        return function

    return apply


class Command(click.Command):
    """A command with `examples`, each a sentence and the command line that it describes."""

    def __init__(
        self, *arguments: Any, examples: Sequence[tuple[str, str]] = (), **attributes: Any
    ) -> None:
        super().__init__(*arguments, **attributes)
        self.examples = examples

    def sections(self, ctx: click.Context) -> dict[str, list[tuple[str, str]]]:
        """By heading, each option's spellings and its text."""
        found: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                found.setdefault(getattr(parameter, "heading", LAST_HEADING), []).append(record)
        return found

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write the options under their headings."""
        for title, records in self.sections(ctx).items():
            with formatter.section(title):
                formatter.write_dl(records, col_max=24)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write the examples. A command stays on one line, so that it can be copied."""
        with formatter.section("Examples"):
            for purpose, line in self.examples:
                formatter.write_text(purpose)
                formatter.write(f"      {line}\n")
