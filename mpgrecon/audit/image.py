"""Flaws that an image absorbs, so that they leave no residual: rings and cupping.

Each takes one slice (y, x) with its grid, and gives a size in the slice's own unit.
"""

import numpy as np

from ..grid import Grid
from ..medians import running_median
from .comparison import ERRORS

BODY = 1 / 3  # of the typical attenuation: less is air, or its noise
SECTORS, SAMPLES = 12, 15  # of a circle, and the points in each
WIDEST_RING, LEAST_WINDOW = 1 / 12, 9  # of the radius, and in voxels
STRONGEST_RING = 0.2  # of the typical attenuation; more is likelier an edge
HIDDEN = 1 / 8  # of the image's noise: a fainter ring is lost in it
SHELLS, MARGIN = 8, 2  # from the rim to the middle; voxels from an edge
SOLID = 0.75  # of the outline, which one material must fill
UNEVEN = 7.0  # times the cells' scatter. A step between two materials has about a fifth


def rings(image: np.ndarray, grid: Grid, radius: float, level: float) -> float:
    """The RMS over the object of what follows circles about the axis, out to `radius` in mm.

    A faulty pixel makes a ring as often bright as dark. A tube's wall is only bright and a gap only
    dark, so the lesser of the two kinds counts.
    """
    from scipy import ndimage

    (_, y, x), (_, dy, dx) = grid.start, grid.voxel_size
    radii = np.arange(0.5, radius / dx) * dx
    turn = np.linspace(0, 2 * np.pi, SECTORS * SAMPLES, endpoint=False).reshape(SECTORS, -1, 1)
    places = (radii * np.sin(turn) - y) / dy, (radii * np.cos(turn) - x) / dx
    polar = ndimage.map_coordinates(image, places, order=1)
    window = max(LEAST_WINDOW, int(WIDEST_RING * len(radii)) | 1)
    smooth = running_median(polar, window)
    # An edge that crosses an arc does not move its median, and noise differs from arc to arc.
    arcs = np.median(polar - smooth, axis=1).clip(-STRONGEST_RING * level, STRONGEST_RING * level)
    # Only within thick matter, since thin shells about the axis look just the same.
    least = ndimage.minimum_filter1d(np.median(smooth, axis=1), LEAST_WINDOW)
    area = radii * (least > BODY * level)
    others, area = np.roll(arcs, 2, axis=0), np.minimum(area, np.roll(area, 2, axis=0))
    if not area.any():
        return 0.0
    products = arcs * others * area / area.sum()
    sums = []
    for sign in (1, -1):
        kind = np.where(sign * (arcs + others) > 0, products, 0)
        by_radius = np.sort(kind.sum(axis=0))[:-1]  # the object may have a circle of its own
        sums.append(by_radius.sum() - ERRORS * np.linalg.norm(kind[kind < 0]))
    noise = np.median(np.abs(polar - smooth - arcs[:, None]).mean(axis=1)[area > 0])
    return float(np.sqrt(max(2 * min(sums) - (HIDDEN * noise) ** 2, 0)))


def cupping(image: np.ndarray, field: np.ndarray, level: float) -> float:
    """By how much an even object sinks from its rim to its middle. It is negative for a rise.

    The medians of sectors and shells are fitted by a line in the depth. An object of several
    materials may truly be denser inside or out, so the cells' scatter is taken off many times.
    One that reaches the edge of the `field` has no rim to compare with.
    """
    from scipy import ndimage

    body = ndimage.binary_erosion(np.abs(image / level - 1) < 1 - BODY, iterations=MARGIN)
    outline = ndimage.binary_fill_holes(field & (image > BODY * level))
    rim = field & ~ndimage.binary_erosion(field)
    depth = ndimage.distance_transform_edt(outline & (outline[rim].mean() < 1 - SOLID))
    if depth.max() < SHELLS or body.sum() < SOLID * (depth > MARGIN).sum():
        return 0.0
    inwards = 1 - (1 - depth / depth.max()) ** 2  # 1 - r² in a disc
    y, x = np.indices(image.shape) - np.reshape(ndimage.center_of_mass(depth), (2, 1, 1))
    sector = np.floor(np.arctan2(y, x) / (2 * np.pi) * SECTORS) % SECTORS
    cells = (sector * SHELLS + np.ceil(inwards * SHELLS)).astype(int) * body * (depth > MARGIN)
    labels = np.unique(cells)[1:]
    if len(labels) < SECTORS * SHELLS / 2:
        return 0.0
    places, values = (np.array(ndimage.median(each, cells, labels)) for each in (inwards, image))
    apart = places[:, None] - places
    far = apart > np.ptp(places) / 3
    rise = np.median((values[:, None] - values)[far] / apart[far])  # Theil and Sen's slope
    rest = values - rise * places
    scatter = np.quantile(np.abs(rest - np.median(rest)), 3 / 4)
    return float(-np.sign(rise) * max(abs(rise) - UNEVEN * scatter, 0))
