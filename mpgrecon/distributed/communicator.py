"""The processes that share one reconstruction."""

import platform
from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np

from ..backend.resources import allowed_processors, available_threads
from ..errors import ResourceError
from ..renaming import formerly

# Elements in one message. Before MPI 4 a count must fit 31 bits; smaller pieces also bound the
# library's own buffers.
PIECE = 1 << 24
T = TypeVar("T")


@formerly(
    add_up="allreduce_sum",
    greatest="allreduce_max",
    exchange="allgather",
    collect="gather",
    total="sum",
)
class Communicator:
    """One process working alone. `MpiCommunicator` does the same across ranks."""

    rank = 0
    size = 1
    node_rank = 0  # among the ranks on this machine
    node_size = 1

    def allreduce_sum(self, array: np.ndarray) -> np.ndarray:
        """Replace a contiguous array by its sum over the ranks, the same on each."""
        return array

    def allreduce_max(self, array: np.ndarray) -> np.ndarray:
        """Like `allreduce_sum`, for the maximum."""
        return array

    def reduce_parts(self, array: np.ndarray, parts: list[slice]) -> None:
        """In a contiguous array, replace `parts[rank]` by its sum over the ranks."""
        self.allreduce_sum(array)

    def allgather_parts(self, array: np.ndarray, parts: list[slice]) -> None:
        """Fill each of the `parts`, which make up a contiguous array, from its own rank."""
        array[: parts[self.rank].start] = array[parts[self.rank].stop :] = 0
        self.allreduce_sum(array)

    def allgather(self, item: Any) -> list[Any]:
        """Every rank's small object, in order of rank."""
        return [item]

    def gather(self, array: np.ndarray) -> Iterator[np.ndarray]:
        """On rank 0, each rank's array in turn. The others send theirs and yield nothing."""
        yield array

    def abort(self, status: int) -> None:
        """End every rank, because one cannot go on."""

    def broadcast(self, item: T) -> T:
        """Rank 0's object. Ranks on unlike processors may round a close decision differently."""
        return self.allgather(item if self.rank == 0 else None)[0]

    def sum(self, value: float) -> float:
        """The sum of a number over the ranks, added in order of rank."""
        return sum(self.allgather(value))

    def threads(self) -> int:
        """This rank's part of its processors, which unbound ranks on a node have in common."""
        place = platform.node(), allowed_processors()
        return available_threads(self.allgather(place).count(place))

    def part(self, count: int) -> slice:
        """This rank's run of `count` things."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)


class MpiCommunicator(Communicator):
    """All the ranks that the launcher started. Making one starts MPI."""

    def __init__(self) -> None:
        try:
            from mpi4py import MPI  # importing it starts MPI, so only --mpi may
        except ImportError:
            raise ResourceError("--mpi needs mpi4py", "install mpgrecon[mpi]") from None
        except RuntimeError:
            raise ResourceError(
                "mpi4py found no MPI library",
                "load your cluster's MPI module, or set MPI4PY_LIBMPI",
            ) from None
        self._mpi, self._world = MPI, MPI.COMM_WORLD
        self.rank, self.size = self._world.rank, self._world.size
        node = self._world.Split_type(MPI.COMM_TYPE_SHARED)
        self.node_rank, self.node_size = node.rank, node.size

    def allreduce_sum(self, array: np.ndarray) -> np.ndarray:
        """Sum a contiguous array over the ranks, in place and in pieces."""
        for piece in _pieces(array):
            self._world.Allreduce(self._mpi.IN_PLACE, piece)
        return array

    def allreduce_max(self, array: np.ndarray) -> np.ndarray:
        """Like `allreduce_sum`, for the maximum."""
        for piece in _pieces(array):
            self._world.Allreduce(self._mpi.IN_PLACE, piece, self._mpi.MAX)
        return array

    def reduce_parts(self, array: np.ndarray, parts: list[slice]) -> None:
        """Each rank sends every other its part, and adds up what it gets in a fixed order."""
        own = array[parts[self.rank]]
        theirs = np.empty_like(own)
        for receiver, sender in self._partners():
            self._swap(array[parts[receiver]], receiver, theirs, sender)
            own += theirs

    def allgather_parts(self, array: np.ndarray, parts: list[slice]) -> None:
        """Each rank sends its part to every other."""
        for receiver, sender in self._partners():
            self._swap(array[parts[self.rank]], receiver, array[parts[sender]], sender)

    def _partners(self) -> list[tuple[int, int]]:
        """Pairs so that, in each turn, every rank sends to one and hears from one."""
        rank, size = self.rank, self.size
        return [((rank + turn) % size, (rank - turn) % size) for turn in range(1, size)]

    def _swap(self, sent: np.ndarray, receiver: int, received: np.ndarray, sender: int) -> None:
        requests = [self._world.Irecv(piece, sender) for piece in _pieces(received)]
        requests += [self._world.Isend(piece, receiver) for piece in _pieces(sent)]
        self._mpi.Request.Waitall(requests)

    def allgather(self, item: Any) -> list[Any]:
        """Every rank's small object, pickled, in order of rank."""
        return self._world.allgather(item)

    def gather(self, array: np.ndarray) -> Iterator[np.ndarray]:
        """On rank 0, each rank's array in turn, so that only one is held at a time."""
        shapes = self.allgather(array.shape)
        if self.rank > 0:
            for piece in _pieces(array):
                self._world.Send(piece, 0)
            return
        yield array
        for rank in range(1, self.size):
            theirs = np.empty(shapes[rank], array.dtype)
            for piece in _pieces(theirs):
                self._world.Recv(piece, rank)
            yield theirs

    def abort(self, status: int) -> None:
        """Have the launcher end every rank with an exit status."""
        if self.size > 1:
            self._world.Abort(status)


def _pieces(array: np.ndarray) -> Iterator[np.ndarray]:
    if not array.flags.c_contiguous:
        raise TypeError("MPI needs a C-contiguous array")
    flat = array.reshape(-1)
    return (flat[start : start + PIECE] for start in range(0, flat.size, PIECE))
