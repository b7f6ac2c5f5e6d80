"""Weighted helical FBP, after Stierstorfer et al. (2004)."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..backend import Array, Backend, workers
from ..backend.signatures import VIEW_FLOATS
from ..errors import InputError
from ..geometry import Geometry
from ..grid import Grid
from ..offsets import Offsets, moved_back
from ..projector import Operator, make_operator
from ..projector.orbit import kernel_layout
from .filters import RampFilter
from .spot import columns_at, fan_at, spot_positions

BLOCK_RAYS, RUN_RAYS = 1 << 22, 1 << 18  # backprojected at a time, and rebinned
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

    def places(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each direction and parallel column: a place along the orbit, and how far past it."""
        places = np.interp(directions[:, None] - self.fan, self.angles, np.arange(len(self.order)))
        return _split(places, len(self.order))

    def frames(self, integrals: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The views at some places, moved to the parallel columns: (views, columns, rows)."""
        frames, views = integrals * self.cosines, self.order[places]
        if not self.is_steady:
            frames = moved_back(frames, self.row_shifts[views], axis=1)
        frames = np.ascontiguousarray(frames.transpose(0, 2, 1))
        own = self.columns if self.is_steady else columns_at(self.geometry, views, self.distances)
        column, beyond = _split(own, self.geometry.columns)
        at, beyond = np.arange(len(views))[:, None], beyond[..., None]
        return frames[at, column] * (1 - beyond) + frames[at, column + 1] * beyond

    def layout(self, projector: Operator, columns: int) -> np.ndarray:
        """The kernel's: so many parallel columns, and the orbit of the mean focal spot."""
        geometry, mean = self.geometry, self.mean
        layout = kernel_layout(geometry, projector.grid, projector.radius)
        layout["columns"], layout["axis_column"] = columns, columns / 2
        layout["column_scale"] = 1 / self.spacing
        layout["axis_row"] += (mean.z - mean.along_rows) / geometry.row_pitch
        if geometry.is_cone:
            radius = np.hypot(geometry.source_to_axis + mean.radial, mean.tangential)
            layout["source_to_axis"] = radius
            layout["row_scale"] *= 1 + mean.radial / geometry.source_to_detector
        return layout


class _Window:
    """The views that one half turn needs just now. It slides along, so each is prepared once."""

    def __init__(self, rebinning: _Rebinning, size: int) -> None:
        self.rebinning, self.end = rebinning, 0
        self.frames = np.empty((size, rebinning.fan.size, rebinning.geometry.rows), np.float32)

    def advance(self, directions: np.ndarray) -> np.ndarray:
        """The places that the next directions need, and that it does not hold yet."""
        first, end = _reach(self.rebinning, directions)
        new, self.end = np.arange(max(first, self.end), end), max(self.end, end)
        return new

    def add(self, integrals: np.ndarray, places: np.ndarray) -> None:
        """Take in those places' views."""
        for run in workers.runs(len(places), math.prod(integrals.shape[1:]), RUN_RAYS):
            prepared = self.rebinning.frames(integrals[run], places[run])
            self.frames[places[run] % len(self.frames)] = prepared

    def rays(self, directions: np.ndarray) -> np.ndarray:
        """Shape (directions, rows, parallel columns)."""
        (place, later), columns = self.rebinning.places(directions), np.arange(self.frames.shape[1])
        early, late = (self.frames[at % len(self.frames), columns] for at in (place, place + 1))
        return (early + later[..., None] * (late - early)).transpose(0, 2, 1)


def _reach(rebinning: _Rebinning, directions: np.ndarray) -> tuple[int, int]:
    """The first place along the orbit that some rising directions need, and the end."""
    places = rebinning.places(directions[[0, -1]])[0]
    return int(places.min()), int(places.max()) + 2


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
        operator = make_operator(geometry[views], grid, backend, radius=radius)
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
    projector: Operator,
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
            f"the helix turns through only {np.degrees(span):.0f} degrees",
            "FBP needs half a turn, so check the angles and source_z",
        )
    directions = max(1, round(np.pi * (geometry.views - 1) / span))
    # A cone's directions do not depend on its first view, so that slabs agree with a whole run.
    early = start % (np.pi / directions) if geometry.is_cone else 0.0
    start, half_turns = (
        start - early,
        math.ceil((early + span + np.ptp(rebinning.fan)) / np.pi + 1e-9),
    )
    margin = max(0, math.ceil(radius / rebinning.spacing) - rebinning.reach) + 1
    ramp = RampFilter(rebinning.fan.size, (margin, margin), window, backend)
    columns = rebinning.fan.size + 2 * margin

    layout, scale = rebinning.layout(projector, columns), np.pi / directions / rebinning.spacing
    volume /= scale  # the kernel adds plain sums
    every = start + np.pi / directions * np.arange(directions)
    blocks = workers.runs(directions, half_turns * columns * geometry.rows, BLOCK_RAYS)
    windows = []
    for turn in range(half_turns):
        reaches = [_reach(rebinning, every[block] + turn * np.pi) for block in blocks]
        windows.append(_Window(rebinning, max(end - first for first, end in reaches)))

    def fetched(angles: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        for turn, views in enumerate(windows):
            places = views.advance(angles + turn * np.pi)
            yield turn, places, integrals(rebinning.order[places]) if places.size else places

    def rebinned(sources: np.ndarray, angles: np.ndarray, new: tuple) -> tuple[int, np.ndarray]:
        turn, places, frames = new
        own = angles + turn * np.pi
        windows[turn].add(frames, places)
        heights = [rebinning.sources(angle)[:: (-1) ** turn] for angle in own]
        sources[:, turn] = np.pad(heights, ((0, 0), (margin, margin)), "edge")
        return turn, windows[turn].rays(own)

    def filter_into(data: Array, job: tuple[int, np.ndarray]) -> None:
        turn, rays = job
        data[:, turn] = ramp(backend.to_device(rays))[..., :: (-1) ** turn].transpose(0, 2, 1)

    for block in blocks:
        angles = every[block]
        shape = (len(angles), half_turns, columns, geometry.rows)
        buffer = backend.zeros((math.prod(shape) + SPARE_FLOATS,))
        data, sources = buffer[:-SPARE_FLOATS].reshape(shape), np.empty(shape[:3])
        # The host's threads rebin for any device, and one of them feeds a GPU.
        turns = workers.in_order(partial(rebinned, sources, angles), fetched(angles))
        workers.for_each(partial(filter_into, data), turns, backend.threads)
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
        yield block.stop, directions
    volume *= scale
