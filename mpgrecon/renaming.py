"""Keeping the names of earlier releases alive. compat/ has the table of what moved."""

import inspect
from collections.abc import Callable
from functools import wraps
from operator import attrgetter
from typing import Any, TypeVar

T = TypeVar("T", bound=Callable[..., Any])


def formerly(**names: str) -> Callable[[T], T]:
    """Let a function take its former keywords, or a class its former keywords and attributes.

    Each argument is `old="new"`. For an attribute, the new name may be a dotted path.
    """

    def apply(target: Any) -> Any:
        if not inspect.isclass(target):
            return _with_keywords(target, names)
        kind: Any = target
        if "__init__" in vars(kind):
            kind.__init__ = _with_keywords(kind.__init__, names)
        for old, new in names.items():
            method = getattr(target, new, None)
            setattr(target, old, _method(method) if inspect.isfunction(method) else _attribute(new))
        return target

    return apply


def _with_keywords(function: Any, names: dict[str, str]) -> Any:
    known = inspect.signature(function).parameters
    names = {old: new for old, new in names.items() if new in known}

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        keywords |= {new: keywords.pop(old) for old, new in names.items() if old in keywords}
        return function(*arguments, **keywords)

    vars(call)["former_parameters"] = names
    return call if names else function


def _method(method: Any) -> Any:
    @wraps(method)
    def call(self: Any, *arguments: Any, **keywords: Any) -> Any:
        return getattr(self, method.__name__)(*arguments, **keywords)  # a subclass's, if it has one

    return call


def _attribute(path: str) -> property:
    owner, _, name = path.rpartition(".")

    def store(self: Any, value: Any) -> None:
        setattr(attrgetter(owner)(self) if owner else self, name, value)

    return property(attrgetter(path), store, doc=f"The former name of `{path}`.")
