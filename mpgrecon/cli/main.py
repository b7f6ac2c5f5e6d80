"""The entry point. It imports next to nothing before it can take a Ctrl-C quietly."""

import atexit
import os
import signal
import sys
from contextlib import suppress
from typing import Any

from ..compat.finder import keep_moved_names

keep_moved_names(__name__)

ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def main() -> None:
    """Run the command line, and exit with its status.

    A signal unwinds the command, so that it leaves no lock or partial file. `recon` takes the
    signals over once it has something to save.
    """
    received: list[int] = []

    def unwind(number: int, frame: object) -> None:
        received.append(number)
        signal.signal(number, signal.SIG_DFL)  # a second one does not wait
        raise KeyboardInterrupt

    # Python only prints an exception that is raised in a finaliser, and would then go on.
    hook = sys.unraisablehook
    handlers = {number: signal.getsignal(number) for number in ENDING_SIGNALS}
    sys.unraisablehook = lambda failure: _end(received[0]) if received else hook(failure)
    try:
        _handle({number: unwind for number in handlers if handlers[number] != signal.SIG_IGN})
        # No step is bound by BLAS, whose idle threads would ignore the job's allocation.
        for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
            os.environ.setdefault(variable, "1")
        from .commands import run

        status = run(lambda: bool(received))
    except BaseException as error:
        # A library that is interrupted while it loads raises errors of its own.
        if not received and not isinstance(error, KeyboardInterrupt):
            raise
        received.append(signal.SIGINT)
    finally:
        if received:
            _end(received[0])
        # A program that calls this gets its handlers back. At exit, nothing is left to stop.
        sys.unraisablehook = hook
        atexit.register(_handle, dict.fromkeys(handlers, signal.SIG_IGN))
        _handle(handlers)
    sys.exit(status)


def _handle(handlers: dict[signal.Signals, Any]) -> None:
    for number, handler in handlers.items():
        with suppress(ValueError, TypeError):  # not the main thread, or a handler from outside
            signal.signal(number, handler)


def _end(number: int) -> None:
    """End as the signal would have. HDF5 crashes at a normal exit if it was interrupted."""
    if number != signal.SIGINT:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
    os._exit(128 + number)
