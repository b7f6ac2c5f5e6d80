"""mpgrecon centers."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from ..errors import require_positive
from ..io.read_options import ReadOptions
from ..settings import FILTERS
from . import config, console, groups, types
from .config import option
from .help import Command, heading
from .output_path import output_path

MOST_CENTERS = 100
EXAMPLES = [
    ("Look at nine centres about the one that recon would use.", "mpgrecon centers scan.h5"),
    (
        "Search widely about column 40, in the mean of five slices.",
        "mpgrecon centers scan.h5 --center 40 --step 4 --count 16 --average 5 -o wide.png",
    ),
]


@click.command(cls=Command, examples=EXAMPLES)
@click.argument("scan", type=click.Path(readable=False), metavar="SCAN")
@heading("Common options")
@option(
    "-o",
    "--output",
    type=click.Path(),
    help="Write to this PNG file or folder. The default is SCAN_centers.png, here.",
)
@option(
    "--count",
    type=click.IntRange(1, MOST_CENTERS),
    default=9,
    show_default=True,
    metavar="N",
    help="Show this many centres.",
)
@option(
    "--step",
    type=float,
    metavar="COLUMNS",
    help="Put the centres this far apart. The default is one column, or one bin.",
)
@option(
    "--slice",
    "index",
    type=click.IntRange(0),
    metavar="N",
    help="Show this slice of the default grid, from 0. The default is the middle one.",
)
@option(
    "--average",
    type=click.IntRange(1),
    default=1,
    show_default=True,
    metavar="N",
    help="Average this many slices, against noise.",
)
@option(
    "--filter",
    type=click.Choice(FILTERS),
    default="hann",
    show_default=True,
    help="Filter FBP with this window. The later ones are smoother.",
)
@option("--force", is_flag=True, help="Replace an existing sheet.")
@groups.reading
@heading("Device")
@groups.device
@groups.common
def centers(
    scan: str, output: str | None, force: bool, device: str, threads: int | None, **values: Any
) -> None:
    """Write a sheet of one slice at several centres of rotation, and print its path.

    The right centre gives single, sharp edges and no arcs. Pass it to recon as --center.
    """
    from ..backend import workers
    from ..io.scans import ScanFile
    from ..io.scans.named import named_files
    from ..jobs.centers import Sweep
    from ..jobs.messages import log_findings
    from ..jobs.outputs import Outputs
    from ..jobs.protection import Inputs
    from ..jobs.targets import distinct_stems
    from ..reconstruction.devices import choose_backend
    from ..report import sheet
    from ..report.sweep import sweep_sheet

    with types.as_usage_error():
        require_positive("--step", values["step"])
    reading, source = types.take(ReadOptions, values), Path(scan)
    sweep, path = Sweep(**values), output_path(output, f"{distinct_stems([source])[0]}_centers.png")
    if path.suffix.lower() != ".png":
        raise click.UsageError(f"the sheet is a PNG, and -o is {output}; end it in .png or in /")
    inputs = Inputs([source, *named_files(reading), *config.config_files()])
    with (
        Outputs(inputs, force) as outputs,
        ScanFile(source, reading) as file,
        workers.at_most(threads),
    ):
        outputs.reserve(path)
        title, backend = sweep.title(file), choose_backend(device, threads)
        with backend.explained():
            images = dict(sweep.images(file, backend))
        log_findings(file)
        used = file.selection.in_file(file.geometry.center_column)
        outputs.write(path, partial(sheet.store, sweep_sheet(images, used, title)))
    console.announce(path)
