"""A run's distance to a reference volume, iteration by iteration."""

import time

from mpgrecon import Volume
from mpgrecon.reconstruction import Observer, Reconstruction, SolverSnapshot
from mpgrecon.report.metrics import errors


class Arrived(Exception):
    pass


class Tracker(Observer):
    """Notes (passes, seconds, distance) after each iteration. Its own time is not counted."""

    def __init__(
        self, run: Reconstruction, reference: Volume, until: float, spent: tuple[float, float]
    ) -> None:
        self.run, self.reference, self.until, self.curve = run, reference, until, []
        self.earlier_passes, self.start = spent[0], time.perf_counter() - spent[1]

    def iterated(self, method: str, snapshot: SolverSnapshot) -> None:
        now = time.perf_counter()
        distance = errors(
            Volume(self.run.image(snapshot.state), self.run.problem.grid), self.reference
        )["rmse_hu"]
        self.curve.append((self.earlier_passes + snapshot.rays.passes, now - self.start, distance))
        self.start += time.perf_counter() - now
        if distance < self.until:
            raise Arrived
