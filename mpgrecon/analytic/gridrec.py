"""tomopy's gridrec, where tomopy is installed.

As of tomopy 1.15.2, its image is about 12% too dense, cupped, and up to 1.5 pixels out of place.
Each run measures the scale and the place on a slice of known content, and takes out the cupping.
"""

from typing import Any

import numpy as np

from ..errors import InputError, ResourceError
from ..geometry import Geometry
from ..grid import Grid
from ..offsets import moved_back
from ..volume import Volume

FILTER_NAMES = {"ramp": "ramlak", "shepp-logan": "shepp"}
WIDTHS = 1 / 5, 1 / 9  # of the two Gaussians, as shares of the detector


def require_gridrec(geometry: Geometry) -> Any:
    """The tomopy module, if it can reconstruct this geometry."""
    if geometry.kind != "parallel":
        raise InputError(
            f"gridrec takes parallel beams and this is a {geometry.kind} scan", "use --method fbp"
        )
    if geometry.roll:
        raise InputError("gridrec cannot correct a roll", "use --method fbp, or --roll 0")
    try:
        import tomopy
    except ImportError:
        raise ResourceError(
            "gridrec needs tomopy, which only conda has",
            "run `conda install -c conda-forge tomopy`, or use --method fbp",
        ) from None
    return tomopy


def gridrec(integrals: np.ndarray, geometry: Geometry, grid: Grid, window: str) -> np.ndarray:
    """The (z, y, x) image on `grid`, in our orientation and units.

    gridrec's scale is about 12% high, its axis is off the middle, and its wrap-around cups a slice
    in proportion to its mass. So each slice's mass is taken out as a Gaussian, whose image is
    known, and one more slice of known content and no mass measures the scale and the place.
    It knows no shifts of the detector, so the frames are moved back instead.
    """
    tomopy, (views, rows, columns) = require_gridrec(geometry), geometry.shape
    margin, (sideways, up) = columns // 2, geometry.axis_shifts.T
    integrals = moved_back(moved_back(integrals, sideways, axis=2), up, axis=1)
    across = np.arange(columns + 2 * margin) - geometry.center_column - margin
    wide, narrow = (_gaussian(across, columns * share) for share in WIDTHS)
    sinograms = np.empty((views, rows + 1, across.size), np.float32)
    sinograms[:, :rows] = np.pad(integrals, ((0, 0), (0, 0), (margin, margin)), "edge")
    masses = sinograms[:, :rows].sum(axis=2).mean(axis=0)
    sinograms[:, :rows] -= np.outer(masses, wide)
    sinograms[:, rows] = narrow - wide
    slices = tomopy.recon(
        sinograms,
        np.radians(geometry.angles),
        center=geometry.center_column + margin,
        algorithm="gridrec",
        filter_name=FILTER_NAMES.get(window, window),
    )
    places = np.arange(slices.shape[2])
    peak = (slices[rows] - slices[rows].max() / 4).clip(0)
    y, x = (np.average(places, weights=peak.sum(axis)) for axis in (1, 0))  # of the axis
    wide, narrow = (
        np.outer(_gaussian(places - y, columns * share), _gaussian(places - x, columns * share))
        for share in WIDTHS
    )
    scale = np.sum(slices[rows] * (narrow - wide)) / np.sum((narrow - wide) ** 2)
    slices, pitch = slices[:rows], geometry.column_pitch
    for image, mass in zip(slices, masses, strict=True):
        image[:] = (image / scale + mass * wide) / pitch
    bottom = geometry.source_z[0] + geometry.row_offsets()[0]
    corner = bottom, (y - places[-1]) * pitch, -x * pitch
    theirs = Grid(slices.shape, (geometry.row_pitch, pitch, pitch), corner)
    data = Volume(slices[:, ::-1], theirs).resampled(grid).data
    data[:, grid.radii() > geometry.field_radius] = 0
    return data


def _gaussian(places: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-((places / width) ** 2) / 2) / (np.sqrt(2 * np.pi) * width)
