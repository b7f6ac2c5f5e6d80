"""The rays of one process, in subsets and in blocks small enough to handle at once."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from operator import iadd

import numpy as np

from ..backend import Array
from ..distributed.local_scan import LocalScan
from ..distributed.volumes import summed
from ..likelihoods import Likelihood
from ..open_beam import Factors
from ..projector import Operator
from ..renaming import formerly

BLOCK_RAYS = 1 << 23


@dataclass(frozen=True)
class Block:
    """Some views of one subset. `index` finds its part in a list of per-ray arrays."""

    index: int
    views: np.ndarray  # in this rank's scan
    operator: Operator


@formerly(share="local")
class Rays:
    """Subset s holds every `subsets`-th view along the orbit, starting with the s-th.

    A per-ray quantity is a list with one array for each block. With `resident`, those arrays
    and the readings stay on the device; otherwise they stay on the host and each block travels
    when it is needed. `passes` counts the work done, in forward-and-back projections of all views.

    If the rays cross matter that is not solved for, `outside` has its line integrals, in the shape
    of this rank's readings.
    """

    def __init__(
        self,
        local: LocalScan,
        operator: Operator,
        subsets: int,
        resident: bool,
        outside: np.ndarray | None = None,
    ) -> None:
        self.local, self.operator, self.backend = local, operator, operator.backend
        self.resident = resident
        self.blocks: list[Block] = []
        self.subsets: list[list[Block]] = [[] for _ in range(subsets)]
        self.passes = 0.0
        places, whole = local.orbit_positions(), local.views
        along = np.argsort(places)
        most = max(operator.least_views, BLOCK_RAYS // local.scan.counts[0].size)
        for number, subset in enumerate(self.subsets):
            members = along[places[along] % subsets == number]
            for views in np.array_split(members, -(-members.size // most)) if members.size else []:
                subset.append(Block(len(self.blocks), views, operator[whole[views]]))
                self.blocks.append(subset[-1])
        self._readings: list[tuple[Array, Array]] = []
        if resident:
            self._readings = [self._fetch(block) for block in self.blocks]
        self._outside, self._kept_outside = outside, []
        if resident and outside is not None:
            self._kept_outside = [self.backend.take(outside, block.views) for block in self.blocks]

    def follow(self, operator: Operator) -> None:
        """Go on with another operator, of the same voxels and of views that have moved a little."""
        self.operator, whole = operator, self.local.views
        self.blocks = [replace(each, operator=operator[whole[each.views]]) for each in self.blocks]
        self.subsets = [[self.blocks[each.index] for each in subset] for subset in self.subsets]

    def readings(self, block: Block) -> tuple[Array, Array]:
        """The block's counts and blank, on the device."""
        return self._readings[block.index] if self.resident else self._fetch(block)

    def in_beam(self, likelihood: Likelihood, block: Block) -> Likelihood:
        """A likelihood with the scan's spectrum, and with the background of a block's rays."""
        scan = self.local.scan
        if (background := scan.background_at(block.views)) is not None:
            return likelihood.in_beam(scan.spectrum, self.backend.to_device(background))
        return likelihood.in_beam(scan.spectrum, None) if scan.spectrum else likelihood

    def keep(self, array: Array) -> Array:
        """A block's array, moved to where it stays between uses."""
        return self.backend.to_device(array) if self.resident else self.backend.to_host(array)

    def keep_for_good(self, array: Array) -> Array:
        """`keep`, for an array that every pass will need. On the host it is pinned."""
        kept = self.keep(array)
        return kept if self.resident else self.backend.pinned(kept)

    def streaming(self) -> AbstractContextManager[None]:
        """Within this, a block's arrays travel while it is projected."""
        return nullcontext() if self.resident else self.backend.overlapped()

    def put_back(self, array: Array, kept: Array) -> None:
        """While `streaming`, update a kept array from its copy on the device."""
        if not self.resident:
            self.backend.copy_to_host(array, kept)

    def zeros(self) -> list[Array]:
        """A per-ray quantity that is zero."""
        xp = self.backend.xp if self.resident else np
        shapes = (block.operator.geometry.shape for block in self.blocks)
        return [self.keep_for_good(xp.zeros(shape, np.float32)) for shape in shapes]

    def project(self, block: Block, x: Array) -> Array:
        """A x at a block's rays, shape (views, rows, columns), from x as (y, x, z)."""
        self._count(block)
        return block.operator.project(x)

    def completed(self, block: Block, values: Array) -> Array:
        """A block's A x, once the line integrals of any matter outside are added to it in place."""
        if self._kept_outside:
            values += self._kept_outside[block.index]
        elif self._outside is not None:
            self.backend.in_pieces(iadd, values, self.backend.take(self._outside, block.views))
        return values

    def integrals(self, block: Block, x: Array) -> Array:
        """The whole line integrals of a block's rays, were x the solved part of the object."""
        return self.completed(block, self.project(block, x))

    def backproject(
        self, values: Callable[[Block], Array], volume: Array, blocks: list[Block] | None = None
    ) -> Array:
        """Fill a volume of zeros with Aᵀ values, summed over the ranks."""
        self.backproject_own(values, volume, self.blocks if blocks is None else blocks)
        return summed(volume, self.local.comm, self.backend)

    def backproject_own(
        self, values: Callable[[Block], Array], volume: Array, blocks: list[Block]
    ) -> None:
        """Add Aᵀ values to a volume, for this rank's rays alone."""
        for block in blocks:
            block.operator.add_backprojection(self.backend.to_device(values(block)), volume)
            self._count(block)

    def coverage(self) -> Array:
        """Aᵀ 1."""
        full, volume = self.backend.xp.full, self.backend.zeros(self.operator.column_shape)
        return self.backproject(lambda b: full(b.operator.geometry.shape, 1, np.float32), volume)

    def _count(self, block: Block) -> None:
        self.passes += 0.5 * block.views.size / self.local.scan.geometry.views

    def _fetch(self, block: Block) -> tuple[Array, Array]:
        scan, take = self.local.scan, self.backend.take
        blank, views = scan.I0, block.views if len(scan.I0) > 1 else np.zeros(1, int)
        if isinstance(blank, Factors):
            return take(scan.counts, views), self.backend.to_device(blank[views])
        return take(scan.counts, block.views), take(blank, views)
