"""Importing the modules of moves.py under their former paths."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from .moves import GONE, THINNED

PREFIX = "mpgrecon."


def locate(module: str, name: str) -> tuple[ModuleType, str]:
    """Today's module and name for a name in a former module; else an AttributeError."""
    move = (GONE | THINNED)[module.removeprefix(PREFIX)]
    current = move.renamed.get(name, name)
    for home in [] if name.startswith("__") else move.homes.split():
        if hasattr(found := import_module(PREFIX + home), current):
            return found, current
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class FormerModule(ModuleType):
    """Reads and sets its names where they now are."""

    def __getattr__(self, name: str) -> Any:
        if name == "__all__":
            move = GONE[self.__name__.removeprefix(PREFIX)]
            homes = [import_module(PREFIX + home) for home in move.homes.split()]
            return [*move.renamed, *(key for home in homes for key in vars(home) if key[0] != "_")]
        return getattr(*locate(self.__name__, name))

    def __setattr__(self, name: str, value: Any) -> None:
        try:
            home, current = locate(self.__name__, name)
        except AttributeError:
            return super().__setattr__(name, value)
        setattr(home, current, value)


class FormerModuleFinder:
    """Python asks it last, for the modules that it has not found."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        """A specification for a module that is gone, and None for any other."""
        known = name.startswith(PREFIX) and name.removeprefix(PREFIX) in GONE
        return ModuleSpec(name, self) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        """The stand-in."""
        return FormerModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        """Nothing: a stand-in has no code of its own."""


def install() -> None:
    """Make the former paths importable."""
    sys.meta_path.append(FormerModuleFinder())


def keep_moved_names(module: str) -> None:
    """Let a module of THINNED go on giving the names that have left it."""
    vars(sys.modules[module])["__getattr__"] = lambda name: getattr(*locate(module, name))
