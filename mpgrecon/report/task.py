"""Task-based image quality, after AAPM's report 233: Samei et al. (2019), Med. Phys. 46, e735.

The task is to find a disc of known place, size and contrast in one slice. An observer that does not
prewhiten compares the image with the disc's expected image, whose transform is W · TTF:

    d′² = (∬ |W|² TTF² du dv)² / ∬ |W|² TTF² NPS du dv
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, require_positive
from ..grid import Grid
from ..rois import NamedRoi
from ..volume import Volume
from .noise_power import NoisePower, powers_of
from .regions import outside, rod_slices
from .transfer import REACH, Edge, Rod, frequency_at

DIAMETER = 5.0  # mm
LEAST_SIDE = 8  # pixels, of a square of background
LEAST_CNR = 15  # of the mean of all slices and repeats; below it, an edge's shape is mostly noise
FREQUENCIES = 129  # of a TTF, up to twice Nyquist's
FIGURES = "noise_hu", "nps_frequency", "contrast_hu", "ttf50", "ttf10", "d_prime"


@dataclass(frozen=True)
class Samples:
    """All that the task needs of one volume, in HU: `squares` of background (n, y, x), and by
    each rod's name its pixels, their mean over its slices, and how many those are."""

    grid: Grid
    squares: np.ndarray
    rods: dict[str, tuple[Rod, np.ndarray, int]]

    @classmethod
    def of(cls, volume: Volume, rois: Sequence[NamedRoi], slices: slice | None = None) -> "Samples":
        """Spheres have no straight edge, and are passed over."""
        heights, grid = rod_slices(volume, rois, slices), volume.grid
        uniform = [roi for roi in rois if roi.is_background and not roi.is_sphere]
        inserts = [roi for roi in rois if not (roi.is_background or roi.is_sphere)]
        if not (uniform and inserts):
            raise InputError(
                "the task needs a rod whose name starts with background, and another in an insert",
                "give both, each with no z or with a length",
            )

        def cut(roi: NamedRoi, reach: float) -> tuple[tuple[slice, slice, slice], np.ndarray]:
            box = roi.box(grid, reach, heights)
            edges = zip((roi.y, roi.x), grid.coordinates()[1:], grid.voxel_size[1:], strict=True)
            is_cut = any(
                not c[0] - size <= at - reach < at + reach <= c[-1] + size for at, c, size in edges
            )
            values = volume.data[box] * np.float32(1000 / volume.mu_water)
            if is_cut or not values.size or not np.isfinite(values).all():
                raise outside(roi, volume, f"needs all within {reach:.3g} of its centre to be in")
            return box, values

        half = min(roi.radius for roi in uniform) / math.sqrt(2)
        ny, nx = (int(2 * half / size) for size in grid.voxel_size[1:])
        if min(ny, nx) < LEAST_SIDE:
            raise InputError(
                f"a background region holds a square of only {ny} x {nx} voxels",
                f"give it room for {LEAST_SIDE} x {LEAST_SIDE}, or reconstruct on a finer grid",
            )
        rods, (_, y, x) = {}, grid.coordinates()
        for roi in inserts:
            if roi.radius < max(grid.voxel_size[1:]):
                raise InputError(f"the region {roi.name} is narrower than two voxels", "drop it")
            box, values = cut(roi, REACH * roi.radius)
            down, across = np.meshgrid(y[box[1]] - roi.y, x[box[2]] - roi.x, indexing="ij")
            near = np.hypot(down, across) <= REACH * roi.radius
            rod = Rod(down[near], across[near], roi.radius, max(grid.voxel_size[1:]))
            rods[roi.name] = rod, values.mean(axis=0, dtype=np.float64)[near], len(values)
        return cls(grid, np.concatenate([cut(roi, half)[1][:, :ny, :nx] for roi in uniform]), rods)


def measure_task(
    volumes: Iterable[Volume],
    rois: Sequence[NamedRoi],
    diameter: float = DIAMETER,
    slices: slice | None = None,
) -> list[dict[str, Any]]:
    """The noise power spectrum, each insert's task transfer function, and d′.

    Args:
        volumes: Reconstructions of repeated scans of one object, on one grid. One will do.
        rois: Rods of background, and a rod in each insert with about 2/3 of its radius.
        diameter: That of the disc which is to be found, in mm. It has the insert's contrast.
        slices: Those of the rods that have no length. By default, the central 64%.

    Returns:
        For each insert, its name as `region`, and the number of `repeats`. `noise_hu` is the
        background's deviation, and `nps_frequency` the mean frequency of its radial spectrum.
        `contrast_hu` is the insert's as it is measured, `ttf50` and `ttf10` are the frequencies
        where its TTF falls to 50% and 10%, and `d_prime` is d′. From three repeats on, each of
        those six has half of its 95% interval under its name and `_ci`. `total_cnr` is that of
        the mean of all slices and repeats, and below 15 the edge is taken to be Gaussian. `nps`
        and `ttf` are curves, as [frequencies, values], in 1/mm and HU² mm².
    """
    volumes = [volumes] if isinstance(volumes, Volume) else volumes
    return task_figures([Samples.of(volume, rois, slices) for volume in volumes], diameter)


def task_figures(repeats: list[Samples], diameter: float) -> list[dict[str, Any]]:
    """The rows of `measure_task`.

    The intervals are the jackknife's, which leaves out each repeat.
    """
    require_positive("the task's diameter", diameter)
    if not repeats or not all(each.grid.matches(repeats[0].grid) for each in repeats):
        raise InputError("the repeats are not on one grid", "give volumes of one shape and place")
    count, pixel = len(repeats), repeats[0].grid.voxel_size[1:]
    powers = powers_of(np.stack([each.squares for each in repeats]))
    noise = NoisePower(powers.mean(axis=0), pixel)
    if not min(pixel) <= diameter <= (most := (noise.sides * pixel).min() / 2):
        raise InputError(
            f"the task's diameter is {diameter:g}",
            f"give {min(pixel):.3g} to {most:.3g}: a voxel to half of a background's square",
        )
    if not noise.deviation:
        raise InputError("the background has no noise", "give volumes from different seeds")
    # Without one repeat, the sum of squares about the others' mean loses count / (count - 1) of it.
    others = (powers.sum(axis=0) - powers * count / max(count - 1, 1)) * (count - 1) / count
    fewer = [NoisePower(each / (count - 2), pixel) for each in others] if count > 2 else []
    rows = []
    for name, (rod, _, slices) in repeats[0].rods.items():
        values = np.array([each.rods[name][1] for each in repeats])
        edge = rod.edge(values.mean(axis=0))
        total_cnr = abs(edge.contrast) / noise.deviation * math.sqrt(count * slices)
        task = _Task(rod, diameter, total_cnr >= LEAST_CNR)
        figures, transfer = task.figures(noise, values.mean(axis=0), edge)
        trials = [
            task.figures(own, rest, rod.edge(rest, edge))[0]
            for own, rest in zip(
                fewer, (values.sum(axis=0) - values) / max(count - 1, 1), strict=False
            )
        ]
        rows.append(
            {"region": name, "repeats": count, "total_cnr": total_cnr}
            | dict(zip(FIGURES, _numbers(figures), strict=True))
            | dict(zip((f"{key}_ci" for key in FIGURES), _intervals(trials), strict=True))
            | {"nps": np.array(noise.radial()).tolist(), "ttf": transfer.tolist()}
        )
    return rows


@dataclass(frozen=True)
class _Task:
    rod: Rod
    diameter: float
    is_clear: bool

    def figures(
        self, noise: NoisePower, values: np.ndarray, edge: Edge
    ) -> tuple[list[float], np.ndarray]:
        """The `FIGURES`, and the TTF's curve."""
        from scipy.special import j1

        frequencies = np.linspace(0, 1 / self.rod.pixel, FREQUENCIES)
        transfer = self.rod.transfer(values if self.is_clear else None, edge, frequencies)
        phases = (np.pi * self.diameter * noise.frequencies()).clip(1e-9)
        pixels = np.pi * (self.diameter / 2) ** 2 / np.prod(noise.pixel)
        template = edge.contrast * pixels * 2 * j1(phases) / phases
        template *= np.interp(noise.frequencies(), frequencies, transfer)
        variance, (rings, spectrum) = noise.response(template), noise.radial()
        figures = [noise.deviation, rings @ spectrum / spectrum.sum(), edge.contrast]
        figures += [frequency_at(level, frequencies, transfer) for level in (0.5, 0.1)]
        figures += [np.mean(template**2) / math.sqrt(variance) if variance > 0 else np.nan]
        return figures, np.array([frequencies, transfer])


def _intervals(trials: list[list[float]]) -> list[float | None]:
    from scipy.special import stdtrit

    if not trials:
        return [None] * len(FIGURES)
    errors = np.std(trials, axis=0) * math.sqrt(len(trials) - 1)
    return _numbers(stdtrit(len(trials) - 1, 0.975) * errors)


def _numbers(values: Iterable[float]) -> list[float | None]:
    return [float(value) if math.isfinite(value) else None for value in values]
