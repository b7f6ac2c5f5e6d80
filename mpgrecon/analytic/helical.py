"""Weighted helical FBP, after Stierstorfer et al. (2004)."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..backend import Array, Backend
from ..backend.signatures import VIEW_FLOATS
from ..errors import InputError
from ..geometry import Geometry
from ..grid import Grid
from ..offsets import Offsets, moved_back
from ..projector import Projector
from .filters import RampFilter
from .spot import columns_at, fan_at, spot_positions

BLOCK_RAYS = 1 << 22
LEAST_SPAN = np.radians(170)  # half a turn, less the last steps of a coarse scan
NOT_MEASURED = 1e9  # above the limit in kernels/helix.h
SPARE_FLOATS = 64  # the CPU kernel's windows read this far past the last row


class _Rebinning:
    """Resamples each row to parallel rays: the ray (θ, γ) has direction θ + γ at D sin γ.

    `mean` holds the mean offsets, which are kept. Each view's rows are moved to match them.
    """

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, self.mean = geometry, Offsets(*np.mean(geometry.offsets, axis=1))
        self.order, self.angles = geometry.view_order, np.radians(geometry.unwrapped_angles)
        self.spacing = geometry.column_pitch / geometry.magnification
        self.reach = int(geometry.field_radius / self.spacing)
        self.distances = np.arange(-self.reach, self.reach + 1) * self.spacing
        self.fan = np.zeros_like(self.distances)
        if geometry.is_cone:
            self.fan = fan_at(geometry, self.mean.radial, self.mean.tangential, self.distances)
        shifts = geometry.axis_shifts
        self.row_shifts = shifts[:, 1] - shifts[:, 1].mean()
        usual = np.abs(shifts[:, :1] - shifts[:, 0].mean()).argmin(axis=0)
        self.columns = columns_at(geometry, usual, self.distances)[0]
        self.is_steady = not np.ptp(geometry.offsets, axis=1).any()
        self.heights = geometry.source_z[self.order] + self.mean.z
        self.cosines = (1 / geometry.obliquity()).astype(np.float32)

    def sources(self, direction: float) -> np.ndarray:
        """The source's height for each parallel ray, or NaN where the scan lacks it."""
        found = np.interp(direction - self.fan, self.angles, self.heights, np.nan, np.nan)
        return np.where((self.columns > -1) & (self.columns < self.geometry.columns), found, np.nan)

    def rays(
        self, integrals: Callable[[np.ndarray], np.ndarray], directions: np.ndarray
    ) -> np.ndarray:
        """Shape (directions, rows, parallel columns), for neighbouring directions."""
        places = np.interp(directions[:, None] - self.fan, self.angles, np.arange(len(self.order)))
        view, later = _split(places, len(self.order))
        first = int(view.min())
        views = self.order[first : view.max() + 2]
        frames = integrals(views) * self.cosines
        if not self.is_steady:
            frames = moved_back(frames, self.row_shifts[views], axis=1)
        frames = np.ascontiguousarray(frames.transpose(0, 2, 1))
        own = None if self.is_steady else columns_at(self.geometry, views, self.distances)

        def along_row(at: np.ndarray) -> np.ndarray:
            columns = self.columns if own is None else np.take_along_axis(own, at, axis=0)
            column, beyond = _split(columns, self.geometry.columns)
            beyond = beyond[..., None]
            return frames[at, column] * (1 - beyond) + frames[at, column + 1] * beyond

        early, late = along_row(view - first), along_row(view - first + 1)
        return (early + later[..., None] * (late - early)).transpose(0, 2, 1)

    def layout(self, projector: Projector, columns: int) -> np.ndarray:
        """The kernel's: so many parallel columns, and the orbit of the mean focal spot."""
        layout, geometry, mean = projector.layout.copy(), self.geometry, self.mean
        layout["columns"], layout["axis_column"] = columns, columns / 2
        layout["column_scale"] = 1 / self.spacing
        layout["axis_row"] += (mean.z - mean.along_rows) / geometry.row_pitch
        if geometry.is_cone:
            radius = np.hypot(geometry.source_to_axis + mean.radial, mean.tangential)
            layout["source_to_axis"] = radius
            layout["row_scale"] *= 1 + mean.radial / geometry.source_to_detector
        return layout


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
    the filtered parallel rays q_k through the voxel from all half turns k.

    Each place of a flying focal spot has a helix of its own, and x is the mean of their images.
    """
    positions = spot_positions(geometry)
    volume = backend.zeros((*grid.shape[1:], grid.shape[0]))
    for number, views in enumerate(positions):
        operator = Projector(geometry[views], grid, backend=backend, radius=radius)
        steps = _backproject(partial(_at, integrals, views), operator, window, radius, volume)
        for done, total in steps:
            progress(number * total + done, len(positions) * total)
    if len(positions) > 1:
        volume /= len(positions)
    return volume


def _at(
    integrals: Callable[[np.ndarray], np.ndarray], views: np.ndarray, some: np.ndarray
) -> np.ndarray:
    return integrals(views[some])


def _backproject(
    integrals: Callable[[np.ndarray], np.ndarray],
    projector: Projector,
    window: str,
    radius: float,
    volume: Array,
) -> Iterator[tuple[int, int]]:
    """Add one helix's image to the volume. Yields the directions done, and their number."""
    geometry, grid, backend = projector.geometry, projector.grid, projector.backend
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

    layout, scale = rebinning.layout(projector, columns), np.pi / directions / rebinning.spacing
    volume /= scale  # the kernel adds plain sums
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
        slices = (sources - grid.start[0]) / grid.voxel_size[0] + 0.5
        views = np.zeros((len(angles), VIEW_FLOATS))
        views[:, 0], views[:, 1] = np.cos(angles), np.sin(angles)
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
        yield first + len(angles), directions
    volume *= scale
