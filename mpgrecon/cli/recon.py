"""mpgrecon recon."""

import difflib
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError, require_positive
from ..io.formats import DTYPES, format_named
from ..io.read_options import ReadOptions
from ..jobs.signals import StopRequest
from ..registry import FORMATS, LIKELIHOODS, PRIORS
from ..settings import ANALYTIC_METHODS, FILTERS, SOLVERS, STARTS, Settings, require_one_strength
from . import config, console, groups, launch, types
from .config import option
from .help import Command, heading
from .types import numbers

if TYPE_CHECKING:
    from ..distributed import Communicator

MOST_USED = {
    "-o PATH": "Write here. The ending chooses the format.",
    "--preview": "Also draw the result as a PNG.",
    "--method fbp": "Take a quick look by filtered backprojection.",
    "--strength FACTOR": "Smooth more (2) or less (0.5).",
    "--voxel MM": "Choose the size of the voxels.",
    "--z-range LOW,HIGH": "Reconstruct only these heights.",
    "--bin N": "Add up N x N detector pixels.",
    "--center COLUMN|auto": "Give or find the centre of rotation.",
    "--geometry FILE": "Describe a scanner that the scan does not.",
    "--hardening auto": "Find and model beam hardening.",
    "--max-memory SIZE": "Keep within this memory, such as 8G.",
    "--force": "Replace outputs that exist.",
}
EXAMPLES = [
    ("Reconstruct with the defaults, and draw a picture.", "mpgrecon recon scan.h5 --preview"),
    ("Take a quick look.", "mpgrecon recon scan.h5 --method fbp --filter hann --bin 2 --preview"),
    (
        "Try three strengths of the prior, and compare them in a page.",
        "mpgrecon recon scan.h5 --strength 0.5,1,2 | mpgrecon evaluate - --html page.html",
    ),
    (
        "Write the middle 20 mm as NIfTI.",
        "mpgrecon recon scan.h5 --z-range -10,10 -o middle.nii.gz",
    ),
    (
        "Run a batch that goes on where it stopped.",
        "ls scan.h5 | mpgrecon recon - -o volumes/ --resume --skip-existing",
    ),
]


def _strengths(text: str) -> tuple[float, ...]:
    if re.fullmatch(r"0,\d+", text.strip()):
        one = text.replace(",", ".")
        console.log.warning("--strength %s is two strengths; write %s for one", text, one)
    return numbers("FACTOR,...").parse(text)


@click.command(cls=Command, examples=EXAMPLES, most_used=MOST_USED)
@click.argument(
    "scans", nargs=-1, required=True, type=click.Path(readable=False), metavar="SCAN..."
)
@heading("Method and output")
@option(
    "-o",
    "--output",
    type=click.Path(),
    help="Write to this file or folder. The default is SCAN_METHOD.h5, here.",
)
@option(
    "--method",
    type=click.Choice([*ANALYTIC_METHODS, *LIKELIHOODS], case_sensitive=False),
    default=Settings.method,
    show_default=True,
    help="Reconstruct by this method. The quickest is fbp.",
)
@option(
    "--strength",
    type=types.Parsed("FACTOR,...", _strengths),
    help="Multiply the automatic lambda by this; more is smoother. Several factors give a volume "
    "each.",
)
@option(
    "--format",
    type=click.Choice(list(FORMATS)),
    help="Write the volume in this format. By default the output's ending decides, or it is hdf5.",
)
@option("--preview", is_flag=True, help="Also write a PNG of three planes, beside FBP.")
@option("--force", is_flag=True, help="Replace outputs that exist.")
@option(
    "--strict", is_flag=True, help="Exit with 1 if a verdict is poor. Its volume is still written."
)
@heading("Grid")
@option(
    "--shape",
    type=numbers("NZ,NY,NX", int),
    help="Make this many voxels. The default is the file's grid, or else the field of view.",
)
@option(
    "--voxel",
    type=types.VOXEL,
    help="Make voxels of this size, in mm. The default is a pixel's size at the axis.",
)
@option(
    "--origin",
    type=numbers("Z,Y,X"),
    help="Put the centre of the first voxel here, in mm. By default the grid is centred.",
)
@option(
    "--object-radius",
    type=float,
    metavar="MM",
    help="Solve the whole field of view, and out to this radius. By default, the air around the "
    "object is left out.",
)
@heading("Prior")
@option(
    "--prior",
    type=click.Choice(list(PRIORS)),
    help="Regularise with this prior. The default is tv2, whose lambda follows each voxel's "
    "noise; with --lambda, --directions, --spatial-weighting or --solver paper it is the paper's "
    "l1.",
)
@option(
    "--lambda",
    "lambda_",
    type=float,
    metavar="X",
    help="Set the prior's weight, in mm. Without --prior, this chooses l1. By default it follows "
    "from the noise.",
)
@option(
    "--directions",
    "--neighbours",
    type=int,
    metavar="3|13",
    help="Take the differences of l1, huber or qggmrf in this many directions. The default is 3.",
)
@option(
    "--delta",
    type=float,
    metavar="1/MM",
    help="Set the difference at which huber and qggmrf stop being quadratic.",
)
@option(
    "--spatial-weighting", is_flag=True, help="Weight l1, huber or qggmrf for a uniform resolution."
)
@option(
    "--refine",
    is_flag=True,
    help="Refine the default prior's image with a small trained network. This needs "
    "mpgrecon[refine].",
)
@heading("Rays and output")
@option(
    "--cap/--no-cap",
    default=None,
    help="Cap the weight of the brightest rays, which would make sharp edges jagged. This is on "
    "with tv2.",
)
@option(
    "--voxel-means/--no-voxel-means",
    default=None,
    help="Filter the output slightly, to the object's mean in each voxel. This is on with tv2.",
)
@option(
    "--noise-map",
    is_flag=True,
    help="Also write each voxel's standard deviation, as NAME_noise. It leaves out the prior's "
    "bias, and up to doubles the time.",
)
@option(
    "--dtype",
    type=click.Choice(DTYPES),
    default=DTYPES[0],
    show_default=True,
    help="Store the voxels as this type. The file says what whole numbers stand for.",
)
@option(
    "--range",
    type=numbers("LOW,HIGH"),
    help="Let 0 and 65535 of uint16 stand for these attenuations, or these HU in NIfTI. By default "
    "nothing is clipped.",
)
@option(
    "--check-lambda/--no-check-lambda",
    default=True,
    help="Let held-out views of one slice move the automatic λ of tv2.",
)
@option(
    "--keep-bound",
    is_flag=True,
    help="Keep x ≥ 0 with tv2, even if held-out views plainly contradict it.",
)
@option(
    "--allow-negative",
    is_flag=True,
    help="Let the image be negative, as when the flats were taken through a cell.",
)
@option(
    "--filter",
    type=click.Choice(FILTERS),
    default=Settings.filter,
    show_default=True,
    help="Filter FBP with this window. The later ones are smoother.",
)
@option(
    "--epsilon",
    type=float,
    default=Settings.epsilon,
    show_default=True,
    metavar="PHOTONS",
    help="Raise readings to this before FBP or PWLS takes their logarithm.",
)
@groups.reading
@heading("Solver")
@option(
    "--iterations",
    type=int,
    default=Settings.iterations,
    show_default=True,
    metavar="N",
    help="Stop after this many iterations at the latest.",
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
    help="Start from this image. The default is pilot, or FBP and then PWLS for the paper's "
    "solver.",
)
@option(
    "--solver",
    type=click.Choice(SOLVERS),
    default=Settings.solver,
    show_default=True,
    help="Use our fast ADMM, or the algorithm as it was published.",
)
@option(
    "--subsets",
    type=int,
    metavar="N",
    help="Divide the views into this many ordered subsets, for the fast solver. The default is up "
    "to 12.",
)
@option(
    "--cg-steps",
    type=int,
    default=Settings.cg_steps,
    show_default=True,
    metavar="N",
    help="Take this many conjugate-gradient steps in each iteration of the paper's solver.",
)
@option("--mu1", type=float, metavar="X", help="Set ADMM's penalty on u = Ax, the line integrals.")
@option("--mu2", type=float, metavar="X", help="Set ADMM's penalty on v = Cx, the differences.")
@option("--mu3", type=float, metavar="X", help="Set ADMM's penalty on w = x, which keeps x >= 0.")
@heading("Devices, batches and clusters")
@groups.device
@option(
    "--max-memory",
    type=types.BYTES,
    help="Keep each process within this much memory, such as 8G. The default is the cgroup's "
    "limit or the machine's.",
)
@option("--dry-run", is_flag=True, help="Print the plan with its memory and time, and stop.")
@option("--skip-existing", is_flag=True, help="Leave out the scans whose volumes exist.")
@option("--resume", is_flag=True, help="Go on from the checkpoint, if there is one.")
@option(
    "--checkpoint-interval",
    "--checkpoint-every",
    type=float,
    default=600.0,
    show_default=True,
    metavar="SECONDS",
    help="Save a checkpoint this often.",
)
@option("--mpi", is_flag=True, help="Solve each scan across all MPI ranks.")
@option(
    "--independent",
    is_flag=True,
    help="Run as one of several tasks that each have scans of their own.",
)
@groups.common
def recon(scans: tuple[str, ...], mpi: bool, independent: bool, **values: Any) -> int:
    """Reconstruct scans, and print the path of each volume. `-` reads paths from standard input.

    A scan is an HDF5 file, a scanner's file or folder, a folder, stack or quoted pattern of
    frames, or a DICOM-CT-PD series. Most need no option.
    """
    strengths = list(dict.fromkeys(values.pop("strength") or [1.0]))
    values["init"], init_file = _start(values["init"])
    settings, reading = types.take(Settings, values), types.take(ReadOptions, values)
    with types.as_usage_error():
        for strength in strengths:
            replace(settings, strength=strength)  # Settings checks it
        if settings.noise_map:
            require_one_strength(strengths)
        require_positive("the checkpoint interval", values["checkpoint_interval"], or_zero=True)
    if len(strengths) > 1 and (settings.lambda_ is not None or not settings.is_iterative):
        raise click.UsageError(
            "several strengths would give one volume over again with --lambda or FBP; "
            "drop one of them"
        )

    if independent and not mpi and not values["max_memory"]:
        from ..backend.resources import available_memory

        values["max_memory"] = available_memory() // launch.tasks_on_node()

    with launch.joined(mpi, independent) as comm:
        from ..io.scans.named import named_files

        paths = comm.allgather(console.input_paths(scans) if comm.rank == 0 else None)[0]
        inputs = [*paths, *named_files(reading), *config.config_files()]
        inputs += console.standard_input(scans)
        if init_file and settings.is_iterative:
            from ..io.volumes import read_volume

            start = replace(read_volume(init_file), provenance={"path": init_file})
            settings = replace(settings, init=start)
        inputs += [Path(init_file)] if init_file else []
        unused = settings.unused()
        if not settings.is_iterative:
            unused["checkpoint_interval"] = unused["iterations"]
        config.warn_of_unused({name: f"with {reason}" for name, reason in unused.items()})
        if surprise := settings.surprise():
            console.log.warning("%s", surprise)
        return _run(paths, inputs, settings, strengths, reading, comm, values)


def _start(init: str | None) -> tuple[str | None, str | None]:
    """What --init names: one of STARTS, or else a file."""
    if init is None or init in STARTS:
        return init, None
    if os.path.exists(init):
        return None, init
    if init.lower() in STARTS:
        return init.lower(), None
    near = difflib.get_close_matches(init.lower(), STARTS, 1)
    raise InputError(
        f"--init {init} is not {', '.join(STARTS)} or a file that exists",
        f"did you mean {near[0]}?" if near else "check the path",
    )


def _run(
    paths: list[Path],
    inputs: list[Path],
    settings: Settings,
    strengths: list[float],
    reading: ReadOptions,
    comm: "Communicator",
    values: dict[str, Any],
) -> int:
    stop = StopRequest()
    stop.listen()

    from ..io.scans.inputs import stamp
    from ..io.volumes.api import check_encoding, volume_files
    from ..jobs.batch import run_batch
    from ..jobs.checkpoint import CheckpointPolicy
    from ..jobs.device import Device
    from ..jobs.request import Request
    from ..jobs.targets import require_distinct_scans, targets_for
    from ..volume import Volume

    if settings.refine:
        from ..refinement.network import shipped

        shipped()  # a missing runtime is one failure, before any scan is read
    with types.as_usage_error():
        require_distinct_scans(paths)
        targets = targets_for(paths, values["output"], values["format"], settings.method, strengths)
        format = targets[0][0].format if targets else "hdf5"
        check_encoding(format, values["dtype"], values["range"])
    format_named(format).require_library()
    threads = values["threads"] or comm.threads()
    others = {"--config": config.config_files()}
    if isinstance(settings.init, Volume):
        init = Path(settings.init.provenance["path"])
        others["--init"] = volume_files(init) or [init]
    others = {label: files for label, files in others.items() if files and files[0].is_file()}
    request = Request(
        settings,
        strengths,
        reading,
        CheckpointPolicy(values["resume"], values["checkpoint_interval"], stop),
        shape=values["shape"],
        voxel=values["voxel"],
        origin=values["origin"],
        max_memory=values["max_memory"],
        force=values["force"],
        preview=values["preview"],
        command=console.command_line(),
        inputs=inputs,
        strict=values["strict"],
        threads=threads,
        other_files=others,
        stamps={label: stamp(files) for label, files in others.items()},
        dtype=values["dtype"],
        range=values["range"],
    )
    backend = Device(values["device"], threads, comm)
    if values["device"] not in ("auto", "cpu"):
        backend()  # a missing GPU is one failure, not one for each scan
    failures = run_batch(
        dict(zip(paths, targets, strict=True)),
        request,
        backend,
        comm,
        skip_existing=values["skip_existing"],
        dry_run=values["dry_run"],
        emit=console.emit if values["dry_run"] else console.announce,
        complain=console.complain,
    )
    return 1 if failures else 0
