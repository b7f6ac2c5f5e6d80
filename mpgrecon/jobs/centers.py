"""One slice of a scan by FBP, at several centres of rotation."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..backend import Backend
from ..distributed import LocalScan
from ..errors import InputError
from ..grid import Grid
from ..io.limits import require_memory
from ..io.scans import ScanFile
from ..io.scans.heights import crossing
from ..raw import Selection
from ..reconstruction import Reconstruction
from ..settings import Settings
from ..volume import Volume

SCAN_COPIES, SHEET_COPIES = 3, 2.5  # of the readings that cross the slice; of all the slices


@dataclass(frozen=True)
class Sweep:
    """`count` centres, `step` of the file's columns apart, about the one that `recon` would use.

    The image is the mean of `average` slices of the default grid, about the slice `index` or else
    the middle one. `step` None is the width of a bin.
    """

    count: int
    step: float | None
    index: int | None
    average: int
    filter: str

    def images(self, file: ScanFile, backend: Backend) -> Iterator[tuple[float, Volume]]:
        """Each centre that lies on the detector, in the file's own columns, with its slice."""
        geometry, wide = file.geometry, file.selection.wide
        grid = file.default_grid.slab(*self._slices(file))
        z, half = grid.coordinates()[0], grid.voxel_size[0] / 2
        whole = Selection.of(geometry.shape, None, None, 1)
        part = crossing(whole, geometry, z[0] - half, z[-1] + half)
        require_memory(file.path, (len(part.views), len(part.rows), geometry.columns), SCAN_COPIES)
        require_memory("the sheet", (self.count + len(z), *grid.shape[1:]), SHEET_COPIES)
        scan = file.read(part.views, part.rows)
        settings = Settings("fbp", filter=self.filter, epsilon=max(1.0, scan.sigma))
        one = Grid((1, *grid.shape[1:]), grid.voxel_size, (z.mean(), *grid.start[1:]))
        for steps in range(-(self.count // 2), self.count - self.count // 2):
            column = geometry.center_column + steps * (self.step or wide) / wide
            if 0 <= column <= geometry.columns - 1 or steps == 0:
                moved = replace(scan, geometry=scan.geometry.replaced(center_column=column))
                found = next(
                    Reconstruction(LocalScan.whole(moved), grid, settings, backend).volumes()
                )
                mean = np.mean(found.data, axis=0, keepdims=True)
                yield file.selection.in_file(column), replace(found, data=mean, grid=one)

    def title(self, file: ScanFile) -> str:
        """What the images are, in a few words."""
        first, end = self._slices(file)
        which = f"slice {first}" if end == first + 1 else f"the mean of slices {first} to {end - 1}"
        return f"FBP of {which}, with the {self.filter} filter"

    def _slices(self, file: ScanFile) -> tuple[int, int]:
        slices = (file.grid or file.nominal_geometry.default_grid()).shape[0]  # with no calibration
        index = slices // 2 if self.index is None else self.index
        if index >= slices:
            raise InputError(
                f"--slice is {index}, and the default grid has {slices} slices",
                f"give 0 to {slices - 1}",
            )
        first = max(0, index - self.average // 2)
        return first, min(slices, first + self.average)
