"""A quick image of line integrals on any path, for coarse fits and checks."""

import numpy as np

from ..backend import Array, Backend
from ..geometry import Geometry
from ..grid import Grid
from ..projector import Operator, make_operator
from .fbp import Share, filtered_backprojection
from .tilted import has_fbp

PASSES, SUBSET_VIEWS, MOST_SUBSETS = 3, 6, 24  # the second for each voxel
LEAST_COVERAGE = 0.3  # of the usual: a voxel that few views see would swing between the subsets


def rough_image(
    integrals: np.ndarray,
    geometry: Geometry,
    grid: Grid,
    backend: Backend,
    *,
    window: str = "ramp",
    radius: float | None = None,
    share: Share | None = None,
    is_signed: bool = True,
) -> Array:
    """FBP where its projections would match the integrals, and else `Sirt`; as (y, x, z).

    The arguments are those of `filtered_backprojection`. Only `Sirt` heeds `is_signed`.
    """
    if geometry.is_level and has_fbp(geometry):
        return filtered_backprojection(
            integrals.__getitem__,
            geometry,
            grid,
            backend,
            window=window,
            radius=radius,
            share=share,
        )
    operator = make_operator(geometry, grid, backend, radius=radius or geometry.field_radius)
    return Sirt(operator).solve(backend.to_device(integrals), is_signed)


class Sirt:
    """x += n Aₛᵀ ((p - Aₛ x) / Aₛ1) / Aᵀ1, for each of n subsets s of the views in turn."""

    def __init__(self, operator: Operator) -> None:
        self.backend, geometry = operator.backend, operator.geometry
        count = int(np.clip(geometry.views_per_voxel // SUBSET_VIEWS, 1, MOST_SUBSETS))
        coverage = self.backend.zeros(operator.column_shape)
        self.chords = operator.project(coverage + 1).clip(4 * max(operator.grid.voxel_size))
        operator.add_backprojection(self.chords * 0 + 1, coverage)
        self.steps = count / coverage.clip(LEAST_COVERAGE * operator.path_density)
        # In the order of the golden ratio, so that each subset differs much from the last.
        firsts = np.argsort(np.arange(count) * (5**0.5 - 1) / 2 % 1)
        subsets = [geometry.view_order[first::count] for first in firsts]
        self.parts = [(operator[each], self.backend.to_device(each, np.int64)) for each in subsets]

    def solve(self, integrals: Array, is_signed: bool, passes: int = PASSES) -> Array:
        """x (y, x, z) from p, on the device. Unless it `is_signed`, each step ends in x ≥ 0."""
        x = self.backend.zeros(self.steps.shape)
        for part, views in self.parts * passes:
            change = self.backend.zeros(x.shape)
            part.add_backprojection(
                (integrals[views] - part.project(x)) / self.chords[views], change
            )
            x += self.steps * change
            x = x if is_signed else x.clip(0)
        return x
