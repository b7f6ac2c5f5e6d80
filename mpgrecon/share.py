"""One process's part of a scan."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .backend.team import Team
from .errors import InputError
from .geometry import Geometry
from .scan import Scan


def views_of(team: Team, geometry: Geometry) -> np.ndarray:
    """A rank's views, rising: a stretch of the orbit, which holds as many of every subset."""
    if team.size > geometry.views:
        raise InputError(f"{team.size} ranks cannot share {geometry.views} views; start fewer")
    return np.sort(geometry.path[0][team.part(geometry.views)])


@dataclass(frozen=True, eq=False)
class Share:
    """`scan` holds the views `views_of(team, geometry)` of a scan with the whole `geometry`."""

    scan: Scan
    geometry: Geometry
    team: Team = field(default_factory=Team)

    @classmethod
    def whole(cls, scan: Scan) -> "Share":
        return cls(scan, scan.geometry)

    @cached_property
    def views(self) -> np.ndarray:
        return views_of(self.team, self.geometry)

    def places(self) -> np.ndarray:
        """Where each of this share's views comes along the orbit."""
        return np.argsort(self.geometry.path[0])[self.views]
