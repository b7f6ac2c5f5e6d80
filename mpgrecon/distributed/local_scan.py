"""One process's part of a scan."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..errors import InputError
from ..geometry import Geometry
from ..renaming import formerly
from ..scan import Scan
from .communicator import Communicator

CHUNK_RAYS = 1 << 21  # that a streamed scan reads at a time


@formerly(team="comm")
def local_views(comm: Communicator, geometry: Geometry) -> np.ndarray:
    """A rank's views, rising: a stretch of the orbit, which holds as many of every subset."""
    if comm.size > geometry.views:
        raise InputError(f"{comm.size} ranks cannot share {geometry.views} views", "start fewer")
    return np.sort(geometry.view_order[comm.part(geometry.views)])


@formerly(team="comm", places="orbit_positions")
@dataclass(frozen=True, eq=False)
class LocalScan:
    """`scan` holds some views of a scan with the whole `geometry`: those `held`, or by default
    `local_views(comm, geometry)`. A coarse image of it may have `most_columns` at most."""

    scan: Scan
    geometry: Geometry
    comm: Communicator = field(default_factory=Communicator)
    held: np.ndarray | None = None
    most_columns: float = math.inf

    @classmethod
    def whole(cls, scan: Scan) -> "LocalScan":
        """All of a scan, for a process that works alone."""
        return cls(scan, scan.geometry)

    @cached_property
    def views(self) -> np.ndarray:
        """This rank's views, as indices into the whole scan."""
        return local_views(self.comm, self.geometry) if self.held is None else self.held

    def chunks(self) -> Iterator["LocalScan"]:
        """All of this rank's views, in as few parts as fit the memory."""
        yield self

    def mapped(self, change: Callable[["LocalScan"], Scan]) -> "LocalScan":
        """The local scan with other readings, which `change` gives for any of its chunks."""
        return replace(self, scan=change(self))

    def orbit_positions(self) -> np.ndarray:
        """Where each of this rank's views comes along the orbit."""
        return np.argsort(self.geometry.view_order)[self.views]

    def gathered(self, views: np.ndarray, rows: range) -> Scan:
        """Some views and rows of the whole scan, on every rank."""
        scan, geometry = self.scan, self.geometry[views].window(rows, range(self.geometry.columns))
        held, cut = np.isin(views, self.views), slice(rows.start, rows.stop)
        own = np.searchsorted(self.views, views[held])

        def whole(frames: np.ndarray | None) -> np.ndarray | None:
            if self.comm.size == 1 and (frames is None or len(frames) == 1):
                return None if frames is None else frames[:, cut]
            part = np.zeros(geometry.shape, np.float32)
            if frames is not None:
                part[held] = frames[own if len(frames) > 1 else 0, cut]
            return self.comm.allreduce_sum(part)

        counts, blank, background = map(whole, (scan.counts, scan.I0, scan.background))
        assert counts is not None
        return Scan(
            counts,
            geometry,
            blank,
            scan.sigma,
            spectrum=scan.spectrum,
            background=background,
            model=scan.model,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class StreamedScan(LocalScan):
    """A scan that stays in its file. `scan` is one view, for its noise, spectrum and model.

    `read` gives some views in photons.
    """

    read: Callable[[np.ndarray], Scan]

    @classmethod
    def of(
        cls,
        read: Callable[[np.ndarray], Scan],
        geometry: Geometry,
        comm: Communicator,
        most_columns: float,
    ) -> "StreamedScan":
        """Every rank takes its own views."""
        first = np.zeros(1, int)
        return cls(read(first), geometry, comm, first, most_columns, read=read)

    def chunks(self) -> Iterator[LocalScan]:
        """As `LocalScan.chunks`. Each is read when it is asked for."""
        views = local_views(self.comm, self.geometry)
        count = -(-len(views) * self.scan.counts.size // CHUNK_RAYS)
        for some in np.array_split(views, min(count, len(views))):
            yield LocalScan(self.read(some), self.geometry, held=some)

    def mapped(self, change: Callable[[LocalScan], Scan]) -> "StreamedScan":
        """As `LocalScan.mapped`. The change is made as each chunk is read."""
        read, geometry = self.read, self.geometry
        return replace(self, read=lambda some: change(LocalScan(read(some), geometry, held=some)))
