"""Reading the next slab and writing the last, while one is solved."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import Any, Self, TypeVar

T = TypeVar("T")


class Background:
    """One thread that does its tasks in order. Unless it `is_on`, each is done when it is given.

    A task's error is raised by the next call that waits, and later tasks of `then` are dropped.
    """

    def __init__(self, is_on: bool) -> None:
        self.pool = ThreadPoolExecutor(1) if is_on else None
        self.last: Future[Any] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if self.pool:
            self.pool.shutdown()
        if kind is None:
            self.wait()

    def ahead(self, tasks: Iterable[Callable[[], T]]) -> Iterator[T]:
        """Each task's result. The next task begins as this one's is taken."""
        if not self.pool:
            yield from (task() for task in tasks)
            return
        pending: list[Future[T]] = []
        for task in tasks:
            pending.append(self.pool.submit(copy_context().run, task))
            if len(pending) > 1:
                if self.last and self.last.done():
                    self.wait()
                yield pending.pop(0).result()
        while pending:
            yield pending.pop().result()

    def then(self, task: Callable[[], object]) -> None:
        """Do a task once all those before it have succeeded."""
        if not self.pool:
            task()
            return
        before = self.last

        def run() -> None:
            if before:
                before.result()
            task()

        self.last = self.pool.submit(copy_context().run, run)

    def wait(self) -> None:
        """Wait for all that was given to `then`."""
        last, self.last = self.last, None
        if last:
            last.result()
