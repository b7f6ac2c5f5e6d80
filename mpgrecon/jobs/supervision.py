"""Running one reconstruction with progress, checkpoints and an ear for signals."""

import logging
import time
import weakref
from collections.abc import Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from ..compat.finder import keep_moved_names
from ..errors import Interrupted, ResourceError
from ..io import checkpoint
from ..reconstruction import Observer, Reconstruction, Resume, SolverSnapshot
from ..renaming import formerly
from ..volume import Volume
from .checkpoint import CheckpointPolicy
from .duration import SET_UP, in_words, iterations_left
from .progress import Progress

log = logging.getLogger(__name__)
keep_moved_names(__name__)


@formerly(safety="policy", team="comm")
class Supervisor(Observer):
    """Observes a run, whose checkpoint is `path`. `label` goes before its progress.

    The checkpoint holds the scan's model, unless `stores_model` is False because another file does.
    The time that is left counts so many like runs `after` this one.
    """

    def __init__(
        self,
        run: Reconstruction,
        strengths: list[float],
        path: Path,
        policy: CheckpointPolicy,
        label: str = "",
        stores_model: bool = True,
        after: int = 0,
    ) -> None:
        self.run = run
        self.strengths = strengths
        self.path = path
        self.policy = policy
        self.label, self.after, self._has_saved = label, after, False
        self._first: tuple[int, float] | None = None  # an iteration of this solve, and its time
        self.model = run.local.scan.model if stores_model else None
        self.comm, self.progress, self.saved_at = run.local.comm, Progress(), time.monotonic()
        run.problem.observer = weakref.proxy(self)  # a cycle would keep the scan in memory

    @cached_property
    def identity(self) -> dict[str, Any]:
        """The run's fingerprint. Every rank takes part in making it."""
        problem = self.run.problem
        return checkpoint.fingerprint(
            self.run.local, problem.grid, problem.settings, self.strengths
        )

    def require_same_run(self, stored: dict[str, Any], name: Path) -> bool:
        """Refuse another run's fingerprint. False if it is this run's, under an earlier model."""
        refitted = checkpoint.refitted(stored, self.identity, self.run.local.scan.model)
        kept = {key: value for key, value in stored.items() if key not in refitted}
        checkpoint.require_same_run(kept, self.identity, name)
        if refitted:
            log.warning(
                "version 0.3.0 began %s, and its corrections cannot be made again; the run goes on "
                "from its image under today's model, with its own λ and prior",
                name,
            )
        return not refitted

    def volumes(self) -> Iterator[tuple[int, Volume]]:
        """Each volume still to be made, with the index of its strength."""
        resume, index = None, 0
        if self.policy.resume and self.comm.allgather(self.path.exists())[0]:
            stored, stage = checkpoint.saved_run(self.path)
            is_exact = self.require_same_run(stored, self.path)
            log.info("resuming from %s", self.path)
            restore = partial(
                checkpoint.restore if is_exact else checkpoint.restore_image, self.path
            )
            resume = Resume(stage, restore, checkpoint.saved_bounds(self.path))
            index = max(0, stage - self.run.problem.settings.lead_in)
        try:
            for volume in self.run.volumes(self.strengths, resume):
                self.progress.close()
                yield index, volume
                index += 1
                del volume  # or it would be held throughout the next solve, as enumerate would
        finally:
            self.progress.close()

    def working(self, task: str, done: int, total: int) -> None:
        """Show progress, and stop if a signal has come."""
        self.progress.show(self.label + task, done, total)
        if signal := self._agreed(False)[0]:
            identity = self.identity  # every rank takes part in this
            is_kept = (self.policy.resume or self._has_saved) and self.path.exists()
            if self.comm.rank == 0 and not is_kept:
                checkpoint.save_start(self.path, identity, self.model)
            raise self._interruption(signal)

    @formerly(moment="snapshot")
    def iterated(self, method: str, snapshot: SolverSnapshot) -> None:
        """Show progress, and save if it is time or a signal has come."""
        record, settings = snapshot.state.history[-1], self.run.problem.settings
        residual = max(record.primal_residual, record.dual_residual)
        note = f"residual {residual:.4f}, stops at {settings.tol:g}"
        left = iterations_left(snapshot.state.history, settings)
        if seconds := self._seconds_left(record.iteration, left):
            note += f"; about {in_words(seconds)} left"
        done = record.iteration
        self.progress.show(self.label + method, done, settings.iterations, note, done + left)
        signal, due = self._agreed(time.monotonic() - self.saved_at >= self.policy.interval)
        if signal:
            self._save(snapshot)
            raise self._interruption(signal)
        if due:
            self.between_volumes(snapshot)

    @formerly(moment="snapshot")
    def between_volumes(self, snapshot: SolverSnapshot) -> None:
        """Save, and go on even if the disk is full."""
        try:
            self._save(snapshot)
        except ResourceError as error:  # the run may yet finish, and there may be room by then
            log.warning("no new checkpoint: %s", error)

    def _seconds_left(self, done: int, left: int) -> float:
        """The remaining time of this solve and of those that come `after` it, at the pace of its
        own iterations."""
        now = time.monotonic()
        if self._first is None or done <= self._first[0]:
            self._first = done, now
            return 0.0
        each = (now - self._first[1]) / (done - self._first[0])
        return each * (left + self.after * (done + left + SET_UP))

    def _agreed(self, due: bool) -> tuple[str | None, bool]:
        """Any rank's signal and rank 0's clock, so that all act at the same iteration."""
        signals, dues = zip(*self.comm.allgather((self.policy.stop.name, due)), strict=True)
        return next(filter(None, signals), None), dues[0]

    def _save(self, snapshot: SolverSnapshot) -> None:
        try:
            checkpoint.save(
                self.path,
                self.identity,
                snapshot.stage,
                snapshot.state,
                snapshot.rays,
                self.run.problem.bounds,
                self.model,
            )
            self._has_saved = True
            log.debug("saved %s", self.path)
        finally:
            self.saved_at = time.monotonic()

    def _interruption(self, signal: str) -> Interrupted:
        return Interrupted(f"stopped by {signal} with {self.path} saved", "add --resume to go on")
