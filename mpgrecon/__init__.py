"""Ultra-low-dose X-ray CT reconstruction with a mixed Poisson-Gaussian noise model."""

from importlib import import_module
from typing import Any

from .version import VERSION as __version__

# Imported on first use, so that `mpgrecon --help` does not wait for NumPy.
_HOMES = {
    "Geometry": "geometry",
    "Grid": "grid",
    "MpgreconError": "errors",
    "Projector": "projector",
    "Scan": "scan",
    "Settings": "settings",
    "Volume": "volume",
    "evaluate": "report.metrics",
    "read_scan": "io.scans",
    "read_volume": "io.volumes",
    "reconstruct": "reconstruction",
    "simulate": "simulation",
    "tomopy_algorithm": "tomopy_plugin",
    "write_scan": "io.scan_writer",
    "write_volume": "io.volumes",
}
__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mpgrecon' has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
