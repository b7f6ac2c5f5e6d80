"""mpgrecon recon."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import click

from ..errors import Interrupted, MpgreconError, require_positive
from ..io.formats import ENDINGS
from ..jobs.signals import StopRequest
from ..read_options import ReadOptions
from ..settings import FILTERS, METHODS, PRIORS, SOLVERS, STARTS, Settings
from . import console, launch, options
from .console import log
from .options import numbers, option


def _bytes(text: str) -> int:
    from ..backend.resources import parse_bytes

    return parse_bytes(text)


@click.command()
@click.argument(
    "scans", nargs=-1, required=True, type=click.Path(readable=False), metavar="SCAN..."
)
@option(
    "--method",
    type=click.Choice(METHODS, case_sensitive=False),
    default=Settings.method,
    show_default=True,
)
@option(
    "-o", "--output", type=click.Path(), help="A file or a folder. Default: SCAN_METHOD.h5 here."
)
@option(
    "--format", type=click.Choice(list(ENDINGS)), help="Default: by the output's ending, else hdf5."
)
@option("--preview", is_flag=True, help="Also write a PNG of three planes.")
@option("--force", is_flag=True, help="Replace existing outputs.")
@option("--skip-existing", is_flag=True, help="Leave out scans whose volumes exist.")
@option(
    "--strength",
    type=numbers("FACTOR,..."),
    help="Times the automatic lambda. Several give a volume each.",
)
@option(
    "--lambda",
    "lambda_",
    type=float,
    metavar="X",
    help="The prior's weight. Default: from the noise.",
)
@option("--prior", type=click.Choice(PRIORS), default=Settings.prior, show_default=True)
@option(
    "--directions",
    "--neighbours",
    type=int,
    metavar="3|13",
    help="The neighbourhood of the prior. Default: 3.",
)
@option("--delta", type=float, metavar="1/MM", help="Where huber and qggmrf stop being quadratic.")
@option("--spatial-weighting", is_flag=True, help="Weight the prior for uniform resolution.")
@option(
    "--shape",
    type=numbers("NZ,NY,NX", int),
    help="The grid. Default: the file's, else the field of view.",
)
@option(
    "--voxel", type=numbers("DZ,DY,DX"), help="In mm. Default: the pixel over the magnification."
)
@option(
    "--origin",
    type=numbers("Z,Y,X"),
    help="The centre of the first voxel. Default: a centred grid.",
)
@option(
    "--object-radius",
    type=float,
    metavar="MM",
    help="Solve the whole field of view, and out to here. Default: where the data show matter.",
)
@option(
    "--filter",
    type=click.Choice(FILTERS),
    default=Settings.filter,
    show_default=True,
    help="For FBP.",
)
@option(
    "--epsilon",
    type=float,
    default=Settings.epsilon,
    show_default=True,
    metavar="PHOTONS",
    help="FBP and PWLS raise readings to this.",
)
@option(
    "--iterations",
    type=int,
    default=Settings.iterations,
    show_default=True,
    metavar="N",
    help="At most.",
)
@option(
    "--tol",
    type=float,
    default=Settings.tol,
    show_default=True,
    metavar="X",
    help="Stop when both relative residuals are below this.",
)
@option(
    "--init",
    metavar="|".join([*STARTS, "FILE"]),
    help="The first image. Default: pilot, or the paper's chain.",
)
@option("--solver", type=click.Choice(SOLVERS), default=Settings.solver, show_default=True)
@option("--subsets", type=int, metavar="N", help="Of the views, for the fast solver.")
@option(
    "--cg-steps",
    type=int,
    default=Settings.cg_steps,
    show_default=True,
    metavar="N",
    help="Per iteration of the paper's solver.",
)
@option("--mu1", type=float, metavar="X", help="ADMM's penalty on u = Ax.")
@option("--mu2", type=float, metavar="X", help="ADMM's penalty on v = Cx.")
@option("--mu3", type=float, metavar="X", help="ADMM's penalty on w = x.")
@options.reading
@options.device
@option(
    "--max-memory",
    type=options.Parsed("SIZE", _bytes),
    help="Per process, such as 8G. Default: the cgroup's or the machine's.",
)
@option("--dry-run", is_flag=True, help="Print the plan and a memory estimate, and stop.")
@option("--resume", is_flag=True, help="Go on from the checkpoint, if there is one.")
@option(
    "--checkpoint-interval",
    "--checkpoint-every",
    type=float,
    default=600.0,
    show_default=True,
    metavar="SECONDS",
)
@option("--mpi", is_flag=True, help="Solve each scan across all MPI ranks.")
@option("--independent", is_flag=True, help="This is one of several tasks with scans of their own.")
@options.common
def recon(scans: tuple[str, ...], mpi: bool, independent: bool, **values: Any) -> int:
    """Reconstruct scans, and print the path of each volume. `-` reads paths from standard input."""
    given = values.pop("strength")
    strengths = list(dict.fromkeys(given or [1.0]))
    init_file = values["init"] if values["init"] not in (None, *STARTS) else None
    values["init"] = None if init_file else values["init"]
    settings, reading = options.take(Settings, values), options.take(ReadOptions, values)
    with options.as_usage_error():
        for strength in strengths:
            require_positive("strength", strength, or_zero=True)
        require_positive("the checkpoint interval", values["checkpoint_interval"], or_zero=True)
    if len(strengths) > 1 and (settings.lambda_ is not None or not settings.is_iterative):
        raise click.UsageError(
            "several strengths would give one volume over again with --lambda or FBP; "
            "drop one of them"
        )

    with launch.joined(mpi, independent) as team:
        paths = team.exchange(console.input_paths(scans) if team.rank == 0 else None)[0]
        stop = StopRequest()
        stop.listen()
        return _run_batch(paths, settings, strengths, reading, init_file, stop, team, values)


def _run_batch(
    paths: list[Path],
    settings: Settings,
    strengths: list[float],
    reading: ReadOptions,
    init_file: str | None,
    stop: StopRequest,
    team: Any,
    values: dict[str, Any],
) -> int:
    from ..devices import choose_backend
    from ..io.volumes import read_volume
    from ..jobs import outputs
    from ..jobs.recon import ReconJob, Request
    from ..jobs.supervision import Safety

    with options.as_usage_error():
        all_targets = outputs.targets_for(
            paths, values["output"], values["format"], settings.method, strengths
        )
    if init_file:
        start = read_volume(init_file, truth=False)
        settings = replace(settings, init=replace(start, provenance={"path": init_file}))
    named = [
        init_file,
        reading.geometry,
        reading.flat_path,
        reading.dark_path,
        reading.data_path,
        reading.theta_path,
        reading.key_path,
    ]
    request = Request(
        settings,
        strengths,
        reading,
        Safety(values["resume"], values["checkpoint_interval"], stop),
        **{
            name: values[name]
            for name in ("shape", "voxel", "origin", "max_memory", "force", "preview")
        },
        command=console.command_line(),
        inputs=paths + [Path(str(name).split("::")[0]) for name in named if name],
    )
    threads = values["threads"] or team.threads()
    backend = cache(lambda: choose_backend(values["device"], threads, team.node_rank))
    if values["device"] != "auto" and values["device"] != "cpu":
        backend()  # a missing GPU is one failure, not one for each scan

    failures = 0
    for path, targets in zip(paths, all_targets, strict=True):
        if signal := next(filter(None, team.exchange(stop.name)), None):
            raise Interrupted(
                f"stopped by {signal} before {path}; add --resume --skip-existing to go on"
            )
        try:
            job = ReconJob(path, targets, request, backend, team)
            if team.exchange(job.is_done(values["skip_existing"]))[0]:
                log.info("%s: skipped, as its volume exists", path)
                results: Iterable[Any] = (
                    [] if values["dry_run"] else [target.path for target in targets]
                )
            elif values["dry_run"]:
                results = [f"{name}: {value}" for name, value in job.describe().items()]
            else:
                results = job.run()
            for result in results:
                if team.rank == 0:
                    console.emit(result)
        except (MpgreconError, OSError, MemoryError) as error:
            if isinstance(error, Interrupted) or team.size > 1:
                raise
            console.complain(error, about=path)
            failures += 1
    if failures and len(paths) > 1:
        log.error("%d of %d scans failed", failures, len(paths))
    return 1 if failures else 0
