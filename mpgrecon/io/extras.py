"""The libraries that only some formats need."""

from importlib import import_module
from typing import Any

from ..errors import ResourceError


def optional(module: str, extra: str, what: object) -> Any:
    """The module, or an error that names the `extra` which `what` needs."""
    try:
        return import_module(module)
    except ImportError:
        raise ResourceError(
            f"{what} needs the package {module.partition('.')[0]}",
            f"run `pip install 'mpgrecon[{extra}]'`",
        ) from None
