"""Describes what programs can depend on in the mpgrecon that is imported.

On a released commit, `python -m tests.released.surface > tests/released/VERSION.json` pins it.
"""

import dataclasses
import importlib
import inspect
import json
import pkgutil
import re
import tempfile
from pathlib import Path

import mpgrecon
from mpgrecon.cli.main import cli
from tests.files import data_exchange
from tests.support import ROOT, run, small_scan

LITERALS = (type(None), bool, int, float, str)
SPECIAL_METHODS = ("__call__", "__getitem__", "__len__", "__enter__", "__exit__")


def parameters(function):
    """As written, without annotations. A default that is not a literal is `...`."""
    words, starred = [], False
    for p in inspect.signature(function).parameters.values():
        if p.kind == p.KEYWORD_ONLY and not starred:
            words.append("*")
        starred |= p.kind in (p.KEYWORD_ONLY, p.VAR_POSITIONAL)
        prefix = {p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        default = repr(p.default) if isinstance(p.default, LITERALS) else "..."
        words.append(prefix + p.name + ("" if p.default is p.empty else f"={default}"))
    return " ".join(words)


def _members(name, kind):
    yield name, parameters(kind.__init__) if inspect.isfunction(kind.__init__) else None
    for field in dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else []:
        yield f"{name}.{field.name}", None
    for member in vars(kind):
        if not member.startswith("_") or member in SPECIAL_METHODS:
            value = getattr(kind, member)
            routine = inspect.isfunction(value) or inspect.ismethod(value)
            yield f"{name}.{member}", parameters(value) if routine else None


def in_manual():
    """The names that the manual imports, gives a heading, or sets in capitals and as code."""
    text = "\n".join(path.read_text() for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")])
    imported = re.findall(r"^from mpgrecon\S* import (.*)", text, re.MULTILINE)
    headings = re.findall(r"^#+ (.*)", (ROOT / "docs/reference.md").read_text(), re.MULTILINE)
    spans = re.findall(r"`(?:\w+\.)*([A-Z]\w+)[`.]|`@(\w+)", text)
    return set(re.findall(r"\w+", " ".join([*imported, *headings, *map("".join, spans)])))


def python_names():
    """For each module, the names that a package's `__all__` or the manual offers.

    A function or a class is pinned where it is defined, with its parameters and its members.
    """
    found = pkgutil.walk_packages(mpgrecon.__path__, "mpgrecon.")
    paths = ["mpgrecon", *(each.name for each in found if not re.search(r"\._|compat", each.name))]
    modules = {path: importlib.import_module(path) for path in paths}
    exports = {path: getattr(module, "__all__", ()) for path, module in modules.items()}
    exported = {id(getattr(modules[path], name)) for path in paths for name in exports[path]}
    offered, manual = {}, in_manual() | {"ReadOptions"}  # which `ScanFile` and `Reader` take
    for path, module in modules.items():
        names = {}
        for name in sorted({*exports[path], *(name for name in vars(module) if name[0] != "_")}):
            value = getattr(module, name)
            if id(value) not in exported and name not in manual:
                continue
            own = getattr(value, "__module__", None) == path
            if own and inspect.isclass(value):
                names.update(_members(name, value))
            elif own and inspect.isfunction(value):
                names[name] = parameters(value)
            elif name in exports[path] or (
                name in manual
                and re.search(rf"^{name} = ", inspect.getsource(module), re.MULTILINE)
            ):
                names[name] = None
        offered |= {path: names} if names else {}
    return offered


def options():
    """For each command, each option's spellings by its key in variables and config files."""
    return {
        name: {
            option.key: {
                "flags": " ".join(option.opts + option.secondary_opts),
                "choices": " ".join(getattr(option.type, "choices", ())),
                "default": option.default if isinstance(option.default, LITERALS) else None,
            }
            for option in command.params
            if hasattr(option, "key")
        }
        for name, command in {"": cli, **cli.commands}.items()
    }


def _paths(value, path=""):
    if isinstance(value, list) and value and isinstance(value[0], dict):
        yield path  # as when the list is empty
        yield from _paths(value[0], f"{path}[]")
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from _paths(item, f"{path}.{key}".lstrip("."))
    else:
        yield path


def output_keys(folder):
    """The keys of each machine-readable output, in order, from running the commands."""
    mpgrecon.write_scan(small_scan("helical-arc", views=12, rows=3, columns=16), folder / "a.h5")
    data_exchange(folder / "b.h5")
    run("recon a.h5 b.h5 --iterations 1", folder)
    run("recon a.h5 --method fbp", folder)
    texts = {
        "recon": (folder / "a_mpg.json").read_text(),
        "recon of a measured scan": (folder / "b_mpg.json").read_text(),
        "recon --method fbp": (folder / "a_fbp.json").read_text(),
        "info --json": run("info b.h5 --json", folder).stdout,
        "evaluate --format json": run("evaluate a_mpg.h5 --format json", folder).stdout,
    }
    keys = {name: list(_paths(json.loads(text))) for name, text in texts.items()}
    heading = run("evaluate a_mpg.h5 --format csv", folder).stdout.splitlines()[0]
    plan = run("recon a.h5 --dry-run", folder).stdout.splitlines()
    return keys | {
        "evaluate --format csv": heading.split(","),
        "recon --dry-run": [line.split(":")[0] for line in plan],
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        surface = {
            "python": python_names(),
            "options": options(),
            "outputs": output_keys(Path(scratch)),
        }
    print(json.dumps(surface, indent=1, ensure_ascii=False))
