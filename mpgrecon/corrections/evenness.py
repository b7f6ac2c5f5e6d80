"""What the image says of the beam where the object hides it.

A smooth error in I0 and a smooth swelling of the object give the same readings. But most objects
are made of even materials, and that error would bend every one of them. So the error is fitted to
the unevenness within the flat regions of a coarse FBP.
"""

import numpy as np

from ..analytic import filtered_backprojection
from ..backend import CpuBackend
from ..calibration.cell_sums import Survey
from ..geometry import Geometry
from .smooth import Evenness

MOST_VIEWS, LEAST_PIXELS = 360, 60  # the latter of a region
BLUR, MARGIN = 1.0, 3  # cells: against noise, and between a region and any edge
EDGE = 3.0  # times the median gradient


def evenness(
    survey: Survey, geometry: Geometry, integrals: np.ndarray, modes: np.ndarray, own: np.ndarray
) -> Evenness | None:
    """The evidence on the sizes of some `modes` of the beam, if the image has flat regions.

    `integrals` are (views, columns) of the survey, and each mode broadcasts to that. `own` are
    the variances by which the object itself may feign each mode.
    """
    from scipy import ndimage

    views, columns = slice(None, None, -(-len(survey.views) // MOST_VIEWS)), survey.cells.columns
    if not (columns.start < geometry.center_column < columns[-1] and geometry.is_level):
        return None
    plane = geometry[survey.views[views]].level().replaced(source_z=None, center_row=None)
    plane = plane.window(range(1), range(columns.start, columns[-1] + 1, columns.step))
    grid, backend = plane.default_grid(), CpuBackend(1)

    def image(sinogram: np.ndarray) -> np.ndarray:
        rays = np.broadcast_to(sinogram, integrals.shape)[views, None].astype(np.float32)
        found = filtered_backprojection(rays.__getitem__, plane, grid, backend, window="hann")
        return ndimage.gaussian_filter(found[..., 0].astype(float), BLUR)

    measured = image(integrals)
    inside = ndimage.binary_fill_holes(measured > np.quantile(measured, 0.9) / 3)
    gradient = np.hypot(*np.gradient(measured))
    flat = inside & (gradient < EDGE * np.median(gradient[inside] if inside.any() else 0))
    labels = ndimage.label(ndimage.binary_erosion(flat, iterations=MARGIN))[0]
    used = (labels > 0) & (np.bincount(labels.ravel())[labels] >= LEAST_PIXELS)
    if not used.any():
        return None
    region = np.unique(labels[used], return_inverse=True)[1]
    layers = np.array([layer[used] for layer in (measured, *(-image(mode) for mode in modes))])
    for layer in layers:  # each region has a level of its own
        layer -= (np.bincount(region, layer) / np.bincount(region))[region]
    values, design = layers[0], layers[1:].T
    rest = np.zeros(used.shape)
    rest[used] = values - design @ np.linalg.lstsq(design, values, rcond=1e-4)[0]
    # Neighbouring pixels share their noise, and an uneven object's errors reach farther still.
    broad = np.sum(ndimage.gaussian_filter(rest, 4 * BLUR) ** 2) / used.sum() * (8 * BLUR) ** 2
    variance = 4 * np.pi * max(np.var(rest[used]) * (BLUR**2 + 1), broad, 1e-30)
    normal, rhs = design.T @ design / variance, design.T @ values / variance
    blurred = np.linalg.inv(np.eye(len(rhs)) + normal * own)
    return Evenness(blurred @ normal, blurred @ rhs)
