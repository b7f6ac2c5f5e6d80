"""tomopy's gridrec, where tomopy is installed."""

from typing import Any

import numpy as np

from ..errors import InputError, ResourceError
from ..geometry import Geometry
from ..grid import Grid
from ..volume import Volume

FILTER_NAMES = {"ramp": "ramlak", "shepp-logan": "shepp"}


def require_gridrec(geometry: Geometry) -> Any:
    """The tomopy module, if it can reconstruct this geometry."""
    if geometry.kind != "parallel":
        raise InputError(
            f"gridrec takes parallel beams and this is a {geometry.kind} scan; use --method fbp"
        )
    if geometry.roll:
        raise InputError("gridrec cannot correct a roll; use --method fbp, or --roll 0")
    if geometry.has_offsets:
        raise InputError("gridrec cannot follow a detector that shifts; use --method fbp")
    try:
        import tomopy
    except ImportError:
        raise ResourceError(
            "gridrec needs tomopy, which only conda has; run `conda install -c conda-forge "
            "tomopy`, or use --method fbp"
        ) from None
    return tomopy


def gridrec(integrals: np.ndarray, geometry: Geometry, grid: Grid, window: str) -> np.ndarray:
    """The (z, y, x) image on `grid`, in our orientation and units."""
    tomopy = require_gridrec(geometry)
    margin = geometry.columns // 2  # gridrec pads too little to keep the level right
    slices = tomopy.recon(
        np.pad(integrals, ((0, 0), (0, 0), (margin, margin)), "edge"),
        np.radians(geometry.angles),
        center=geometry.center_column + margin,
        algorithm="gridrec",
        filter_name=FILTER_NAMES.get(window, window),
    )
    pitch = geometry.column_pitch
    theirs = Grid(slices.shape, (geometry.row_pitch, pitch, pitch)).placed(geometry.middle_z)
    data = Volume(slices[:, ::-1] / pitch, theirs).resampled(grid).data
    data[:, grid.radii() > geometry.field_radius] = 0
    return data
