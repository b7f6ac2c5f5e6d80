"""mpgrecon simulate."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import click

from ..errors import InputError
from ..io.formats import split_ending
from . import config, console, groups, types
from .config import option
from .console import log

PRESETS = (
    "small-cone",
    "small-helical",
    "small-fan",
    "small-parallel",
    "lightspeed-axial",
    "lightspeed-helical",
)
SCAN_COPIES = 2.2  # the line integrals, the readings, and a few views in double precision
PHANTOM_COPIES = 11  # the fine grid has four voxels for each, and is held in two layouts


@click.command()
@option("-o", "--output", type=click.Path(), help="A file or a folder. Default: scan.h5.")
@option("--force", is_flag=True, help="Replace an existing output.")
@option(
    "--I0",
    "--i0",
    "I0",
    type=float,
    default=1e4,
    show_default=True,
    metavar="PHOTONS",
    help="Photons per ray with no object.",
)
@option(
    "--sigma",
    type=float,
    default=60.0,
    show_default=True,
    metavar="PHOTONS",
    help="The electronic noise.",
)
@option("--seed", type=int, default=0, show_default=True, metavar="N", help="Of the noise.")
@option("--preset", type=click.Choice(PRESETS), help="The scanner. Default: small-cone.")
@option("--geometry", type=click.Path(), metavar="FILE.toml", help="A scanner of your own.")
@option("--scale", type=float, default=1.0, metavar="N", help="N times coarser in every direction.")
@option(
    "--phantom",
    default="torso",
    show_default=True,
    metavar="NAME|FILE",
    help="torso, shepp-logan, or a CT volume in any format that recon writes.",
)
@groups.device
@groups.common
def simulate(
    output: str | None,
    force: bool,
    I0: float,
    sigma: float,
    seed: int,
    preset: str | None,
    geometry: str | None,
    scale: float,
    phantom: str,
    device: str,
    threads: int | None,
) -> None:
    """Write a noisy scan of a phantom, with its truth."""
    from .. import simulation
    from ..io.geometry_file import read_geometry
    from ..io.limits import require_memory
    from ..io.scans.writer import store_scan
    from ..io.volumes import read_volume
    from ..jobs.outputs import Outputs
    from ..jobs.progress import Progress
    from ..jobs.protection import Inputs
    from ..jobs.targets import is_folder
    from ..projector import Region
    from ..reconstruction.devices import choose_backend
    from ..simulation.phantoms import PHANTOMS
    from ..simulation.scanning import check_dose
    from ..version import VERSION

    if preset and geometry:
        raise click.UsageError("--preset and --geometry both name a scanner; keep one")
    whole = read_geometry(Path(geometry)) if geometry else simulation.preset(preset or PRESETS[0])
    with types.as_usage_error():
        check_dose(I0, sigma, seed)
        scanner, grid = simulation.coarsened(*whole, scale)
    require_memory("the scan", scanner.shape, SCAN_COPIES)
    require_memory("the phantom", Region.around(grid, scanner).grid.shape, PHANTOM_COPIES)

    if phantom not in PHANTOMS and not Path(phantom).exists():
        raise InputError(
            f"the phantom {phantom} is not a file or a known name; "
            f"choose {', '.join(PHANTOMS)} or a volume"
        )
    path = Path(output or "scan.h5")
    path = path / "scan.h5" if output and is_folder(output) else path
    if path.suffix and split_ending(path)[2] != "hdf5":
        log.warning("%s will be HDF5 whatever its ending, as every scan is; end it in .h5", path)
    read = [name for name in (geometry, None if phantom in PHANTOMS else phantom) if name]
    inputs = Inputs([*map(Path, read), *config.config_files()])
    with Outputs(inputs, force, simulating=True) as outputs:
        outputs.reserve(path)
        subject = phantom if phantom in PHANTOMS else read_volume(phantom, truth=True)
        progress = Progress()
        backend = choose_backend(device, threads)
        exposure = simulation.expose(
            scanner, grid, subject, backend, partial(progress.show, "projecting")
        )
        progress.close()
        command = console.command_line()
        record = {"version": VERSION, "command": command, "phantom": phantom, "seed": seed}
        scan = replace(exposure.scan(I0, sigma, seed), provenance=record)
        outputs.write(path, partial(store_scan, scan))
    log.info(
        "%s: %d views of %d x %d; %.2f%% of the readings are not positive",
        scanner.kind,
        *scanner.shape,
        100 * scan.share_not_positive(),
    )
    console.announce(path)
