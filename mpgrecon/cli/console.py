"""Standard input, output and error."""

import logging
import os
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

import click

log = logging.getLogger("mpgrecon")


class ClosedPipe(Exception):
    """Whoever read our output has gone."""


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        label = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        return label + " ".join(record.getMessage().splitlines())


def start_logging() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)
    logging.raiseExceptions = False  # a closed standard error is no reason for a traceback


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
    log.error("%s", f"{about}: {message}" if about and str(about) not in message else message)


def emit(text: object, end: str = "\n") -> None:
    """A result, at once, so that the next command in a pipeline can start on it."""
    try:
        sys.stdout.buffer.write(os.fsencode(f"{text}{end}"))
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise ClosedPipe from None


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
    return shlex.join(["mpgrecon", *sys.argv[1:]])
