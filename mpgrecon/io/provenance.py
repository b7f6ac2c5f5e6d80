"""What our files say about themselves."""

import json
import math
from typing import Any

import numpy as np

from ..errors import InputError
from ..volume import Volume

FORMAT_VERSION = 1
# Of a scan with an entry that earlier releases would pass over, and so misread it.
NEWEST_SCAN_VERSION = 4
LEVELS_VERSION = 5  # of a volume of whole numbers, for the same reason


def require_known_version(version: Any, name: object, newest: int = FORMAT_VERSION) -> None:
    """Refuse the file `name` if a later release wrote it in a format unknown to this one."""
    if not isinstance(version, int | float | np.number) or not 1 <= version <= newest:
        raise InputError(
            f"{name} has format_version {version} and this mpgrecon reads up to {newest}",
            "upgrade mpgrecon",
        )


def plain(value: Any) -> Any:
    """A value made of JSON's types alone; JSON has no NaN or infinity, so those become null."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def describe(volume: Volume) -> dict[str, Any]:
    """What TIFF, NIfTI and DICOM have no field for; they carry it as JSON."""
    grid = volume.grid
    return plain(
        {
            "mpgrecon": FORMAT_VERSION,
            "units": volume.units,
            "mu_water": volume.mu_water,
            "voxel_size": grid.voxel_size,
            "origin": grid.start,
            "provenance": volume.provenance,
        }
    )


def from_description(text: Any) -> dict[str, Any]:
    """The result of `describe`, or nothing if another program wrote the text."""
    try:
        found = json.loads(text)
    except (TypeError, ValueError):
        return {}
    if not isinstance(found, dict) or "mpgrecon" not in found:
        return {}
    require_known_version(found["mpgrecon"], "the volume")
    return found
