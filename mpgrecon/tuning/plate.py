"""The thickness of a plate that is wider than the field, as in laminography.

Tilted rays tell at what depth detail lies, but not an even layer. Such a layer would spread over
all the slices that they cross. So the object is taken to be the thinnest slab about its detail that
predicts held-out views better than the whole region does, with whatever the residuals show outside.
"""

import numpy as np

from ..analytic.rough import Sirt
from ..backend import Backend
from ..geometry import Geometry
from ..projector import Bounds, Region, make_operator
from .bounds import MARGIN, SIGNIFICANT

GROWTH = 0.2  # of its thickness, by which a slab is tried thicker
HELD_OUT = 8  # one view in so many
WIDEST = 4.0  # radii of the field, out to which a plate is solved for
FAINT = 0.02  # of the plate's largest values: a fainter peak outside it may be a streak


def find_plate(
    integrals: np.ndarray, geometry: Geometry, region: Region, host: Backend
) -> Bounds | None:
    """The plate's bounds, from coarse line integrals (views, rows, columns), and all that their
    rays cross."""
    order, grid = geometry.view_order, region.grid
    is_held = np.arange(geometry.views) % HELD_OUT == HELD_OUT // 2
    held, shown = order[is_held], order[~is_held]

    def solve(part: Region) -> tuple[np.ndarray, np.ndarray]:
        operator = make_operator(geometry, part.grid, host, radius=part.radius)
        x = Sirt(operator[shown]).solve(integrals[shown], is_signed=False)
        return x, integrals - operator.project(x)

    def misfit(residuals: np.ndarray) -> float:
        return float(np.mean(residuals[held] ** 2))

    def slab(ends: np.ndarray) -> tuple[Bounds, Region]:
        radius = min(_reach(geometry, ends), WIDEST * geometry.field_radius)
        bounds = Bounds(radius, z=tuple(ends.tolist()))
        return bounds, Region.around(grid, geometry, radius, bounds)

    if not held.size:
        return None
    x, residuals = solve(region)
    to_beat, inner = misfit(residuals), grid.radii() < geometry.field_radius
    z, margin = grid.coordinates()[0], MARGIN * grid.voxel_size[0]
    low, high = geometry.z_range(0.0)
    detail = np.mean(_peaks(x)[inner] ** 2, axis=0)
    ends = z[detail >= (detail.max() + np.median(detail)) / 2][[0, -1]]
    if slab(ends)[1].grid.size > grid.size:
        return None
    x, residuals = solve(slab(ends)[1])
    for side in np.diag([-1, 1]):  # each face moves out for as long as that helps
        while True:
            wider = ends + side * max(margin, GROWTH * np.ptp(ends))
            if misfit((found := solve(slab(wider)[1]))[1]) >= misfit(residuals):
                break
            ends, (x, residuals) = wider, found
    if misfit(residuals) >= to_beat:
        return None
    whole = make_operator(geometry, grid, host, radius=region.radius)
    rest = np.abs(_peaks(Sirt(whole).solve(residuals, is_signed=True, passes=1))[inner])
    noise = np.sqrt(np.mean(rest**2, axis=0))  # which differs with each slice's coverage
    least = np.maximum(
        SIGNIFICANT * np.maximum(noise, np.median(noise)), FAINT * np.quantile(x, 0.99)
    )
    heights = np.append(ends, z[(rest.max(axis=0) > least) & (low < z) & (z < high)])
    bounds, part = slab(np.array([heights.min() - margin, heights.max() + margin]))
    return bounds if part.grid.size < grid.size else None


def _reach(geometry: Geometry, heights: np.ndarray) -> float:
    """How far from the axis the rays cross two heights."""
    rows, columns = np.meshgrid([-0.5, geometry.rows - 0.5], [-0.5, geometry.columns - 0.5])
    places, ways = geometry.table.rays(rows.ravel(), columns.ravel())
    rises = heights[:, None, None] - places[..., 2]
    slopes = np.where(np.abs(ways[..., 2]) > 1e-9, ways[..., 2], 1e-9)
    points = places[..., :2] + (rises / slopes)[..., None] * ways[..., :2]
    return float(np.linalg.norm(points, axis=-1).max())


def _peaks(columns: np.ndarray) -> np.ndarray:
    """What stands out within each slice of (y, x, z)."""
    from scipy.ndimage import gaussian_filter

    return gaussian_filter(columns, (1, 1, 0)) - gaussian_filter(columns, (4, 4, 0))
