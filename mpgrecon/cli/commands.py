"""The `mpgrecon` command: its subcommands, and how failures become exit statuses."""

from collections.abc import Callable

import click

from ..errors import Interrupted
from ..version import VERSION
from . import console
from .centers import centers
from .convert import convert
from .doctor import doctor
from .evaluate import evaluate
from .groups import verbosity
from .info import info
from .recon import recon
from .simulate import simulate

STOPPED, CLOSED_PIPE, ABORTED = 75, 141, 130


@click.group(
    commands=[simulate, recon, evaluate, info, centers, convert, doctor],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(VERSION, prog_name="mpgrecon")
@verbosity
def cli() -> None:
    """Reconstruct ultra-low-dose X-ray CT from raw readings.

    \b
        mpgrecon simulate --I0 1e4 --sigma 60
        mpgrecon recon scan.h5
        mpgrecon evaluate scan_mpg.h5

    Results go to standard output and logs to standard error. Any option can also be set in a
    TOML file (--config) or by a variable such as MPGRECON_METHOD.
    """


def run(interrupted: Callable[[], bool]) -> int:
    """The exit status of the command line. Once it is `interrupted`, failures are not news."""
    console.start(interrupted)
    try:
        return cli.main(prog_name="mpgrecon", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "mpgrecon"
        console.complain(f"{error.format_message().rstrip('.')} (see {command} --help)")
        return 2
    except Interrupted as error:
        console.log.warning("%s", error)
        return STOPPED
    except console.ClosedPipe:
        return CLOSED_PIPE
    except click.Abort:
        return ABORTED
    except Exception as error:
        console.complain(error)
        return 1
    finally:
        console.finish()
