"""Weighted helical FBP, after Stierstorfer et al. (2004)."""

import math
from collections.abc import Callable

import numpy as np

from ..backend import Array, Backend
from ..errors import InputError
from ..geometry import Geometry
from ..grid import Grid
from ..projector import Projector
from .filters import RampFilter

BLOCK_RAYS = 1 << 22
LEAST_SPAN = np.radians(170)  # half a turn, less the last steps of a coarse scan
NOT_MEASURED = 1e9  # above the limit in kernels/helix.h
SPARE_FLOATS = 64  # the CPU kernel's windows read this far past the last row


class _Rebinning:
    """Resamples each row to parallel rays: the ray (θ, γ) has direction θ + γ at D sin γ."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.order, self.angles = geometry.view_order, np.radians(geometry.unwrapped_angles)
        self.spacing = geometry.column_pitch / geometry.magnification
        self.reach = int(geometry.field_radius / self.spacing)
        offsets = np.arange(-self.reach, self.reach + 1) * self.spacing
        self.fan = np.zeros_like(offsets)
        if geometry.is_cone:
            self.fan = np.arcsin(offsets / geometry.source_to_axis)
            tangent = self.fan if geometry.detector == "arc" else np.tan(self.fan)
            offsets = geometry.source_to_detector * tangent
        self.columns = offsets / geometry.column_pitch + geometry.center_column
        self.cosines = (1 / geometry.obliquity()).astype(np.float32)

    def sources(self, direction: float) -> np.ndarray:
        """The source's height for each parallel ray, or NaN where the scan lacks it."""
        heights = self.geometry.source_z[self.order]
        found = np.interp(direction - self.fan, self.angles, heights, np.nan, np.nan)
        return np.where((self.columns > -1) & (self.columns < self.geometry.columns), found, np.nan)

    def rays(
        self, integrals: Callable[[np.ndarray], np.ndarray], directions: np.ndarray
    ) -> np.ndarray:
        """Shape (directions, rows, parallel columns), for neighbouring directions."""
        places = np.interp(directions[:, None] - self.fan, self.angles, np.arange(len(self.order)))
        view, later = _split(places, len(self.order))
        column, beyond = _split(self.columns, self.geometry.columns)
        first = int(view.min())
        frames = integrals(self.order[first : view.max() + 2]) * self.cosines
        frames = np.ascontiguousarray(frames.transpose(0, 2, 1))
        view, later, beyond = view - first, later[..., None], beyond[:, None]
        early, late = (
            frames[at, column] * (1 - beyond) + frames[at, column + 1] * beyond
            for at in (view, view + 1)
        )
        return (early + later * (late - early)).transpose(0, 2, 1)


def _split(places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    index = places.clip(0, count - 2).astype(int)
    return index, (places - index).clip(0, 1).astype(np.float32)


def helical_fbp(
    integrals: Callable[[np.ndarray], np.ndarray],
    geometry: Geometry,
    grid: Grid,
    backend: Backend,
    window: str,
    radius: float,
    progress: Callable[[int, int], None],
) -> Array:
    """x = Δφ Σ_φ (Σ_k W q_k / Σ_k W): over half a turn of directions φ, the weighted mean of
    the filtered parallel rays q_k through the voxel from all half turns k."""
    rebinning = _Rebinning(geometry)
    start, span = rebinning.angles[0] + rebinning.fan[0], np.ptp(rebinning.angles)
    if span < LEAST_SPAN or geometry.columns < 2:
        raise InputError(
            f"the helix turns through only {np.degrees(span):.0f} degrees; FBP needs half a turn, "
            "so check the angles and source_z"
        )
    directions = max(1, round(np.pi * (geometry.views - 1) / span))
    half_turns = math.ceil((span + np.ptp(rebinning.fan)) / np.pi + 1e-9)
    margin = max(0, math.ceil(radius / rebinning.spacing) - rebinning.reach) + 1
    ramp = RampFilter(rebinning.fan.size, (margin, margin), window, backend)
    columns = rebinning.fan.size + 2 * margin

    projector = Projector(geometry, grid, backend=backend, radius=radius)
    layout = projector.layout.copy()
    layout["columns"], layout["axis_column"] = columns, columns / 2
    layout["column_scale"] = 1 / rebinning.spacing
    volume = backend.zeros(projector.column_shape)
    block = max(1, BLOCK_RAYS // (half_turns * columns * geometry.rows))
    for first in range(0, directions, block):
        angles = start + np.pi / directions * np.arange(first, min(first + block, directions))
        shape = (len(angles), half_turns, columns, geometry.rows)
        buffer = backend.zeros((math.prod(shape) + SPARE_FLOATS,))
        data, sources = buffer[:-SPARE_FLOATS].reshape(shape), np.empty(shape[:3])
        for turn in range(half_turns):
            way = -1 if turn % 2 else 1
            filtered = ramp(backend.to_device(rebinning.rays(integrals, angles + turn * np.pi)))
            data[:, turn] = filtered[..., ::way].transpose(0, 2, 1)
            heights = [rebinning.sources(angle + turn * np.pi)[::way] for angle in angles]
            sources[:, turn] = np.pad(heights, ((0, 0), (margin, margin)), "edge")
        slices = (sources - projector.grid.start[0]) / grid.voxel_size[0] + 0.5
        views = np.stack([np.cos(angles), np.sin(angles), np.zeros_like(angles)], axis=1)
        layout["views"] = len(angles)
        backend.launch(
            "backproject_helix",
            g=layout,
            half_turns=half_turns,
            views=backend.to_device(views),
            sources=backend.to_device(np.nan_to_num(slices, nan=NOT_MEASURED)),
            data=buffer,
            volume=volume,
        )
        progress(first + len(angles), directions)
    volume *= np.pi / directions / rebinning.spacing
    return volume
