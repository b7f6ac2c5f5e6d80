"""Refusing what cannot fit, before anything is allocated."""

import math
from pathlib import Path

from ..backend.resources import available_memory, format_bytes
from ..errors import ResourceError


def require_memory(what: Path | str, shape: tuple[int, ...], copies: float = 1) -> None:
    """Refuse to load what needs more than the job's memory, as `copies` float32 arrays."""
    needed, available = 4 * copies * math.prod(shape), available_memory()
    if needed > available:
        raise ResourceError(
            f"{what} ({' x '.join(map(str, shape))}) needs {format_bytes(needed)} and this job "
            f"has {format_bytes(available)}",
            "take a part of it, or use a larger machine",
        )
