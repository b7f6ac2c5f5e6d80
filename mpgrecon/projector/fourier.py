"""A parallel beam's pair by the Fourier slice theorem.

A row's spectrum at f cycles per column is the slice's along the view's direction, times those of
the voxel's shadow, s columns wide, and of the pixel:

    P(f) = a sinc(s f) sinc(f) Σ_j x_j exp(-2πi f c_j),

where c_j is the column of voxel j's centre and a its area over the pitch. Those are the footprints
of `OrbitOperator`, up to the detector's Nyquist frequency. The sum is a non-uniform FFT: an FFT of
the padded slice, interpolated with the window of Barnett, Magland and af Klinteberg (2019).
"""

import copy
import math
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Self

import numpy as np

from ..backend import Array, Backend
from ..geometry import Geometry
from ..grid import Grid
from .protocol import Operator, require_shape

FOURIER = "fourier"
TAPS, STEPS = 6, 256  # as in kernels/window.h
SAMPLES = 16  # of the window in a cell, for its Fourier transform
PADDING = 1.25  # of each side of a slice
STEEPNESS = 0.97 * math.pi * TAPS * (1 - 1 / (2 * PADDING))  # the window's β, after that paper
GUARD = 8  # columns between a shadow and its next period, in which its ringing fades


class FourierOperator(Operator):
    """The Fourier pair, for slices that are the detector's rows.

    `interpolate` is that of `Projector`.
    """

    name = FOURIER

    def __init__(
        self, geometry: Geometry, grid: Grid, backend: Backend, radius: float, interpolate: bool
    ) -> None:
        super().__init__(geometry, grid, backend, radius)
        self.interpolate, self.least_views = interpolate, least_views(geometry)
        self._sides, self._length = padded_sides(grid), period(geometry, grid, radius)
        self._shared: dict[str, Array] = {}  # among the operators of some views

    def __getitem__(self, views: slice | np.ndarray) -> Self:
        part = copy.copy(self)
        part.geometry = self.geometry[views]
        vars(part).pop("_tables", None)
        return part

    def project(self, columns: Array) -> Array:
        """As `Operator.project`."""
        frames = self.backend.empty(self.geometry.shape)
        self._apply(columns, frames, adjoint=False)
        return frames

    def add_backprojection(self, projections: Array, columns: Array) -> None:
        """As `Operator.add_backprojection`."""
        self._apply(columns, projections, adjoint=True)

    def _apply(self, volume: Array, frames: Array, adjoint: bool) -> None:
        require_shape("projections", frames, self.geometry.shape)
        require_shape("volume", volume, self.column_shape)
        slices, first = volume.shape[2], 0
        most, shapes = pairs_of(slices), (self._sides, (len(frames), self._length))
        buffers = [self.backend.empty((2 * most * math.prod(shape),)) for shape in shapes]
        while first < slices:
            depth = 2 * min(most, 1 << (math.ceil((slices - first) / 2).bit_length() - 1))
            padded, lines = (
                buffer[: depth * math.prod(shape)].reshape(*shape, depth)
                for buffer, shape in zip(buffers, shapes, strict=True)
            )
            stages = self._stages(volume, padded, lines, frames, first, adjoint)
            for stage in stages[:: -1 if adjoint else 1]:
                stage()
            first += depth

    def _stages(
        self,
        volume: Array,
        padded: Array,
        lines: Array,
        frames: Array,
        first: int,
        adjoint: bool,
    ) -> list[Callable[[], None]]:
        """The steps from the slices after `first` to their rows, or the transpose of each step."""
        (ny, nx, nz), (height, width, depth) = volume.shape, padded.shape
        (views, rows, columns), length = frames.shape, self._length
        launch, highest = (
            partial(self.backend.launch, pairs=depth // 2, adjoint=int(adjoint)),
            (length - 1) // 2,
        )
        plane, (steps, factors) = {"height": height, "width": width}, self._tables
        voxels = {"ny": ny, "nx": nx, "nz": nz, "first": first, "gains": self._gains(), **plane}
        points = {"views": views, "length": length, "highest": highest, **plane}
        points |= {"steps": steps, "factors": factors, "table": self._shared["table"]}
        pixels = {"views": views, "rows": rows, "columns": columns, "length": length}
        unwritten = padded if adjoint else lines[:, highest + 1 : length - highest]

        def interpolate() -> None:
            self.backend.in_pieces(_clear, unwritten)
            launch("fourier_lines", **points, spectrum=padded, lines=lines)

        return [
            partial(launch, "fourier_voxels", **voxels, volume=volume, padded=padded),
            # The other lines are zero, or not wanted.
            partial(self.backend.transform, padded[: ny - ny // 2], 1, adjoint),
            partial(self.backend.transform, padded[height - ny // 2 :], 1, adjoint),
            partial(self.backend.transform, padded, 0, adjoint),
            interpolate,
            partial(self.backend.transform, lines, 1, not adjoint),
            partial(launch, "fourier_frames", **pixels, first=first, lines=lines, frames=frames),
        ]

    def _gains(self) -> Array:
        """What undoes the window's taper at each voxel (ny, nx). It is 0 beyond the radius."""
        if not self._shared:
            to_device = self.backend.to_device
            places = (np.arange(TAPS * SAMPLES) + 0.5) / SAMPLES - TAPS / 2
            up, across = (
                SAMPLES / (np.cos(2 * np.pi * np.outer(np.arange(n) - n // 2, places) / side)
                         * _window(places)).sum(axis=1)
                for n, side in zip(self.column_shape, self._sides, strict=False)
            )  # fmt: skip
            inside = self.grid.radii() <= self.radius
            gains = np.outer(up.astype("f4"), across.astype("f4")) * inside
            self._shared |= {"gains": to_device(gains), "table": to_device(_table())}
        return self._shared["gains"]

    @cached_property
    def _tables(self) -> tuple[Array, Array]:
        """Each view's step from one frequency to the next, in cells of the padded spectrum, and
        its factors (views, frequencies, 2) as real and imaginary parts."""
        geometry, length, pitch = self.geometry, self._length, self.geometry.column_pitch
        radians, voxel = np.radians(geometry.angles), np.array(self.grid.voxel_size[1:])
        directions = np.stack([np.sin(radians), np.cos(radians)], axis=1) / pitch
        origin = [axis[len(axis) // 2] for axis in self.grid.coordinates()[1:]]
        centres = (directions * origin).sum(axis=1) + _axis_columns(geometry)
        widths, area = np.abs(directions * voxel).max(axis=1), voxel.prod() / pitch
        if self.interpolate:
            widths, area = widths.clip(1), 1.0
        f = np.arange((length + 1) // 2) / length
        turns = np.outer(-centres, f)
        angles = 2 * np.pi * (turns - np.rint(turns)).astype(np.float32)
        sizes = np.sinc(np.outer(widths.astype("f4"), f.astype("f4")))
        sizes *= (area / length * np.sinc(f)).astype("f4")
        factors = np.stack([sizes * np.cos(angles), sizes * np.sin(angles)], axis=2)
        steps = directions * voxel * self._sides / length
        return self.backend.to_device(steps), self.backend.to_device(factors)


def least_views(geometry: Geometry) -> int:
    """The fewest views that are worth a call.

    With fewer in a call, nearly all its time would go into the slices' own FFTs.
    """
    return geometry.columns // 2


def scratch_bytes(geometry: Geometry, grid: Grid) -> int:
    """What a call takes beside its arguments: the spectra, and the tables of all views."""
    length, depth = period(geometry, grid, geometry.field_radius), 2 * pairs_of(grid.shape[0])
    spectra = math.prod(padded_sides(grid)) + min(least_views(geometry), geometry.views) * length
    return 4 * (depth * spectra + 2 * (geometry.views * length + grid.shape[1] * grid.shape[2]))


def pairs_of(slices: int) -> int:
    """How many complex images are transformed together. More are faster, and take more memory."""
    return 1 if slices < 4 else 2 if slices < 8 else 4 if slices < 32 else 8


def padded_sides(grid: Grid) -> tuple[int, int]:
    """The sides of a slice's spectrum."""
    from scipy.fft import next_fast_len

    height, width = (
        next_fast_len(max(math.ceil(PADDING * n), 2 * TAPS), real=True) for n in grid.shape[1:]
    )
    return height, width


def period(geometry: Geometry, grid: Grid, radius: float) -> int:
    """The length of a row's FFT, at which no shadow wraps round onto the detector."""
    from scipy.fft import next_fast_len

    axes, reach = (
        _axis_columns(geometry),
        (radius + max(grid.voxel_size[1:])) / geometry.column_pitch,
    )
    farthest = max(axes.max(), geometry.columns - 1 - axes.min())
    return next_fast_len(max(math.ceil(farthest + reach) + GUARD, geometry.columns), real=True)


def _axis_columns(geometry: Geometry) -> np.ndarray:
    return geometry.center_column + geometry.axis_shifts[:, 0]


def _clear(array: Array) -> None:
    array[...] = 0


def _window(places: np.ndarray) -> np.ndarray:
    return np.exp(STEEPNESS * (np.sqrt((1 - (2 * places / TAPS) ** 2).clip(0)) - 1))


@cache
def _table() -> np.ndarray:
    """The weights (STEPS + 1, 8) of the cells around a point, by how far it is into its own."""
    places = np.subtract.outer(np.arange(STEPS + 1) / STEPS, np.arange(TAPS) - (TAPS // 2 - 1))
    return np.pad(_window(places), ((0, 0), (0, 8 - TAPS))).astype(np.float32)
