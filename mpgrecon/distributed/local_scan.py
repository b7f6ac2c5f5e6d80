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
