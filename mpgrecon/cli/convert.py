"""mpgrecon convert."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from ..io.read_options import ReadOptions
from . import config, console, groups, types
from .config import option
from .console import log
from .help import Command, heading
from .output_path import scan_path

CORRECTIONS = (
    "outliers",
    "lost_frames",
    "drift",
    "rings",
    "rescale_flat",
    "pixel_offsets",
    "pixel_scales",
    "censored",
    "dark_edges",
    "fit_noise",
    "bone",
    "metal",
    "paganin",
    "align",
)
EXAMPLES = [
    (
        "Keep every second view in a file of its own.",
        "mpgrecon convert scan.h5 --views ::2 -o half.h5",
    )
]


@click.command(cls=Command, examples=EXAMPLES)
@click.argument("scan", type=click.Path(readable=False), metavar="SCAN")
@heading("Common options")
@option(
    "-o",
    "--output",
    type=click.Path(),
    help="Write to this file or folder. The default is SCAN.h5, here.",
)
@option("--force", is_flag=True, help="Replace an existing output, unless it is another raw scan.")
@groups.reading
@groups.common
def convert(scan: str, output: str | None, force: bool, **values: Any) -> None:
    """Write any scan that recon reads as one HDF5 scan file, without changing a reading."""
    from ..io.scans import ScanFile
    from ..io.scans.conversion import converted_bytes, store_converted
    from ..io.scans.named import named_files
    from ..jobs.disk import require_bytes
    from ..jobs.outputs import Outputs
    from ..jobs.protection import Inputs
    from ..jobs.targets import distinct_stems
    from ..version import VERSION

    reading, source = types.take(ReadOptions, values), Path(scan)
    if reading.bin > 1:
        raise click.UsageError("--bin would change the readings; give it to recon instead")
    config.warn_of_unused(dict.fromkeys(CORRECTIONS, "with convert, which corrects nothing"))
    path = scan_path(output, distinct_stems([source])[0])
    inputs = Inputs([source, *named_files(reading), *config.config_files()])
    with Outputs(inputs, force, simulating=True) as outputs, ScanFile(source, reading) as file:
        outputs.reserve(path)
        require_bytes(path, converted_bytes(file), "the scan", "--views and --rows")
        record = {"version": VERSION, "command": console.command_line()}
        record["converted_from"] = str(source.absolute())
        outputs.write(path, partial(store_converted, file, record))
        geometry = file.nominal_geometry
    log.info("%s, %s: %d views of %d x %d", file.raw.format, geometry.kind, *geometry.shape)
    console.announce(path)
