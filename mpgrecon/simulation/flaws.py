"""Scans as an instrument records them, with the flaws that real ones have."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..backend import Backend
from ..errors import InputError
from ..flaw_names import checked_flaws
from ..geometry import Geometry
from ..grid import Grid
from ..spectrum import Spectrum
from ..volume import Volume
from .lesions import Phantom
from .scanning import Exposure, check_dose, expose
from .shapes import Rod, paint

FRAMES = 20  # flats, and as many darks
OFFSET = 100.0  # what a pixel reads with no beam
ZINGER_DECADES = (-2, 2)  # of I0
BLOCKED = 0.02  # the transmission of whatever blocks half of a view
TOP_UP, FLICKER = 0.6, 0.04  # where in the scan the beam is refilled; of its decay
RING_COLUMNS, RING_PIXELS = 0.03, 0.01  # the shares that respond wrongly
BUBBLE_PLACE, BUBBLE_RADIUS = 0.72, 0.15  # in radii of the field


@dataclass(frozen=True, eq=False)
class Measurement:
    """Frames (frames, rows, columns) of one unit a photon, and what their file says of them.

    `geometry` is the stated one, which a flaw may make wrong. `grid` is the default grid. A
    clinical scanner also states its `spectrum`, and `doses`: each view's over the flats'.
    """

    readings: np.ndarray
    flats: np.ndarray
    darks: np.ndarray
    geometry: Geometry
    grid: Grid
    truth: Volume
    spectrum: Spectrum | None = None
    doses: np.ndarray | None = None


def flawed_exposure(
    geometry: Geometry,
    grid: Grid,
    phantom: Phantom,
    flaws: Mapping[str, float | None],
    backend: Backend | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Exposure:
    """Like `expose`, with those of `flaws` that change the rays: "roll" and "negative"."""
    sizes = checked_flaws(flaws)
    real = geometry.replaced(roll=geometry.roll + sizes.get("roll", 0.0))
    exposure = replace(expose(real, grid, phantom, backend, progress), geometry=geometry)
    if "negative" not in sizes:
        return exposure
    depth, truth = sizes["negative"] * exposure.truth.mu_water, exposure.truth
    bubble = expose(real, grid, _bubble(real, truth), backend)
    return Exposure(
        exposure.integrals - depth * bubble.integrals,
        geometry,
        replace(truth, data=truth.data - depth * bubble.truth.data),
    )


def measure(
    exposure: Exposure, I0: float, sigma: float, flaws: Mapping[str, float | None], seed: int = 0
) -> Measurement:
    """Readings, flats and darks of a `flawed_exposure`, with the rest of its flaws.

    Args:
        exposure: The line integrals.
        I0: Photons per ray with no object.
        sigma: The electronic noise, in photons.
        flaws: The size of each flaw in `FLAWS`, or None for its usual one.
        seed: Of the noise and the flaws. Each flaw draws the same whichever others there are.
    """
    check_dose(I0, sigma, seed)
    sizes = checked_flaws(flaws)
    noise, beams, pixels, hits, losses = np.random.default_rng(seed).spawn(5)
    integrals, geometry, grid = _cropped(exposure, sizes.get("interior"))
    views, frame = geometry.views, geometry.shape[1:]
    count = FRAMES + (views == FRAMES)  # as many flats as views would be one for each

    def record(mean: np.ndarray) -> np.ndarray:
        read = noise.poisson(mean) + sigma * noise.standard_normal(frame, np.float32)
        return (read + OFFSET).astype(np.float32)

    flats, darks = (np.stack([record(np.full(frame, n)) for _ in range(count)]) for n in (I0, 0))
    beam = I0 * _drift(views, sizes.get("drift", 0.0), beams)
    shape = _beam_shape(frame, sizes.get("flat-shape", 0.0))
    errors, first, end = _rings(geometry, sizes.get("rings", 0.0), pixels)
    lost = _lost_views(views, sizes.get("lost-frames", 0.0), losses)
    readings = np.empty(geometry.shape, np.float32)
    for view in range(views):
        mean = beam[view] * shape * exposure.transmission(integrals[view])
        mean += exposure.background
        mean *= 1 + errors * ((first <= view) & (view < end))
        if lost.get(view) == "blocked":
            mean[:, : geometry.columns // 2] *= BLOCKED
        readings[view] = record(mean * (lost.get(view) != "dark")) * (lost.get(view) != "unwritten")
    for frames in (readings, flats):
        _add_zingers(frames, sizes.get("zingers", 0.0), I0, hits)
    for flat in (0, count // 2) if lost else ():
        flats[flat] = record(np.zeros(frame))
    stated = geometry.replaced(
        angles=-geometry.angles if "reversed" in sizes else geometry.angles,
        center_column=geometry.center_column + sizes.get("center", 0.0),
    )
    return Measurement(readings, flats, darks, stated, grid, exposure.truth)


def _bubble(geometry: Geometry, truth: Volume) -> Volume:
    """An upright rod of unit attenuation beside the middle of the field, as tall as any ray."""
    radius, height = geometry.field_radius, 4 * float(np.ptp(geometry.z_range(0.0)))
    side = min(truth.grid.voxel_size[1:]) / 2
    count = math.ceil(2 * radius / side)
    grid = Grid((1, count, count), (height, side, side))
    y = -BUBBLE_PLACE * radius
    rod = Rod(1.0, (0, y, -height), (0, y, height), BUBBLE_RADIUS * radius)
    return Volume(paint([rod], grid), grid, truth.units)


def _cropped(exposure: Exposure, times: float | None) -> tuple[np.ndarray, Geometry, Grid]:
    """The middle of the detector, such that the whole is `times` as wide."""
    geometry, grid = exposure.geometry, exposure.truth.grid
    if times is None:
        return exposure.integrals, geometry, grid
    kept = np.flatnonzero(np.abs(geometry.axis_distances()) <= geometry.field_radius / times)
    if len(kept) < 4:
        raise InputError(f"interior={times:g} leaves {len(kept)} columns", "give a smaller size")
    inner = geometry.window(range(geometry.rows), range(kept[0], kept[-1] + 1))
    z, y, x = grid.coordinates()
    y, x = (axis[np.abs(axis) <= max(inner.field_radius, np.abs(axis).min())] for axis in (y, x))
    field = Grid((len(z), len(y), len(x)), grid.voxel_size, (z[0], y[0], x[0]))
    return exposure.integrals[..., kept], inner, field


def _drift(views: int, decay: float, random: np.random.Generator) -> np.ndarray:
    """A beam that loses `decay` of itself, is topped up, decays again, and flickers throughout."""
    age = np.arange(views) / views / TOP_UP % 1
    return (1 - decay) ** age * np.exp(FLICKER * decay * random.standard_normal(views))


def _beam_shape(frame: tuple[int, ...], excess: float) -> np.ndarray:
    """The beam over the flat: a broad Gaussian, a little off the detector's middle."""
    v, u = ((2 * np.arange(side) + 1) / side - 1 for side in frame)
    return 1 + excess * np.exp(-((u - 0.1) ** 2) / 0.72 - (v[:, None] + 0.2) ** 2 / 4.5)


def _rings(
    geometry: Geometry, size: float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pixel's error in response, and its first and end view. A third last part of the scan."""
    views, rows, columns = geometry.shape
    layers = np.zeros((3, rows, columns))
    for share, sides in ((RING_PIXELS, (rows, columns)), (RING_COLUMNS, (1, columns))):
        chosen = random.permutation(math.prod(sides)).reshape(sides) < share * math.prod(sides)
        errors = size * random.uniform(0.5, 1.5, sides) * random.choice([-1, 1], sides)
        length = np.where(random.random(sides) < 1 / 3, random.uniform(0.25, 0.6, sides), 1)
        first = random.random(sides) * (1 - length)
        layers = np.where(chosen, [errors, views * first, views * (first + length)], layers)
    return layers[0], layers[1], layers[2]


def _lost_views(views: int, share: float, random: np.random.Generator) -> dict[int, str]:
    """A third are the scan's last views, which were never written. The others lie anywhere."""
    count = math.ceil(share * views)
    last = range(views - count // 3, views)
    others = random.choice(last.start, count - len(last), replace=False).tolist()
    kinds = ("dark", "blocked", "unwritten")
    return {view: kinds[n % 3] for n, view in enumerate(others)} | dict.fromkeys(last, "unwritten")


def _add_zingers(frames: np.ndarray, share: float, I0: float, random: np.random.Generator) -> None:
    """Each covers one, two or four pixels."""
    for _ in range(math.ceil(share * frames.size)):
        frame, row, column = random.integers(frames.shape)
        tall, wide = random.choice([1, 2], 2, p=[0.75, 0.25])
        photons = I0 * 10 ** random.uniform(*ZINGER_DECADES)
        frames[frame, row : row + tall, column : column + wide] += photons
