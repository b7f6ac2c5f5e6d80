"""The kernels' pair for any source and flat detector. The kernels' README.md derives it."""

import copy
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from ..backend import Array, Backend, workers
from ..geometry import Geometry
from ..grid import Grid
from .patches import patches_of, stack_of
from .protocol import Operator, from_columns, require_shape, to_columns

# The images of one launch: so many values, or this share of the volume, which each must read.
IMAGE_VALUES, IMAGE_SHARE = 1 << 22, 1 / 8
IMAGE_RAYS = 3  # values for each ray, at about the most
VECTOR = 16  # floats in the widest one
ALONG_Z = 2  # the stack whose planes are slices, and which needs a (z, y, x) copy of the volume


def scratch_bytes(geometry: Geometry, grid: Grid, rays: int) -> int:
    """What a call with so many rays takes: its images, and any copies of the volume."""
    table = geometry.table
    ways = table.rays([0, 0, table.rows, table.rows], [0, table.columns] * 2)[1]
    is_steep = (np.abs(ways / grid.voxel_size[::-1]).argmax(axis=2) == ALONG_Z).any()
    images = min(IMAGE_RAYS * rays, max(IMAGE_VALUES, IMAGE_SHARE * grid.size))
    return 4 * int(images + 2 * is_steep * grid.size)


class ShearWarpOperator(Operator):
    """Distance-driven sums of the volume's planes, which are then warped to the detector."""

    name = "shear-warp"

    def __init__(self, geometry: Geometry, grid: Grid, backend: Backend, radius: float) -> None:
        super().__init__(geometry, grid, backend, radius)
        self._patches, self._axes = patches_of(geometry, grid)
        self._stacks = [backend.to_device(stack_of(axis, grid, radius)) for axis in range(3)]

    def __getitem__(self, views: slice | np.ndarray) -> Self:
        part = copy.copy(self)
        part.geometry = self.geometry[views]
        part._patches, part._axes = self._patches[:, views], self._axes[:, views]
        return part

    def project(self, columns: Array) -> Array:
        """As `Operator.project`."""
        require_shape("volume", columns, self.column_shape)
        projections = self.backend.empty(self.geometry.shape)
        for axis in np.unique(self._axes):
            volume = (
                self._solved(from_columns(columns, self.backend)) if axis == ALONG_Z else columns
            )
            for block, pixels in self._blocks(axis, projections):
                self.backend.launch("shear_planes", **block, volume=volume)
                self.backend.launch("warp_images", **block, **pixels)
        return projections

    def add_backprojection(self, projections: Array, columns: Array) -> None:
        """As `Operator.add_backprojection`."""
        require_shape("projections", projections, self.geometry.shape)
        require_shape("volume", columns, self.column_shape)
        for axis in np.unique(self._axes):
            volume = self.backend.zeros(self.grid.shape) if axis == ALONG_Z else columns
            for block, pixels in self._blocks(axis, projections):
                self.backend.launch("warp_pixels", **block, **pixels)
                self.backend.launch("shear_images", **block, volume=volume)
            if axis == ALONG_Z:
                volume = to_columns(self._solved(volume), self.backend)
                columns += volume

    def _solved(self, slices: Array) -> Array:
        slices *= self.backend.to_device(self.grid.radii() <= self.radius)
        return slices

    def _blocks(
        self, axis: int, projections: Array
    ) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
        """The arguments of all kernels for some of a stack's patches, and those of the warps."""
        places, views = np.nonzero(self._axes == axis)
        patches = self._patches[places, views]
        patches["view"] = views
        height, width = (int(patches[name].max()) for name in ("lines", "cells"))
        width += -width % VECTOR
        runs = workers.runs(
            len(patches), height * width, int(max(IMAGE_VALUES, IMAGE_SHARE * self.grid.size))
        )
        _, rows, columns = self.geometry.shape
        pixels = {"rows": rows, "columns": columns, "projections": projections}
        block = {"height": height, "width": width, "stack": self._stacks[axis]}
        block["images"] = self.backend.empty((len(patches[runs[0]]), height, width))
        for run in runs:
            some = self.backend.to_device(patches[run].view(np.float32))
            yield block | {"count": len(patches[run]), "patches": some}, pixels
