"""One process's part of a scan."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..errors import InputError
from ..geometry import Geometry
from ..renaming import formerly
from ..scan import Scan
from .communicator import Communicator


@formerly(team="comm")
def local_views(comm: Communicator, geometry: Geometry) -> np.ndarray:
    """A rank's views, rising: a stretch of the orbit, which holds as many of every subset."""
    if comm.size > geometry.views:
        raise InputError(f"{comm.size} ranks cannot share {geometry.views} views", "start fewer")
    return np.sort(geometry.view_order[comm.part(geometry.views)])


@formerly(team="comm", places="orbit_positions")
@dataclass(frozen=True, eq=False)
class LocalScan:
    """`scan` holds the views `local_views(comm, geometry)` of a scan with the whole `geometry`."""

    scan: Scan
    geometry: Geometry
    comm: Communicator = field(default_factory=Communicator)

    @classmethod
    def whole(cls, scan: Scan) -> "LocalScan":
        """All of a scan, for a process that works alone."""
        return cls(scan, scan.geometry)

    @cached_property
    def views(self) -> np.ndarray:
        """This rank's views, as indices into the whole scan."""
        return local_views(self.comm, self.geometry)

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
                part[held] = frames[:, cut][own if len(frames) > 1 else 0]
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
