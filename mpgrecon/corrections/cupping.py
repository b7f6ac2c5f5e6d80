"""What the image says of the beam's shape, where the object hides it from the air.

A smooth error in I0 and a smooth swelling of the object give the same readings. But most objects
are made of even materials, and that error would bend every one of them. So the error is fitted to
the unevenness within the flat regions of a coarse FBP.
"""

import numpy as np
from numpy.polynomial import legendre

from ..analytic import filtered_backprojection
from ..analytic.line_integrals import fill_gaps
from ..backend import CpuBackend
from ..geometry import Geometry
from ..grid import Grid
from .profiles import Profiles
from .smooth import DEGREES, Witness
from .survey import Survey

MOST_VIEWS, LEAST_VIEWS = 360, 32
BLUR, MARGIN = 1.0, 3  # cells: against noise, and between a region and any edge
BROAD, OVER_BROAD = 4.0, 4.0  # cells; the fit has itself absorbed most of what is so broad
EDGE = 3.0  # times the median gradient
LEAST_PIXELS, LEAST_CONTRAST = 60, 5.0  # of a region; the object over the image's noise
# The object may truly be this uneven, as a share of its line integrals. The image is believed no
# more than that, so it has a say only where the object is faint beside the error.
UNEVEN = 0.02


def image_witness(
    survey: Survey, geometry: Geometry, profiles: Profiles, motion: np.ndarray, air: np.ndarray
) -> Witness | None:
    """The image's evidence on the shape's mean over the rows, if it has flat regions.

    `motion` is the logarithm of the beam's change in time, and `air` is True where that was seen.
    Both are shaped like the profiles.
    """
    from scipy import ndimage

    views = slice(None, None, -(-len(survey.views) // MOST_VIEWS))
    group, columns = profiles.group[views], survey.cells.columns
    center = (geometry.center_column + 0.5 - columns.start) / columns.step - 0.5
    if len(group) < LEAST_VIEWS or not 0 < center < len(columns) - 1:
        return None
    plane = geometry[survey.views[views]].level().replaced(source_z=None, center_row=None)
    plane = plane.window(range(1), range(columns.start, columns[-1] + 1, columns.step))
    grid, backend = plane.default_grid(), CpuBackend(1)

    def image(sinogram: np.ndarray) -> np.ndarray:
        rays = np.broadcast_to(sinogram, (plane.views, plane.columns))[:, None].astype(np.float32)
        found = filtered_backprojection(rays.__getitem__, plane, grid, backend, window="hann")
        return ndimage.gaussian_filter(found[..., 0].astype(float), BLUR)

    blank = survey.blank[views]
    ratios = survey.photons[views].clip(1) / np.where(blank, blank, np.nan)
    integrals = motion[group][:, profiles.band] - np.log(ratios)
    measured = image(fill_gaps(integrals).mean(axis=1))
    inside = _hull(plane, grid, air.sum(axis=1)[group] > 0)
    gradient = np.hypot(*np.gradient(measured))
    if inside.sum() < LEAST_PIXELS:
        return None
    flat = inside & (gradient < EDGE * np.median(gradient[inside]))
    labels = ndimage.label(ndimage.binary_erosion(flat, iterations=MARGIN))[0]
    used = (labels > 0) & (np.bincount(labels.ravel())[labels] >= LEAST_PIXELS)
    if not used.any():
        return None
    region = np.unique(labels[used], return_inverse=True)[1]
    modes = [-image(mode) for mode in legendre.legvander(profiles.u, DEGREES[1]).T]
    layers = np.array([layer[used] for layer in (measured, *modes)])
    for layer in layers:  # each region has a level of its own
        layer -= (np.bincount(region, layer) / np.bincount(region))[region]
    values, design = layers[0], layers[1:].T
    rest = np.zeros(used.shape)
    rest[used] = values - design @ np.linalg.lstsq(design, values, rcond=1e-4)[0]
    noise = np.std(rest[used])
    if not np.abs(measured[used]).mean() > LEAST_CONTRAST * noise > 0:
        return None
    # Neighbouring pixels share their noise, and an uneven object's errors reach farther still.
    broad = np.sum(ndimage.gaussian_filter(rest, BROAD) ** 2) / used.sum()
    variance = 4 * np.pi * max(noise**2 * (BLUR**2 + 1), OVER_BROAD * broad * BROAD**2)
    normal, pull = (np.einsum("pi,p...->i...", design, a) / variance for a in (design, values))
    # The object's own unevenness, and the flats' noise, add to the error of each coefficient.
    degrees = np.arange(len(pull))
    own = (UNEVEN * profiles.depth / np.maximum(degrees / 2, 1) ** 2) ** 2
    own += np.median(profiles.pattern) / profiles.pattern.size * (2 * degrees + 1)
    blurred = np.linalg.inv(np.eye(len(pull)) + normal * own)
    return Witness(blurred @ normal, blurred @ pull)


def _hull(plane: Geometry, grid: Grid, lit: np.ndarray) -> np.ndarray:
    """The pixels that lie in the shadow in 16 views, given where there is air (view, column)."""
    turn = np.radians(plane.angles)[:, None] + plane.fan_angles()
    inside, step = grid.radii() < plane.field_radius, len(lit) // 16
    _, y, x = grid.coordinates()
    for line, angle in zip(lit[::step], turn[::step], strict=True):
        for way, edge in ((1, line.argmin()), (-1, len(line) - 1 - line[::-1].argmin())):
            across = x * np.cos(angle[edge]) + y[:, None] * np.sin(angle[edge])
            inside &= way * (across - plane.axis_distances()[edge]) > 0
    return inside
