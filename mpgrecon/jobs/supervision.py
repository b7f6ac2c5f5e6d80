"""Running one reconstruction with progress, checkpoints and an ear for signals."""

import logging
import time
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from ..errors import Interrupted, ResourceError
from ..io import checkpoint
from ..reconstruction import Moment, Observer, Reconstruction
from ..volume import Volume
from .progress import Progress
from .signals import StopRequest

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Safety:
    """`interval` is the seconds between checkpoints."""

    resume: bool
    interval: float
    stop: StopRequest


class Supervisor(Observer):
    def __init__(
        self,
        run: Reconstruction,
        strengths: list[float],
        path: Path,
        safety: Safety,
        label: str = "",
    ) -> None:
        self.run = run
        self.strengths = strengths
        self.path = path
        self.safety = safety
        self.label = label
        self.team, self.progress, self.saved_at = run.share.team, Progress(), time.monotonic()
        run.observer = weakref.proxy(self)  # a cycle would keep the scan in memory

    @cached_property
    def identity(self) -> dict[str, Any]:
        return checkpoint.fingerprint(
            self.run.share, self.run.grid, self.run.settings, self.strengths
        )

    def volumes(self) -> Iterator[tuple[int, Volume]]:
        """Each volume still to be made, with the index of its strength."""
        resume, first = None, 0
        if self.safety.resume and self.team.exchange(self.path.exists())[0]:
            stage = checkpoint.saved_stage(self.path, self.identity)
            log.info("resuming from %s", self.path)
            resume = stage, partial(checkpoint.restore, self.path)
            first = max(0, stage - self.run.settings.lead_in)
            if bounds := checkpoint.saved_bounds(self.path):
                self.run.bounds = bounds
        try:
            for index, volume in enumerate(self.run.volumes(self.strengths, resume), first):
                self.progress.close()
                yield index, volume
        finally:
            self.progress.close()

    def working(self, task: str, done: int, total: int) -> None:
        self.progress.show(self.label + task, done, total)
        if signal := self._agreed(False)[0]:
            identity = self.identity  # every rank takes part in this
            if self.team.rank == 0 and not (self.safety.resume and self.path.exists()):
                checkpoint.save_start(self.path, identity)
            raise self._interruption(signal)

    def iterated(self, method: str, moment: Moment) -> None:
        record, settings = moment.state.history[-1], self.run.settings
        residual = max(record.primal_residual, record.dual_residual)
        note = f"residual {residual:.4f}, stops at {settings.tol:g}"
        self.progress.show(self.label + method, record.iteration, settings.iterations, note)
        signal, due = self._agreed(time.monotonic() - self.saved_at >= self.safety.interval)
        if signal:
            self._save(moment)
            raise self._interruption(signal)
        if due:
            self.between_volumes(moment)

    def between_volumes(self, moment: Moment) -> None:
        try:
            self._save(moment)
        except ResourceError as error:  # the run may yet finish, and there may be room by then
            log.warning("no new checkpoint: %s", error)

    def _agreed(self, due: bool) -> tuple[str | None, bool]:
        """Any rank's signal and rank 0's clock, so that all act at the same iteration."""
        signals, dues = zip(*self.team.exchange((self.safety.stop.name, due)), strict=True)
        return next(filter(None, signals), None), dues[0]

    def _save(self, moment: Moment) -> None:
        try:
            checkpoint.save(
                self.path, self.identity, moment.stage, moment.state, moment.rays, self.run.bounds
            )
            log.debug("saved %s", self.path)
        finally:
            self.saved_at = time.monotonic()

    def _interruption(self, signal: str) -> Interrupted:
        return Interrupted(f"stopped by {signal} with {self.path} saved; add --resume to go on")
