"""Running as one of several tasks that a launcher started."""

import logging
import os
import re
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
NODE_COUNTS = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_LOCAL_SIZE")
# Seconds that a failing rank leaves rank 0 to speak, and each further rank up to LAST_TURN.
FIRST_TURN, NEXT_TURN, LAST_TURN = 2.0, 0.5, 50
RELAY = 0.2  # seconds for the launcher to pass a message on


def launched_tasks(mpi: bool) -> int:
    """How many copies of this command the launcher says it started."""
    names, first = list(TASK_COUNTS), os.environ.get("SLURM_PROCID", "0") == "0"
    if first and not mpi and "SLURM_PTY_PORT" in os.environ:
        names.remove("SLURM_STEP_NUM_TASKS")  # of `srun --pty`'s tasks, only this shell runs
    # A batch script has SLURM_NTASKS too, and may well run one process.
    if mpi or not first:
        names.append("SLURM_NTASKS")
    counts = (os.environ.get(name, "") for name in names)
    return next((int(count) for count in counts if count.isdecimal()), 1)


def tasks_on_node() -> int:
    """How many of those copies share this node, and so its memory."""
    for name in NODE_COUNTS:
        if os.environ.get(name, "").isdecimal():
            return max(1, int(os.environ[name]))
    if launched_tasks(mpi=False) == 1:
        return 1
    # Slurm lists each node's, as in "2(x3),1". Without our place in it, the most is safe.
    listed = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(count) for count, nodes in listed for _ in range(int(nodes or 1))]
    node = os.environ.get("SLURM_NODEID", "")
    own = counts[int(node) :][:1] if node.isdecimal() else []
    return max([1, *(own or counts)])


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
            f"{tasks} tasks were started but each is alone, and all would write the same files",
            remedy,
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
