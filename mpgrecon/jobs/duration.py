"""How long a job will take: before it starts, and from its residuals as it goes.

Before it starts, the projector is timed on a narrow copy of the scan. The other costs are counted
in units of the time that NumPy takes here for one exponential, and were fitted to whole runs.
"""

import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from ..backend import Backend, CpuBackend
from ..calibration.statistics import mean_frame
from ..geometry import Geometry
from ..grid import Grid
from ..projector import Region, make_operator
from ..projector.factory import suits_fourier
from ..raw import RawScan, Selection
from ..reconstruction.iterative import DRAFT_ITERATIONS
from ..reconstruction.memory import calls_in_a_pass, subsets_of, suits_ramp
from ..reconstruction.overview import binning_around, is_small
from ..settings import Settings
from ..solvers import Record
from ..tuning.bounds import SIGNIFICANT
from .cuts import needs_drafts
from .plan import Plan

START = 2.2  # seconds, for Python and the libraries
# Exponentials on one thread: for each reading of the scan and of its fullest row, and each voxel
# of the output; then for a ray in each pass, and for a voxel in each round of the solver.
READING, ROW, OUTPUT, RAY, VOXEL = 150, 7000, 120, 16, 28
FOURIER_CALL = 34  # the same for a voxel, in each call of the Fourier pair or of its ramp
BEYOND_CACHE = 1.65  # how much slower the projector is on the whole scan than on its narrow copy
ARRAY_THREADS, MEMORY_THREADS = 8, 16  # past which array code, and streaming kernels, gain nothing
ITERATIONS = {"local": 11, "fast": 16, "paper": 100}  # that a solve usually takes
SET_UP = 2  # passes, with the audit
HALVING = 2.2  # iterations, in which the residual usually halves
PATCH_SIDE, PATCH_ROWS, PATCH_FOOTPRINTS = 256, 256, 1e8
LOOKS, STRIPS = 12, 48  # views that show the shadow, and the rows and the strips of each


def shadow_share(raw: RawScan, selection: Selection) -> float:
    """The mean share of the detector's width that the object shades, in a few raw frames."""
    views = selection.views[:: -(-len(selection.views) // LOOKS)]
    rows = selection.rows[:: -(-len(selection.rows) // STRIPS)]
    frames = np.nan_to_num(raw.readings.select(views).read(rows), posinf=0, neginf=0)
    starts = np.unique(np.arange(STRIPS) * frames.shape[2] // STRIPS)
    flat = mean_frame(raw.flats.select([0]), rows, None) if raw.flats else np.ones(frames.shape[1:])
    with np.errstate(all="ignore"):
        passed = np.add.reduceat(frames, starts, -1) / np.add.reduceat(flat, starts, -1)
        passed = np.nan_to_num(passed / np.median(passed[..., [0, -1]], (1, 2), keepdims=True))
    # As in `find_bounds`, all that differs from the air at the edges beyond its noise is matter.
    noise = np.median(np.abs(np.diff(passed[..., [0, -1]], axis=0))) if len(views) > 1 else 0
    shaded = np.abs(passed - 1).max(axis=1) > SIGNIFICANT * noise
    widths = [np.ptp(np.flatnonzero(view)) + 1 if view.any() else len(view) for view in shaded]
    return int(sum(widths)) / shaded.size


def job_seconds(
    plan: Plan,
    geometry: Geometry,
    settings: Settings,
    backend: Backend,
    width: float = 1.0,
    volumes: int = 1,
    ranks: int = 1,
) -> float:
    """The estimated time for so many `volumes` of an object that takes that share of the detector's
    `width`."""
    region, rays = plan.region, math.prod(geometry.shape)
    unit = _exponential_seconds()
    array = unit / min(plan.workers, ARRAY_THREADS)
    on_cpu = isinstance(backend, CpuBackend)  # a GPU is timed by its footprints alone
    stream = unit / min(backend.threads, MEMORY_THREADS) * on_cpu
    seconds = array * (READING * rays + ROW * rays / geometry.rows * settings.is_iterative)
    seconds += volumes * array * OUTPUT * region.wanted.size

    field = Region.around(region.wanted, geometry) if settings.is_iterative else region
    plane = math.prod(field.grid.shape[1:]) * (width**2 if settings.is_iterative else 1)
    if is_narrow := math.prod(region.grid.shape[1:]) < plane:
        plane = math.prod(region.grid.shape[1:])
    depth = geometry.rows * geometry.row_pitch / geometry.magnification / region.grid.voxel_size[0]
    depth, voxels = min(depth, region.grid.shape[0]), plane * region.grid.shape[0] * plan.work
    reread = sum(each.rays(geometry) for each in plan.slabs) / rays or 1
    calls = calls_in_a_pass(settings, geometry, region, on_cpu) if settings.is_iterative else 2
    if is_fourier := on_cpu and suits_fourier(geometry, region.grid, calls):
        pair = unit / backend.threads * FOURIER_CALL * calls * voxels
    else:
        footprints = plane * (1 if is_narrow else math.pi / 4) * depth * geometry.views
        pair = BEYOND_CACHE * footprints * _footprint_seconds(geometry, region.grid, backend)
        pair *= reread if geometry.is_helical else plan.work
    if not settings.is_iterative:
        return START + (seconds + (1 + settings.noise_map) * pair / 2) / ranks

    rounds = subsets_of(settings, geometry, suits_ramp(settings, geometry, region, is_fourier))
    one_pass = pair + stream * (RAY * rays * reread + VOXEL * rounds * voxels)
    usual = ITERATIONS["local" if settings.is_local else settings.solver]
    iterations = min(usual, settings.iterations) if settings.tol else settings.iterations
    iterations *= 1 + settings.cg_steps * (settings.solver == "paper")
    solves = one_pass * ((volumes + settings.lead_in) * iterations + SET_UP)
    seconds += solves * (1 + settings.noise_map)
    if plan.slabs and needs_drafts(geometry, settings):
        seconds += one_pass * (DRAFT_ITERATIONS + SET_UP)
    if plan.binning or is_small(region.wanted, geometry, settings):
        whole = one_pass * field.grid.size * width**2 / voxels
        seconds += whole * (1 / 2 + usual / (plan.binning or binning_around(geometry)) ** 3)
    return START + seconds / ranks


def iterations_left(history: Sequence[Record], settings: Settings) -> int:
    """Until the residuals reach the tolerance, at the usual rate or at their own if slower."""
    most = settings.iterations - len(history)
    residuals = [max(each.primal_residual, each.dual_residual) for each in history]
    if not (settings.tol and residuals[-1]):
        return most
    middle = len(history) // 2
    halvings = math.log2(max(residuals[middle] / residuals[-1], 1.01))
    rate = HALVING
    if len(history) > ITERATIONS["local"] / 2:
        rate = max(rate, (len(history) - 1 - middle) / halvings)
    return int(np.clip(math.ceil(rate * math.log2(residuals[-1] / settings.tol)), 0, most))


def in_words(seconds: float) -> str:
    """A duration in words, to two digits at most, in seconds, minutes or hours."""
    size, unit = next(
        each for each in ((3600, "h"), (60, "min"), (0, "s")) if seconds >= 2 * each[0]
    )
    number = seconds / (size or 1)
    return f"{number:.2g} {unit}" if 1 <= number < 10 and size else f"{max(number, 1):.0f} {unit}"


def _footprint_seconds(geometry: Geometry, grid: Grid, backend: Backend) -> float:
    """The projector's time for one voxel in one view, forward and back, in the middle of the
    detector."""
    pixel = geometry.column_pitch / geometry.magnification
    columns = int(np.clip(PATCH_SIDE * grid.voxel_size[2] / pixel, 1, geometry.columns))
    rows = math.ceil(
        min(PATCH_ROWS, grid.shape[0])
        * grid.voxel_size[0]
        * geometry.magnification
        / geometry.row_pitch
    )
    sizes = {"rows": min(max(rows, 2), geometry.rows), "columns": columns}
    plain = dict.fromkeys(("center_row", "center_column", "source_z", *geometry.per_view))
    patch = geometry.replaced(**plain | sizes | {"angles": np.zeros(1), "roll": 0.0})
    grid = patch.default_grid(grid.voxel_size)
    views = int(np.clip(PATCH_FOOTPRINTS // grid.size, 2 * backend.threads, geometry.views))
    gantry = geometry.gantry if geometry.gantry is None else np.resize(geometry.gantry, (views, 12))
    patch = patch.replaced(angles=np.arange(views) * 360 / views, source_z=None, gantry=gantry)
    operator = make_operator(patch, grid, backend, radius=patch.field_radius)
    x = backend.zeros(operator.column_shape) + 1

    def pair() -> None:
        operator.add_backprojection(operator.project(x) * 0, x)
        backend.to_host(x[0])  # waits for a GPU

    return _least_seconds(pair) / (math.pi / 4 * grid.size * views)


def _exponential_seconds() -> float:
    values, result = np.ones((2, 1 << 16), np.float32)
    return _least_seconds(lambda: [np.exp(values, out=result) for _ in range(64)]) / (
        64 * values.size
    )


def _least_seconds(call: Callable[[], object]) -> float:
    def seconds() -> float:
        start = time.perf_counter()
        call()
        return time.perf_counter() - start

    return min(seconds() for _ in range(3))
