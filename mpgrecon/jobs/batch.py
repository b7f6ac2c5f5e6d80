"""Many scans under one request. A bad one does not stop the rest."""

import logging
from collections.abc import Callable, Generator
from contextlib import closing
from pathlib import Path

from ..backend import Backend
from ..distributed import Communicator
from ..errors import Interrupted
from .recon import ReconJob
from .request import Request
from .targets import Target

log = logging.getLogger(__name__)


def run_batch(
    scans: dict[Path, list[Target]],
    request: Request,
    backend: Callable[[], Backend],
    comm: Communicator,
    *,
    skip_existing: bool,
    dry_run: bool,
    emit: Callable[[object], None],
    complain: Callable[[Exception, Path], None],
) -> int:
    """Run each scan to its targets, and return how many failed, or with `strict` fit poorly.

    On rank 0, `emit` gets each volume's path or, with `dry_run`, each line of the plans.
    `complain` gets each failure with its scan. Under MPI a failure ends all ranks, so it is raised.
    """
    failures = 0
    for path, targets in scans.items():
        if signal := next(filter(None, comm.allgather(request.policy.stop.name)), None):
            raise Interrupted(
                f"stopped by {signal} before {path}", "add --resume --skip-existing to go on"
            )
        try:
            job = ReconJob(path, targets, request, backend, comm)
            with closing(_results(job, skip_existing, dry_run)) as results:
                for result in results:
                    if comm.rank == 0:
                        emit(result)
            if request.strict and not dry_run and job.has_poor_fit():
                log.error("%s: the fit is poor, and --strict is given; see its report", path)
                failures += 1
        except Exception as error:
            if isinstance(error, Interrupted) or comm.size > 1:
                raise
            complain(error, path)
            failures += 1
    if failures and len(scans) > 1:
        log.error("%d of %d scans failed", failures, len(scans))
    return failures


def _results(job: ReconJob, skip_existing: bool, dry_run: bool) -> Generator[object, None, None]:
    if job.comm.allgather(job.is_done(skip_existing))[0]:
        log.info("%s: skipped, as its volume exists", job.scan)
        yield from [] if dry_run else (target.path for target in job.targets)
    elif dry_run:
        yield from (f"{name}: {value}" for name, value in job.describe().items())
    else:
        yield from job.run()
