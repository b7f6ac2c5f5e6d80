"""Ultra-low-dose X-ray CT reconstruction with a mixed Poisson-Gaussian noise model."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .compat.finder import install as _keep_former_modules
from .version import VERSION as __version__

__all__ = [
    "Geometry",
    "Grid",
    "Model",
    "MpgreconError",
    "NamedRoi",
    "Projector",
    "Scan",
    "Settings",
    "Spectrum",
    "Volume",
    "__version__",
    "evaluate",
    "measure_regions",
    "measure_task",
    "read_rois",
    "read_scan",
    "read_volume",
    "reconstruct",
    "simulate",
    "tomopy_algorithm",
    "write_scan",
    "write_volume",
]

# Editors read the first branch. Python imports each name on first use, so that `mpgrecon --help`
# does not wait for NumPy.
if TYPE_CHECKING:
    from . import likelihoods as likelihoods
    from . import priors as priors
    from . import simulation as simulation
    from .errors import MpgreconError
    from .geometry import Geometry
    from .grid import Grid
    from .io.roi_file import read_rois
    from .io.scans import read_scan
    from .io.scans.writer import write_scan
    from .io.volumes import read_volume, write_volume
    from .model import Model
    from .projector import Projector
    from .reconstruction import reconstruct
    from .report.metrics import evaluate
    from .report.regions import measure_regions
    from .report.task import measure_task
    from .rois import NamedRoi
    from .scan import Scan
    from .settings import Settings
    from .simulation import simulate
    from .spectrum import Spectrum
    from .tomopy_plugin import tomopy_algorithm
    from .volume import Volume
else:
    _HOMES = {
        "Geometry": "geometry",
        "Grid": "grid",
        "Model": "model",
        "MpgreconError": "errors",
        "NamedRoi": "rois",
        "Projector": "projector",
        "Scan": "scan",
        "Settings": "settings",
        "Spectrum": "spectrum",
        "Volume": "volume",
        "evaluate": "report.metrics",
        "measure_regions": "report.regions",
        "measure_task": "report.task",
        "read_rois": "io.roi_file",
        "read_scan": "io.scans",
        "read_volume": "io.volumes",
        "reconstruct": "reconstruction",
        "simulate": "simulation",
        "tomopy_algorithm": "tomopy_plugin",
        "write_scan": "io.scans.writer",
        "write_volume": "io.volumes",
    }

    def __getattr__(name: str) -> Any:
        if name in _HOMES:
            return getattr(import_module(f".{_HOMES[name]}", __name__), name)
        try:
            if name.isidentifier() and not name.startswith("_"):
                return import_module(f".{name}", __name__)
        except ModuleNotFoundError as error:
            if error.name != f"{__name__}.{name}":
                raise
        raise AttributeError(f"module 'mpgrecon' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "likelihoods", "priors", "simulation"])


_keep_former_modules()
