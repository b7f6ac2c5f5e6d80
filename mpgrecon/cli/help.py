"""Help that puts a command's options under headings, and ends with examples."""

from collections.abc import Mapping, Sequence
from typing import Any

import click

from .config import Decorator

FIRST_HEADING = "Most used options, which are described in full below"
LAST_HEADING = "Configuration and logging"  # which also takes --help


def heading(title: str) -> Decorator:
    """The title of the options that follow it, up to the next heading."""

    def apply(function: Any) -> Any:
        for parameter in function.__click_params__:  # decorators are applied from the last up
            vars(parameter).setdefault("heading", title)
        return function

    return apply


class Command(click.Command):
    """A command whose help starts with `most_used` options and ends with `examples`.

    The former has a usage and a few words for each, so that they fit a terminal's first screen.
    An example is a sentence and the command line that it describes.
    """

    def __init__(
        self,
        *arguments: Any,
        examples: Sequence[tuple[str, str]] = (),
        most_used: Mapping[str, str] | None = None,
        **attributes: Any,
    ) -> None:
        super().__init__(*arguments, **attributes)
        self.examples, self.most_used = examples, most_used

    def sections(self, ctx: click.Context) -> dict[str, list[tuple[str, str]]]:
        """By heading, each option's spellings and its text."""
        found: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                found.setdefault(getattr(parameter, "heading", LAST_HEADING), []).append(record)
        return found

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write the options under their headings."""
        first = {FIRST_HEADING: list(self.most_used.items())} if self.most_used else {}
        for title, records in (first | self.sections(ctx)).items():
            with formatter.section(title):
                formatter.write_dl(records, col_max=24)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write the examples. A command stays on one line, so that it can be copied."""
        with formatter.section("Examples"):
            for purpose, line in self.examples:
                formatter.write_text(purpose)
                formatter.write(f"      {line}\n")
