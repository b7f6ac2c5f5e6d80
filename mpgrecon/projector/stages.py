"""Operators of the form S A, where S carries each frame from one detector to another."""

import copy
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from ..backend import Array, Backend
from ..geometry import Geometry
from ..geometry.table import Turn
from .protocol import Operator, require_shape


class Stage(Protocol):
    """S and Sᵀ, on frames (views, rows, columns) on the device."""

    def __getitem__(self, views: slice | np.ndarray) -> "Stage":
        """The stage of some views."""

    def forward(self, frames: Array) -> Array:
        """S p."""

    def adjoint(self, frames: Array) -> Array:
        """Sᵀ p."""


class Staged(Operator):
    """`inner`, and then a `stage` that ends on the detector of `geometry`."""

    def __init__(self, inner: Operator, stage: Stage, geometry: Geometry) -> None:
        super().__init__(geometry, inner.grid, inner.backend, inner.radius)
        self.inner, self.stage = inner, stage
        self.name, self.least_views = inner.name, inner.least_views

    def __getitem__(self, views: slice | np.ndarray) -> Self:
        part = copy.copy(self)
        part.inner, part.stage = self.inner[views], self.stage[views]
        part.geometry = self.geometry[views]
        return part

    def project(self, columns: Array) -> Array:
        """As `Operator.project`."""
        return self.stage.forward(self.inner.project(columns))

    def add_backprojection(self, projections: Array, columns: Array) -> None:
        """As `Operator.add_backprojection`."""
        require_shape("projections", projections, self.geometry.shape)
        self.inner.add_backprojection(self.stage.adjoint(projections), columns)


@dataclass(frozen=True, eq=False)
class Turning:
    """Reverses or swaps the rows and the columns."""

    turn: Turn
    backend: Backend

    def __getitem__(self, views: slice | np.ndarray) -> "Turning":
        return self

    def forward(self, frames: Array) -> Array:
        """As `Stage.forward`."""
        return self.backend.to_device(self.turn.of(frames))

    def adjoint(self, frames: Array) -> Array:
        """As `Stage.adjoint`."""
        return self.backend.to_device(self.turn.inverse.of(frames))


@dataclass(frozen=True, eq=False)
class RowShifts:
    """Row r of a view takes the source's row r + shift, by linear interpolation.

    `shifts` has one for each view. `rows` counts those of the source and of the result.
    """

    shifts: np.ndarray
    rows: tuple[int, int]
    backend: Backend

    def __getitem__(self, views: slice | np.ndarray) -> "RowShifts":
        return replace(self, shifts=self.shifts[views])

    def forward(self, frames: Array) -> Array:
        """As `Stage.forward`."""
        return self._shifted(frames, self.shifts, self.rows[1])

    def adjoint(self, frames: Array) -> Array:
        """As `Stage.adjoint`."""
        return self._shifted(frames, -self.shifts, self.rows[0])

    def _shifted(self, frames: Array, shifts: np.ndarray, rows: int) -> Array:
        views, _, columns = frames.shape
        result = self.backend.empty((views, rows, columns))
        self.backend.launch(
            "shift_rows",
            views=views,
            pixels=rows * columns,
            source_pixels=frames.size // views,
            columns=columns,
            shifts=self.backend.to_device(shifts),
            source=frames,
            target=result,
        )
        return result
