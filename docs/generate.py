"""Writes options.md and reference.md from the code, as plain Markdown. `make docs` runs it.

They go beside this file, or into the folder that its argument names.
"""

import inspect
import re
import sys
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

import click
import griffe

import mpgrecon
from mpgrecon.cli.commands import cli

DOCS = Path(__file__).parent
NOTICE = "<!-- docs/generate.py writes this page from the code. Change the code instead. -->"
BEYOND_THE_TOP = (
    "simulation.preset",
    "simulation.lower_dose",
    "simulation.insert_rois",
    "simulation.expose_body",
    "simulation.Implant",
    "simulation.Tube",
    "simulation.Protocol",
    "simulation.clinical_scan",
    "report.metrics.Roi",
    "likelihoods.Likelihood",
    "priors.Prior",
    "io.scans.Reader",
    "io.formats.VolumeFormat",
    "torch.project",
    "torch.backproject",
    "torch.mpg_loss",
)
LONGEST_SIGNATURE = 90


def as_markdown(text: str) -> str:
    """Outside of code, nothing in a docstring is markup."""
    parts = re.split(r"(`[^`]*`)", text)
    parts[::2] = [
        re.sub(
            r"(?<![\w-])--[A-Za-z][\w-]*", r"`\g<0>`", re.sub(r"\*|<(?=\w)|\b_", r"\\\g<0>", part)
        )
        for part in parts[::2]
    ]
    return "".join(parts)


def table(heading: str, rows: list[tuple[str, str]]) -> str:
    lines = [(heading, "Meaning"), ("---", "---")]
    lines += [(f"`{name}`", as_markdown(" ".join(text.split()))) for name, text in rows]
    escaped = ([cell.replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {left} | {right} |" for left, right in escaped)


def options() -> Iterator[str]:
    yield "# Options"
    yield NOTICE
    yield (
        "This is what `mpgrecon COMMAND --help` prints. [Commands](commands.md) has the rules that "
        "they share, and how to set an option in a config file or a variable."
    )
    shown: dict[tuple, str] = {}
    for name, command in cli.commands.items():
        context = click.Context(command, **cli.context_settings)
        yield f"## {name}"
        yield f"    mpgrecon {name} {' '.join(command.collect_usage_pieces(context))}"
        yield as_markdown(inspect.cleandoc(command.help))
        for title, records in command.sections(context).items():
            first = shown.setdefault(tuple(records), name)
            if first == name:
                yield f"**{title}**"
                yield table("Option", records)
            else:
                yield f"**{title}**: as for [{first}](#{first})."
        examples = "\n".join(f"# {purpose}\n{line}" for purpose, line in command.examples)
        yield f"```bash\n{examples}\n```"


def parameters(item: griffe.Object) -> list[str]:
    words: list[str] = []
    for each in item.parameters:
        if each.kind is griffe.ParameterKind.keyword_only and "*" not in words:
            words.append("*")
        stars = {"var_positional": "*", "var_keyword": "**"}.get(each.kind.name, "")
        default = "" if stars or each.default is None else f"={value(each.default, item)}"
        words += [stars + each.name + default] * (each.name not in ("self", "cls"))
    return words


def signature(name: str, item: griffe.Object) -> str:
    words = parameters(item)
    line = f"{name}({', '.join(words)})"
    if len(line) > LONGEST_SIGNATURE:
        line = f"{name}(\n" + "".join(f"    {word},\n" for word in words) + ")"
    return line


def value(default: object, owner: griffe.Object) -> str:
    """A default as its value, and not as the name of a constant."""
    found = eval(str(default), vars(import_module(owner.module.path)))
    # With the quotes that ruff, which also formats the pages' code, would put.
    return getattr(found, "__name__", repr(found).replace("'", '"'))


def docstring(item: griffe.Object) -> Iterator[str]:
    for section in item.docstring.parse(
        "google", warn_missing_types=False, returns_multiple_items=False, returns_named_value=False
    ):
        kind, content = section.kind.value, section.value
        if kind == "parameters":
            yield table("Argument", [(each.name, each.description) for each in content])
        elif kind == "returns":
            yield "**Returns:** " + as_markdown(content[0].description)
        elif kind == "admonition":
            yield f"```pycon\n{content.description}\n```"
        else:
            yield as_markdown(content)


def members(item: griffe.Object) -> Iterator[tuple[str, str]]:
    """The public methods, properties and fields that have a docstring."""
    inherited = item.inherited_members if item.name in ("Projector", "Geometry") else {}
    for name, member in (inherited | item.members).items():
        if not name.startswith("_") and member.docstring:
            called = f"{name}({', '.join(parameters(member))})" if member.is_function else name
            yield called, member.docstring.value


def reference() -> Iterator[str]:
    yield "# API reference"
    yield NOTICE
    yield (
        "These are the docstrings of the public names. [The Python API](python.md) shows them "
        "at work."
    )
    package = griffe.load("mpgrecon", search_paths=[DOCS.parent], allow_inspection=False)
    names = [name for name in mpgrecon.__all__ if not name.startswith("_")]
    for name in (*sorted(names, key=lambda name: name[0].isupper()), *BEYOND_THE_TOP):
        item = package[name]
        item = item.final_target if item.is_alias else item
        yield f"## {name}"
        yield f"```py\n{signature(f'mpgrecon.{name}', item)}\n```"
        yield from docstring(item)
        if item.is_class and (found := list(members(item))):
            yield table("Member", found)


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else DOCS
    for page in (options, reference):
        (folder / f"{page.__name__}.md").write_text("\n\n".join(page()) + "\n", "utf-8")
