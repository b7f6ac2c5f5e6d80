"""A bar on a terminal, and plain log lines anywhere else."""

import logging
import sys
import time
from typing import Any

log = logging.getLogger(__name__)

SECONDS_BETWEEN_LINES = 5.0
WITHOUT_TIME = "{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}{postfix}]"


class Progress:
    """Shows how far one task after another has come, on standard error."""

    def __init__(self) -> None:
        self.task: str | None = None
        self.bar: Any = None
        self.last_line = time.monotonic()

    def show(self, task: str, done: int, total: int, note: str = "", expected: int = 0) -> None:
        """Say that `done` of a task's `total` steps are done.

        If it is `expected` to end after fewer, the bar spans those, and the note gives the time.
        """
        if not log.isEnabledFor(logging.INFO):
            return
        if sys.stderr.isatty():
            if self.bar is None or task != self.task or done < self.bar.n:
                from tqdm import tqdm

                self.close()
                self.bar = tqdm(
                    desc=task,
                    total=total,
                    initial=done,
                    leave=False,
                    dynamic_ncols=True,
                    bar_format=WITHOUT_TIME if expected else None,
                )
            self.bar.total = expected or total
            self.bar.set_postfix_str(note, refresh=False)
            self.bar.update(done - self.bar.n)
        else:
            due = time.monotonic() - self.last_line > SECONDS_BETWEEN_LINES or (
                note and task != self.task
            )
            line = f"{task}: {done}/{total} {note}".strip() if total > 1 else task
            log.log(logging.INFO if due else logging.DEBUG, "%s", line)
            self.last_line = time.monotonic() if due else self.last_line
        self.task = task

    def close(self) -> None:
        """Take the bar off the terminal."""
        if self.bar is not None:
            self.bar.close()
        self.bar = None
