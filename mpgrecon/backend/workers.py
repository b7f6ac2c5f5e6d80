"""Array code on several threads, which NumPy allows by letting go of Python's lock.

The work is cut up in the same way for any number of threads, and the results come in order, so
their sums have the same bits.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from itertools import chain, islice
from typing import TypeVar

from .resources import available_threads

MOST = 16  # more would mostly wait for Python's lock, and each takes memory
_limit: ContextVar[int | None] = ContextVar("workers", default=None)
Item = TypeVar("Item")
Result = TypeVar("Result")


@contextmanager
def at_most(threads: int | None) -> Iterator[None]:
    """Within this, use no more threads. The default is as many as the job may use."""
    token = _limit.set(threads)
    try:
        yield
    finally:
        _limit.reset(token)


def allowed() -> int:
    """How many threads may be used here."""
    return _limit.get() or available_threads()


def is_worker() -> bool:
    """Whether this is one of several threads at work, which should start no more."""
    return threading.current_thread().name.startswith(__name__)


def in_order(
    function: Callable[[Item], Result], items: Iterable[Item], most: int = MOST
) -> Iterator[Result]:
    """Like `map`, on up to `most` threads. Only one item more than that is taken ahead."""
    items, pending = iter(items), deque[Future[Result]]()
    first = list(islice(items, 2))
    count = min(allowed(), most, MOST) if len(first) > 1 else 1
    if count == 1 or is_worker():
        yield from map(function, chain(first, items))
        return
    with ThreadPoolExecutor(count, __name__) as pool:
        for item in chain(first, items):
            pending.append(pool.submit(copy_context().run, function, item))  # it has np.errstate
            if len(pending) > count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def for_each(function: Callable[[Item], object], items: Iterable[Item], most: int = MOST) -> None:
    """`in_order`, for a function that stores its own results."""
    deque(in_order(function, items, most), maxlen=0)


def runs(count: int, size: int, most: int) -> list[slice]:
    """Slices that cut `count` things of `size` values into runs of at most `most` values, or of one
    thing."""
    step = max(1, most // max(size, 1))
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]
