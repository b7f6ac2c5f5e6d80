"""Volumes that the ranks make together. They travel through the host, so any MPI will do."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from ..backend import Array, Backend
from ..projector import Operator
from .communicator import Communicator


def on_host(exchange: Callable[[np.ndarray], object], array: Array, backend: Backend) -> Array:
    """Apply an exchange that works in place to an array on the device, and return that array."""
    host = backend.to_host(array)
    exchange(host)
    if host is not array:
        array[...] = backend.to_device(host, host.dtype)
    return array


def summed(volume: Array, comm: Communicator, backend: Backend) -> Array:
    """The volume, summed over the ranks in place."""
    return on_host(comm.allreduce_sum, volume, backend) if comm.size > 1 else volume


def shared_adjoint(operator: Operator, rays: np.ndarray, comm: Communicator) -> np.ndarray:
    """Aᵀ rays as a (z, y, x) host array, where every rank has all the rays and takes its part."""
    part = comm.part(len(rays))
    if part.start == part.stop:
        return comm.allreduce_sum(np.zeros(operator.grid.shape, np.float32))
    return comm.allreduce_sum(operator.backend.to_host(operator[part].adjoint(rays[part])))


class Lines:
    """Each rank's lines of a (y, x, z) volume, on which it alone takes the voxel steps.

    A rank's first line is a multiple of `coarse`, so a rank may have none.
    """

    def __init__(self, count: int, coarse: int, comm: Communicator, backend: Backend) -> None:
        self.count, self.coarse, self.comm, self.backend = count, coarse, comm, backend
        ranks = np.arange(comm.size)
        starts = ((count * ranks / comm.size / coarse).round() * coarse).astype(int)
        self._starts = starts.clip(max=(count - 1) // coarse * coarse).tolist()
        self._parts = [slice(*ends) for ends in pairwise([*self._starts, count])]
        self.own = range(count)[self._parts[comm.rank]]

    @property
    def with_neighbours(self) -> range:
        """The rank's lines and the one on each side, whose multipliers pull on them."""
        return range(max(self.own.start - 1, 0), min(self.own.stop + 1, self.count))

    @property
    def own_coarse(self) -> range:
        """The coarse lines that the rank's lines lie on or between."""
        return range(self.own.start // self.coarse, (self.own.stop - 1) // self.coarse + 2)

    def reduce(self, volume: Array) -> None:
        """Give the rank's lines their sum over the ranks, and clear the others."""
        if self.comm.size > 1:
            on_host(partial(self.comm.reduce_parts, parts=self._parts), volume, self.backend)
            volume[: self.own.start] = volume[self.own.stop :] = 0

    def gather(self, volume: Array) -> None:
        """Fill in the other ranks' lines."""
        if self.comm.size > 1:
            on_host(partial(self.comm.allgather_parts, parts=self._parts), volume, self.backend)

    def join(self, coarse: Array) -> None:
        """Complete the coarse lines at which two ranks meet, since each holds a part of the sum."""
        borders = sorted({start // self.coarse for start in self._starts[1:]})
        mine = [(n, line) for n, line in enumerate(borders) if line in self.own_coarse]
        if not borders:
            return
        sums = np.zeros((len(borders), *coarse.shape[1:]), np.float32)
        for n, line in mine:
            sums[n] = self.backend.to_host(coarse[line])
        self.comm.allreduce_sum(sums)
        for n, line in mine:
            coarse[line] = self.backend.to_device(sums[n])
