"""How the axis and the detector are mounted: the values that all views share.

Under the right values, one image predicts all views. An image also absorbs much of a wrong value,
so each Gauss-Newton step uses only that part of a slope which no image explains. This is variable
projection (Golub and Pereyra 1973), and it needs a few steps where alternation needs dozens.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..analytic.rough import Sirt
from ..backend import CpuBackend, workers
from ..geometry import Geometry
from ..geometry.scanner import MOST_ROLL, MOST_TILT
from ..projector import Operator, Region
from ..projector.shear_warp import ShearWarpOperator
from ..tuning.pilot import pilot_region

# Of two that can stand in for each other, the earlier stays. It keeps an orbit's faster kernels.
TERMS = "center_column", "roll", "center_row", "tilt", "yaw"
HELD_OUT = 4  # one view in so many
NEAR = 4  # trial values on each side
BLUR = 1.0, 2.0  # coarse rows and columns, past the errors of the voxels and of the few views
EDGE_ROWS = 3  # are left out, since their rays cross voxels that few others do
PASSES = 6  # of SIRT. With fewer, the lesser of two tilts wins by converging sooner
STEPS, LONGEST, SETTLED = 8, 2.0, 0.03  # the last two in coarse pixels
DECISIVE = 0.85  # of the held-out misfit. A wrong beam or flat can mimic a smaller gain


@dataclass(frozen=True, eq=False)
class Mounting:
    """Coarse line `integrals` (views, rows, columns), under one `geometry` of the whole scan.

    `coarse` turns such a geometry into theirs, and `radius` is the object's in mm.
    """

    integrals: np.ndarray
    coarse: Callable[[Geometry], Geometry]
    radius: float
    geometry: Geometry
    slopes: dict[str, np.ndarray] = field(default_factory=dict)

    def under(self, geometry: Geometry, is_near: bool = False) -> "Mounting":
        """The same line integrals under another geometry.

        A geometry that `is_near` keeps the slopes that are known.
        """
        return replace(self, geometry=geometry, slopes=self.slopes if is_near else {})

    @cached_property
    def misfit(self) -> float:
        """The mean squared residual in the held-out views."""
        return float(np.mean(self._residuals[self._is_held] ** 2))

    def best_of(self, name: str, values: Iterable[float]) -> Geometry:
        """The geometry at the trial value of a term whose misfit is lowest beside its neighbours'.

        The least misfit would not do, since steep views differ little and are easily predicted.
        """
        trials = [mounted(self.geometry, {name: each}) for each in values]
        misfits = [self.under(each).misfit for each in trials]
        usual = [np.median(misfits[max(k - NEAR, 0) : k + NEAR + 1]) for k in range(len(trials))]
        return trials[int(np.argmin(np.divide(misfits, np.add(usual, 1e-30))))]

    def refined(self, names: list[str]) -> "Mounting":
        """The mounting after Gauss-Newton steps on some terms, unless those make the residuals
        larger."""
        trial = self
        for _ in range(STEPS if names else 0):
            slopes = np.array([trial._slope(name).ravel() for name in names], float)
            step = np.linalg.lstsq(slopes.T, trial._residuals.ravel(), rcond=1e-4)[0]
            step /= max(np.abs(step).max() / LONGEST, 1)
            geometry = trial._moved(dict(zip(names, step, strict=True)))
            moved = trial.under(geometry, is_near=np.abs(step).max() < LONGEST / 2)
            if np.mean(moved._residuals**2) > np.mean(self._residuals**2):
                break
            trial = moved
            if np.abs(step).max() < SETTLED:
                break
        return trial

    def is_a_dip(self, start: "Mounting", names: list[str]) -> bool:
        """Whether the misfit is clearly lower than at a start, and than one step farther from it.

        Steeper rays share fewer lines, so they ease any contradiction, but with no such dip.
        """
        onward = np.array([self._away(name, start.geometry) for name in names])
        onward /= max(np.abs(onward).max() / LONGEST, 1)
        beyond = self.under(self._moved(dict(zip(names, onward, strict=True))))
        return self.misfit < DECISIVE * min(start.misfit, beyond.misfit)

    def needed(self, names: list[str], start: Geometry) -> list[str]:
        """The terms that the held-out views would miss, were they back at their `start`."""
        slopes = {name: self._slope(name)[self._is_held].ravel().astype(float) for name in names}
        kept, residuals = list(names), self._residuals[self._is_held].ravel()
        for name in reversed(names):
            away = self._away(name, start)
            without, others = residuals + away * slopes[name], [k for k in kept if k != name]
            if others:
                design = np.column_stack([slopes[each] for each in others])
                without -= design @ np.linalg.lstsq(design, without, rcond=1e-4)[0]
            if self.misfit > DECISIVE * np.mean(without**2):
                kept, residuals = others, residuals + away * slopes[name]
        return kept

    def _away(self, name: str, start: Geometry) -> float:
        return float(getattr(self.geometry, name) - getattr(start, name)) / self._unit(name)

    def _unit(self, name: str) -> float:
        """The change of a term that moves the field's rim by about one coarse pixel."""
        own = self.coarse(self.geometry)
        half = own.columns * own.column_pitch / 2
        lever = own.source_to_detector / half
        return {
            "center_column": own.column_pitch / self.geometry.column_pitch,
            "center_row": own.row_pitch / self.geometry.row_pitch * lever,
            "yaw": math.degrees(own.column_pitch / half) * lever,
        }.get(name, math.degrees(own.row_pitch / half))

    def _moved(self, pixels: dict[str, float]) -> Geometry:
        values = {name: getattr(self.geometry, name) for name in pixels}
        return mounted(self.geometry, {k: v + pixels[k] * self._unit(k) for k, v in values.items()})

    def _slope(self, name: str) -> np.ndarray:
        if name not in self.slopes:
            up, down = (self._operator(self._moved({name: way / 4})) for way in (1, -1))
            slope = 2 * (up.project(self._image) - down.project(self._image))
            self.slopes[name] = _blurred(slope - self._whole.project(self._solved(slope)))
        return self.slopes[name]

    def _operator(self, geometry: Geometry) -> Operator:
        """Always the general pair, whose blur then does not change with the values."""
        own, region = self.coarse(geometry), self.region
        return ShearWarpOperator(own, region.grid, CpuBackend(workers.allowed()), region.radius)

    def _solved(self, integrals: np.ndarray) -> np.ndarray:
        return self._sirt.solve(integrals[~self._is_held], is_signed=True, passes=PASSES)

    @property
    def _is_held(self) -> np.ndarray:
        return np.arange(len(self.integrals)) % HELD_OUT == HELD_OUT // 2

    @cached_property
    def region(self) -> Region:
        """The voxels of the image."""
        return pilot_region(self.coarse(self.geometry), self.radius)

    @cached_property
    def _whole(self) -> Operator:
        return self._operator(self.geometry)

    @cached_property
    def _sirt(self) -> Sirt:
        return Sirt(self._whole[~self._is_held])

    @cached_property
    def _image(self) -> np.ndarray:
        return self._solved(self.integrals)

    @cached_property
    def _residuals(self) -> np.ndarray:
        return _blurred(self.integrals - self._whole.project(self._image))


def mounted(geometry: Geometry, values: dict[str, float]) -> Geometry:
    """The geometry with other values of some terms, within their limits.

    The object stays where it is.
    """
    limits = {
        "center_column": (0, geometry.columns - 1),
        "center_row": (-math.inf, math.inf),
        "tilt": (-MOST_TILT, MOST_TILT),
    }
    values = {k: np.clip(v, *limits.get(k, (-MOST_ROLL, MOST_ROLL))) for k, v in values.items()}
    rise = (
        values.get("center_row", geometry.center_row) - geometry.center_row
    ) * geometry.row_pitch
    return geometry.replaced(**values, source_z=geometry.source_z + rise / geometry.magnification)


def _blurred(frames: np.ndarray) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    rows, edge = frames.shape[1], min(EDGE_ROWS, frames.shape[1] // 4)
    return gaussian_filter(frames, (0, *BLUR), mode="nearest", truncate=2.5)[:, edge : rows - edge]
