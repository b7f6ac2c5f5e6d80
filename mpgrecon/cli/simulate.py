"""mpgrecon simulate."""

from dataclasses import replace
from pathlib import Path

import click

from ..errors import InputError
from . import console, options
from .console import log
from .options import option

PRESETS = (
    "small-cone",
    "small-helical",
    "small-fan",
    "small-parallel",
    "lightspeed-axial",
    "lightspeed-helical",
)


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
@options.device
@options.common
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
    from ..devices import choose_backend
    from ..io.geometry_file import read_geometry
    from ..io.limits import require_memory
    from ..io.scan_writer import write_scan
    from ..io.volumes import read_volume
    from ..jobs.outputs import is_folder, require_free
    from ..jobs.progress import Progress
    from ..projector import Region
    from ..simulation.phantoms import PHANTOMS
    from ..simulation.scanning import check_dose
    from ..version import VERSION

    if preset and geometry:
        raise click.UsageError("--preset and --geometry both name a scanner; keep one")
    whole = read_geometry(Path(geometry)) if geometry else simulation.preset(preset or PRESETS[0])
    with options.as_usage_error():
        check_dose(I0, sigma, seed)
        scanner, grid = simulation.coarsened(*whole, scale)
    require_memory("the scan", scanner.shape, copies=2.2)
    require_memory("the phantom", Region.around(grid, scanner).grid.shape, copies=11)

    if phantom not in PHANTOMS and not Path(phantom).exists():
        raise InputError(
            f"the phantom {phantom} is not a file or a known name; "
            f"choose {', '.join(PHANTOMS)} or a volume"
        )
    path = Path(output or "scan.h5")
    path = path / "scan.h5" if output and is_folder(output) else path
    require_free(path, [Path(name) for name in (phantom, geometry) if name], force)
    subject = phantom if phantom in PHANTOMS else read_volume(phantom, truth=True)

    progress = Progress()
    exposure = simulation.expose(
        scanner,
        grid,
        subject,
        choose_backend(device, threads),
        lambda done, total: progress.show("projecting", done, total),
    )
    progress.close()
    record = {
        "version": VERSION,
        "command": console.command_line(),
        "phantom": phantom,
        "seed": seed,
    }
    scan = replace(exposure.scan(I0, sigma, seed), provenance=record)
    write_scan(scan, path)
    log.info(
        "%s: %d views of %d x %d; %.2f%% of the readings are not positive",
        scanner.kind,
        *scanner.shape,
        100 * scan.share_not_positive(),
    )
    console.emit(path)
