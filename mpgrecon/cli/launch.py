"""Running as one of several tasks that a launcher started."""

import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from ..errors import Interrupted, MpgreconError, ResourceError
from . import console

if TYPE_CHECKING:
    from ..distributed.communicator import Communicator

TASK_COUNTS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
# Seconds that a failing rank leaves rank 0 to speak, and each further rank up to LAST_TURN.
FIRST_TURN, NEXT_TURN, LAST_TURN = 2.0, 0.5, 50
RELAY = 0.2  # seconds for the launcher to pass a message on


def launched_tasks(mpi: bool) -> int:
    """How many copies of this command the launcher says it started."""
    names = list(TASK_COUNTS)
    # A batch script has SLURM_NTASKS too, and may well run one process.
    if mpi or os.environ.get("SLURM_PROCID", "0") != "0":
        names.append("SLURM_NTASKS")
    counts = (os.environ.get(name, "") for name in names)
    return next((int(count) for count in counts if count.isdecimal()), 1)


@contextmanager
def joined(mpi: bool, independent: bool) -> Iterator["Communicator"]:
    """The communicator. Within it, a failure on any rank ends them all with one message."""
    from ..distributed.communicator import Communicator, MpiCommunicator

    comm = MpiCommunicator() if mpi else Communicator()
    tasks = launched_tasks(mpi)
    if comm.size == 1 and tasks > 1 and not independent:
        remedy = (
            "start them with the launcher of the MPI that mpi4py loads (see `mpgrecon doctor`)"
            if mpi
            else "add --mpi to share the work, or --independent if each has its own scans"
        )
        raise ResourceError(
            f"{tasks} tasks were started but each is alone, and all would write the same files; "
            f"{remedy}"
        )
    if comm.size == 1:
        yield comm
        return
    if comm.rank > 0:
        console.log.setLevel(logging.ERROR)
    try:
        yield comm
    except Interrupted:
        comm.allgather(None)  # no rank leaves before the checkpoint is whole
        raise
    except BaseException as error:
        # Most failures strike every rank. The lowest speaks first, and its abort silences the rest.
        time.sleep(min(comm.rank, 1) * FIRST_TURN + min(comm.rank, LAST_TURN) * NEXT_TURN)
        if isinstance(error, MpgreconError | OSError | MemoryError):
            console.complain(error)
        elif not isinstance(error, console.ClosedPipe):
            console.complain(f"rank {comm.rank} failed: {error!r}")
        sys.stderr.flush()
        time.sleep(RELAY)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI's own notice adds nothing
        comm.abort(1)
        raise
