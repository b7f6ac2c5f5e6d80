"""Standard input, output and error."""

import errno
import logging
import os
import shlex
import sys
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path

import click

from ..errors import MpgreconError, ResourceError, printable

log = logging.getLogger("mpgrecon")
_closed_at_start: set[str] = set()


class ClosedPipe(BaseException):
    """Whoever read our output has gone. It ends a whole batch, and is no failure of one scan."""


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        label = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        return label + printable(" ".join(record.getMessage().splitlines()))


def start(interrupted: Callable[[], bool]) -> None:
    """Make all three streams usable and start the log, which falls silent once `interrupted`."""
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        if getattr(sys, name) is None:
            # Its number must not go to a data file, which a library would then print into.
            _discard(number)
            _closed_at_start.add(name)
            setattr(sys, name, open(number, "w" if number else "r", closefd=False))  # noqa: SIM115
    start_logging()
    log.handlers[0].addFilter(lambda record: not interrupted())


def start_logging() -> None:
    """Send the package's messages to standard error, one line each."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)
    logging.raiseExceptions = False  # a closed standard error is no reason for a traceback


def finish() -> None:
    """Drop what cannot be written. Python would try again at exit, and change the status."""
    for number, stream in ((1, sys.stdout), (2, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            _discard(number)


def _discard(number: int) -> None:
    null = os.open(os.devnull, os.O_RDWR)
    if null != number:
        os.dup2(null, number)
        os.close(null)


def complain(error: object, about: Path | None = None) -> None:
    """One line that names the cause and the remedy."""
    message = str(error)
    if isinstance(error, MemoryError):
        message = (
            f"out of memory ({message or 'no detail'}); "
            "set --max-memory to what the job really has, or make the job smaller"
        )
    elif isinstance(error, OSError):
        message += "; check the path, its permissions and the disk"
    elif isinstance(error, Exception) and not isinstance(error, MpgreconError):
        message = (
            f"internal error ({type(error).__name__}: {message}); "
            "please report it, with the trace that --verbose adds"
        )
        if log.isEnabledFor(logging.DEBUG):
            traceback.print_exception(error)
    log.error("%s", f"{about}: {message}" if about and str(about) not in message else message)


def emit(text: object, end: str = "\n") -> None:
    """A result, at once, so that the next command in a pipeline can start on it."""
    if "stdout" in _closed_at_start:
        raise ResourceError(
            "standard output is closed, and the result would be lost", "leave it open"
        )
    announce(text, end)


def announce(text: object, end: str = "\n") -> None:
    """Like `emit`, for news of a file that is written, which a closed output may drop."""
    if sys.stdout.isatty():  # a pipe gets a name as it is, and a terminal no commands
        text = "\n".join(map(printable, str(text).split("\n")))
    try:
        sys.stdout.buffer.write(os.fsencode(f"{text}{end}"))
        sys.stdout.flush()
    except OSError as error:
        _discard(1)
        if error.errno in (errno.EPIPE, errno.EIO):  # a pipe or a terminal that has gone
            raise ClosedPipe from None
        raise ResourceError(
            f"cannot write to standard output ({error.strerror})", "send it to another place"
        ) from None


def standard_input(arguments: Sequence[str]) -> list[Path]:
    """The file behind `-`, if that is among the arguments."""
    return [Path("/dev/stdin")] if "-" in arguments else []


def input_paths(arguments: Sequence[str]) -> list[Path]:
    """The arguments, with `-` replaced by the lines of standard input. Repeats count once."""
    names = []
    for argument in arguments:
        if argument != "-":
            names.append(argument)
            continue
        data = sys.stdin.buffer.read()
        text = (
            data.decode("utf-16") if data[:2] in (b"\xff\xfe", b"\xfe\xff") else os.fsdecode(data)
        )
        text = text.removeprefix("\ufeff")
        lines = text.split("\0") if "\0" in text else text.splitlines()
        names += [line if os.path.exists(line) else line.strip() for line in lines if line.strip()]
    if not names:
        log.error("no paths came on standard input; see the message of the command before")
        raise click.exceptions.Exit(1)
    return list({os.path.abspath(name): Path(name) for name in names}.values())


def command_line() -> str:
    """The running command, as it could be typed again."""
    return shlex.join(["mpgrecon", *sys.argv[1:]])
