"""Turning the signals of a scheduler, a keyboard or a lost terminal into a request to stop."""

import signal
from types import FrameType

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT, signal.SIGHUP)


class StopRequest:
    """`name` is that of the signal received, once `listen` has been called and one has come."""

    def __init__(self) -> None:
        self.name: str | None = None

    def listen(self) -> None:
        """Take over the signals. Under nohup, SIGHUP stays ignored."""
        for number in STOP_SIGNALS:
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, self._note)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.name = signal.Signals(number).name
        if number == signal.SIGINT:  # a second Ctrl-C does not wait for the checkpoint
            signal.signal(signal.SIGINT, signal.default_int_handler)
