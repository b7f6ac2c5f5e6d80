"""A coarse image that tests a beam: does it predict the readings that it was not shown?

The image has x ≥ 0 and reaches past the field of view, so that it can hold a couch or a shoulder.
"""

import numpy as np

from ..backend import CpuBackend
from ..calibration.cell_sums import Survey
from ..geometry import Geometry
from ..projector import Region, make_operator

COLUMNS, VIEWS = 40, 72  # after merging; the latter for each voxel
REACH = 1.5  # radii of the field
ITERATIONS, HELD_OUT = 100, 5  # one cell in so many is held out
ROUGH = 0.02  # of a line integral: what such large voxels misjudge it by


class CoarseScan:
    """The survey in boxes of some views, some columns, and all rows or, in a helix, half."""

    def __init__(self, survey: Survey, geometry: Geometry) -> None:
        cells = survey.cells
        self.deep = max(1, int(geometry.views_per_voxel // VIEWS))
        self.wide = -(-len(cells.columns) // COLUMNS)
        self.tall = len(cells.rows) // min(1 + geometry.is_helical, len(cells.rows))
        rows, columns = (
            range(each.start, each[-1] + 1, each.step * box)[: len(each) // box]
            for each, box in ((cells.rows, self.tall), (cells.columns, self.wide))
        )
        center = np.clip(geometry.center_column, columns.start, columns[-1])
        fine = geometry[survey.views].level().replaced(center_column=center).window(rows, columns)
        self.order, self.fine = fine.view_order, fine
        self.geometry = merged = fine.merged_views(self.deep)
        region = Region.around(merged.default_grid(), merged, REACH * merged.field_radius)
        self.operator = make_operator(merged, region.grid, CpuBackend(1), radius=region.radius)
        self.survey = survey

    def boxes(self, cells: np.ndarray, deep: int) -> np.ndarray:
        """The sums of an array of the survey's cells, with `deep` views in each."""
        rows, columns = self.geometry.shape[1:]
        cells = cells[self.order, : rows * self.tall, : columns * self.wide]
        cells = cells.reshape(-1, rows, self.tall, columns, self.wide).sum(axis=(2, 4))
        return np.add.reduceat(cells, np.arange(0, len(cells), deep))

    def solve(
        self, beam: np.ndarray, free: bool = False, start: np.ndarray | None = None
    ) -> tuple[float, np.ndarray]:
        """The held-out misfit under a `beam`, which is a factor on each of the survey's cells.

        With `free`, each view's level is fitted with the image. The second result is the image,
        from which a longer solve can `start`.
        """
        integrals, weights = self._integrals(beam, self.deep)
        held = np.indices(weights.shape).T @ np.array([2, 3, 1]) % HELD_OUT == 0
        tested, weights = weights * held.T, weights * ~held.T
        shares = free * weights / weights.sum(axis=(1, 2), keepdims=True).clip(1e-30)
        operator = self.operator

        def residuals(x: np.ndarray) -> np.ndarray:
            own = operator.project(x) - integrals
            return own - (shares * own).sum(axis=(1, 2), keepdims=True)

        def back(values: np.ndarray) -> np.ndarray:
            volume = np.zeros(operator.column_shape, np.float32)
            operator.add_backprojection(np.ascontiguousarray(values, np.float32), volume)
            return volume

        x = ahead = np.zeros(operator.column_shape, np.float32) if start is None else start
        steps = 1 / back(weights * operator.project(np.ones_like(x))).clip(1e-20)
        for number in range(
            ITERATIONS * (1 if start is None else 3)
        ):  # FISTA, with separable surrogates
            x, before = (ahead - steps * back(weights * residuals(ahead))).clip(0), x
            ahead = x + np.float32(number / (number + 3)) * (x - before)
        return float(np.sum(tested * residuals(x) ** 2) / max((tested > 0).sum(), 1)), x

    def levels(self, beam: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each of the survey's views' light over what the image predicts, and its variance."""
        integrals, weights = self._integrals(beam, 1)
        operator = make_operator(
            self.fine[self.order], self.operator.grid, CpuBackend(1), radius=self.operator.radius
        )
        total = weights.sum(axis=(1, 2))
        total = np.where(total > 0, total, np.nan)
        logs = (weights * (operator.project(x) - integrals)).sum(axis=(1, 2)) / total
        back = np.argsort(self.order)
        return np.exp(logs)[back], (1 / total)[back]

    def _integrals(self, beam: np.ndarray, deep: int) -> tuple[np.ndarray, np.ndarray]:
        """Line integrals, and their weights."""
        survey = self.survey
        photons, blank = (self.boxes(each, deep) for each in (survey.photons, survey.blank * beam))
        dark = survey.dark_variance * self.tall * self.wide * deep + 1
        photons = photons.clip(np.sqrt(dark))
        integrals = np.log(blank.clip(1e-30) / photons) * (blank > 0)
        error = ROUGH * (np.abs(integrals) + np.quantile(np.abs(integrals), 0.9) / 4)
        weights = (blank > 0) / ((photons + dark) / photons**2 + error**2)
        return integrals.astype(np.float32), weights.astype(np.float32)
