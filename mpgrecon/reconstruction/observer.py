"""Following a run from outside: progress, checkpoints and measurements."""

from dataclasses import dataclass

from ..renaming import formerly
from ..solvers import Rays, State


@dataclass
class SolverSnapshot:
    """A run between two iterations. `stage` counts the solves: a PWLS start, then each strength."""

    stage: int
    state: State
    rays: Rays


class Observer:
    """Hears how a run goes. An exception from a method ends the run."""

    def working(self, task: str, done: int, total: int) -> None:
        """During work that has no state worth keeping."""

    @formerly(moment="snapshot")
    def iterated(self, method: str, snapshot: SolverSnapshot) -> None:
        """Called after each iteration with the likelihood `method`."""

    @formerly(moment="snapshot")
    def between_volumes(self, snapshot: SolverSnapshot) -> None:
        """Called before a volume is handed over that more will follow."""


@dataclass
class Aside(Observer):
    """Tells an `observer` of a run that only prepares its own, as one `task`."""

    observer: Observer
    task: str

    def working(self, task: str, done: int, total: int) -> None:
        """As `Observer.working`."""
        self.observer.working(self.task, 0, 1)

    def iterated(self, method: str, snapshot: SolverSnapshot) -> None:
        """As `Observer.iterated`."""
        self.observer.working(self.task, 0, 1)
