"""mpgrecon simulate."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from ..errors import InputError, require_within
from ..flaw_names import FLAWS, checked_flaws
from ..io.read_options import ReadOptions
from . import config, console, groups, types
from .config import option
from .console import log
from .help import Command, heading
from .output_path import scan_path

PRESETS = (
    "small-cone",
    "small-helical",
    "small-fan",
    "small-parallel",
    "lightspeed-axial",
    "lightspeed-helical",
)
SCAN_COPIES = 2.2  # the line integrals, the readings, and a few views in double precision
DENSITIES = 1e-4, 100
PLAIN = "density", "flaws", "spectrum", "hardening", "background"
CLINICAL = "kvp", "mas", "bowtie", "modulation", "crosstalk", "implants"
ROI_KEYS = "name", "x", "y", "radius"
PHANTOM_COPIES = 11  # the fine grid has four voxels for each, and is held in two layouts
EXAMPLES = [
    ("Scan the torso at an ultra-low dose.", "mpgrecon simulate --I0 1e4 --sigma 60"),
    (
        "Record a parallel-beam scan with zingers and rings.",
        "mpgrecon simulate --preset small-parallel --flaw zingers,rings -o flawed.h5",
    ),
    (
        "Scan with a clinical tube and a bowtie, and with a titanium rod in the body.",
        "mpgrecon simulate --kvp 120 --mas 20 --bowtie Al --implants titanium,0,60,8 -o rod.h5",
    ),
    ("Halve the dose of a scan.", "mpgrecon simulate --from scan.h5 --I0 5e3 -o low.h5"),
]


def _parse_flaws(text: str) -> dict[str, float | None]:
    parts = (part.partition("=") for part in text.lower().split(",") if part.strip())
    return {name.strip(): float(size) if equals else None for name, equals, size in parts}


def _parse_implants(text: str) -> list[tuple]:
    implants = []
    for material, *words in (part.split(",") for part in text.split(";") if part.strip()):
        numbers = [float(word) for word in words]
        if len(numbers) not in (3, 4) or not (math.isfinite(sum(numbers)) and numbers[2] > 0):
            raise ValueError(text)
        implants.append((material.strip(), *numbers))
    return implants


@click.command(cls=Command, examples=EXAMPLES)
@heading("Common options")
@option(
    "-o",
    "--output",
    type=click.Path(),
    help="Write to this file or folder. The default is scan.h5.",
)
@option("--force", is_flag=True, help="Replace an existing output.")
@option(
    "--I0",
    "--i0",
    "I0",
    type=float,
    default=1e4,
    show_default=True,
    metavar="PHOTONS",
    help="Send this many photons along each ray.",
)
@option(
    "--sigma",
    type=float,
    default=60.0,
    show_default=True,
    metavar="PHOTONS",
    help="Add electronic noise of this standard deviation. With --kvp, the default is 3.",
)
@option(
    "--seed",
    type=int,
    default=0,
    show_default=True,
    metavar="N",
    help="Draw the noise and the flaws from this seed.",
)
@option(
    "--from",
    "source",
    type=click.Path(),
    metavar="SCAN",
    help="Lower this scan's dose to --I0, in place of a phantom. Its sigma is then the default.",
)
@heading("Scanner and object")
@option("--preset", type=click.Choice(PRESETS), help="Use this scanner. The default is small-cone.")
@option(
    "--geometry",
    type=click.Path(),
    metavar="FILE.toml",
    help="Use the scanner that this file describes.",
)
@option(
    "--scale",
    type=float,
    default=1.0,
    metavar="N",
    help="Make the scan and its grid N times coarser in every direction.",
)
@option(
    "--phantom",
    default="torso",
    show_default=True,
    metavar="NAME|FILE",
    help="Scan this object: torso, shepp-logan, inserts (rods in water, for evaluate --task), or a "
    "CT volume in any format that recon writes.",
)
@option(
    "--lesions",
    type=click.Path(),
    metavar="FILE",
    help="Add the spheres of this CSV file to the object. Its columns are x, y, z and radius in "
    "mm, and hu.",
)
@option(
    "--density",
    type=float,
    default=1.0,
    metavar="X",
    help="Multiply the phantom's attenuation by this. A value of 0.02 makes a body a faint object.",
)
@heading("Flaws and beam")
@option(
    "--flaw",
    "flaws",
    type=types.Parsed("NAME[=SIZE],...", _parse_flaws),
    help=f"Record the scan as an instrument would, with these flaws: {', '.join(FLAWS)}.",
)
@option(
    "--spectrum",
    type=click.Path(),
    metavar="FILE",
    help="Scan with a tube of these energies and weights. As with a real scan, the file does not "
    "say so.",
)
@option(
    "--hardening",
    type=float,
    metavar="X",
    help="Harden the beam, so that a line integral u reads as about u - X u^2.",
)
@option(
    "--background",
    type=float,
    default=0.0,
    metavar="PHOTONS",
    help="Add this to each reading's mean, as scatter would.",
)
@heading("A clinical scanner")
@option(
    "--kvp",
    type=float,
    metavar="KV",
    help="Scan water and bone with a tube at this voltage, and a detector that adds up energy. "
    "It needs mpgrecon[tube].",
)
@option(
    "--mas",
    type=float,
    default=200.0,
    show_default=True,
    metavar="MAS",
    help="Give the tube this charge in each turn, in place of --I0.",
)
@option("--bowtie", metavar="MATERIAL", help="Put a bowtie filter of this material in the beam.")
@option(
    "--modulation",
    type=float,
    default=0.0,
    metavar="POWER",
    help="Let the tube's current follow this power of each view's attenuation, such as 0.5.",
)
@option(
    "--crosstalk",
    type=float,
    default=0.0,
    metavar="SHARE",
    help="Let each pixel give this share of its light to each neighbour.",
)
@option(
    "--implants",
    type=types.Parsed("MATERIAL,X,Y,RADIUS[,Z];...", _parse_implants),
    help="Put rods, or with a z balls, of materials such as titanium or steel into the phantom. "
    "Lengths are in mm.",
)
@heading("Device")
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
    density: float = 1.0,
    flaws: dict[str, float | None] | None = None,
    source: str | None = None,
    spectrum: str | None = None,
    hardening: float | None = None,
    background: float = 0.0,
    kvp: float | None = None,
    mas: float = 200.0,
    bowtie: str | None = None,
    modulation: float = 0.0,
    crosstalk: float = 0.0,
    implants: list[tuple] | None = None,
    lesions: str | None = None,
) -> None:
    """Write a noisy scan of a phantom with its truth, or a measured scan at a lower dose."""
    if source:
        return _lower_dose(Path(source), scan_path(output), force, I0, sigma, seed)

    from .. import simulation
    from ..io.geometry_file import read_geometry
    from ..io.limits import require_memory
    from ..io.roi_file import read_rois
    from ..io.scans.writer import store_measurement, store_scan
    from ..io.spectrum_file import read_spectrum
    from ..io.volumes import read_volume
    from ..jobs.outputs import Outputs
    from ..jobs.progress import Progress
    from ..jobs.protection import Inputs
    from ..projector import Region
    from ..reconstruction.devices import choose_backend
    from ..simulation.phantoms import PHANTOMS
    from ..simulation.scanning import check_dose
    from ..spectrum import Spectrum
    from ..version import VERSION

    if preset and geometry:
        raise click.UsageError("--preset and --geometry both name a scanner; keep one")
    whole = read_geometry(Path(geometry)) if geometry else simulation.preset(preset or PRESETS[0])
    with types.as_usage_error():
        check_dose(I0, sigma, seed)
        require_within("the density", density, *DENSITIES)
        ReadOptions(spectrum=spectrum, hardening=hardening, background=background)  # checks them
        sizes = checked_flaws(flaws or {})
        scanner, grid = simulation.coarsened(*whole, scale)
        if kvp is None and (bowtie or modulation or crosstalk or implants):
            raise click.UsageError("a clinical scanner needs its tube; give --kvp")
        protocol = (
            None if kvp is None else _protocol(kvp, mas, bowtie, modulation, crosstalk, sigma)
        )
    config.warn_of_unused(
        dict.fromkeys(("I0", *PLAIN), "with --kvp") if protocol else {"mas": "without --kvp"}
    )
    materials = 1 + len({each[0] for each in implants or ()}) if protocol else 0
    require_memory("the scan", scanner.shape, SCAN_COPIES + materials)
    copies = PHANTOM_COPIES * (3 if protocol else 1) + materials
    require_memory("the phantom", Region.around(grid, scanner).grid.shape, copies)

    if phantom not in PHANTOMS and not Path(phantom).exists():
        raise InputError(
            f"the phantom {phantom} is not a file or a known name",
            f"choose {', '.join(PHANTOMS)} or a volume",
        )
    beam = read_spectrum(Path(spectrum)) if spectrum else None
    beam = Spectrum.of_hardening(hardening) if hardening else beam
    path = scan_path(output)
    added = read_rois(lesions) if lesions else []
    read = geometry, spectrum, lesions, None if phantom in PHANTOMS else phantom
    inputs = Inputs([*map(Path, filter(None, read)), *config.config_files()])
    with Outputs(inputs, force, simulating=True) as outputs:
        outputs.reserve(path)
        whole_object = phantom if phantom in PHANTOMS else read_volume(phantom, truth=True)
        subject = simulation.WithLesions(whole_object, added)
        progress = Progress()
        backend = choose_backend(device, threads)
        projecting = backend, partial(progress.show, "projecting")
        with backend.explained():
            if protocol:
                parts = [simulation.Implant(*each) for each in implants or ()]
                body = simulation.expose_body(scanner, grid, subject, parts, *projecting)
            else:
                exposure = simulation.flawed_exposure(scanner, grid, subject, sizes, *projecting)
                exposure = exposure.in_beam(beam, background)
                exposure = exposure if density == 1 else exposure.scaled(density)
        progress.close()
        command = console.command_line()
        record = {"version": VERSION, "command": command, "phantom": phantom, "seed": seed}
        if phantom == "inserts":  # where `evaluate --task` looks
            rois = map(vars, simulation.insert_rois(scanner))
            record["rois"] = [{key: roi[key] for key in ROI_KEYS} for roi in rois]
        if protocol:
            measured = simulation.clinical_scan(body, protocol, seed)
            outputs.write(path, partial(store_measurement, measured, record))
            photons = protocol.open_beam(scanner).sum(axis=0).max()
            shape, summary = scanner.shape, f"{photons:.3g} photons in the middle of the open beam"
        elif sizes:
            measured = simulation.measure(exposure, I0, sigma, sizes, seed)
            outputs.write(path, partial(store_measurement, measured, record | {"flaws": sizes}))
            shape, summary = measured.readings.shape, f"flaws: {', '.join(sizes)}"
        else:
            scan = exposure.scan(I0, sigma, seed)
            scan = replace(scan, provenance=record, spectrum=None, background=None)
            outputs.write(path, partial(store_scan, scan))
            shape = scanner.shape
            summary = f"{scan.share_not_positive():.2%} of the readings are not positive"
    log.info("%s: %d views of %d x %d; %s", scanner.kind, *shape, summary)
    console.announce(path)


def _protocol(
    kvp: float, mas: float, bowtie: str | None, modulation: float, crosstalk: float, sigma: float
) -> Any:
    """A clinical detector is far quieter than the default of --sigma, which is the paper's."""
    from ..simulation import Protocol, Tube

    is_given = click.get_current_context().get_parameter_source("sigma") != ParameterSource.DEFAULT
    noise = sigma if is_given else Protocol.sigma
    return Protocol(Tube.of_voltage(kvp), mas, bowtie, None, modulation, crosstalk, noise)


def _lower_dose(source: Path, path: Path, force: bool, I0: float, sigma: float, seed: int) -> None:
    from ..io.scans import read_scan
    from ..io.scans.writer import store_scan
    from ..jobs.outputs import Outputs
    from ..jobs.protection import Inputs
    from ..simulation import lower_dose
    from ..simulation.scanning import check_dose
    from ..version import VERSION

    origin = click.get_current_context().get_parameter_source
    if origin("I0") is ParameterSource.DEFAULT:
        raise click.UsageError("--from needs the new dose; give --I0 (info shows the scan's own)")
    with types.as_usage_error():
        check_dose(I0, sigma, seed)
    unused = "preset", "geometry", "scale", "phantom", "lesions", *PLAIN, *CLINICAL
    config.warn_of_unused(dict.fromkeys(unused, "with --from"))
    with Outputs(Inputs([source, *config.config_files()]), force, simulating=True) as outputs:
        outputs.reserve(path)
        stated = None if origin("sigma") is ParameterSource.DEFAULT else sigma
        scan = lower_dose(read_scan(source), I0, stated, seed)
        before = scan.provenance["lowered"]
        before["from"] = str(source)
        scan.provenance.update(version=VERSION, command=console.command_line(), seed=seed)
        outputs.write(path, partial(store_scan, scan))
    log.info(
        "I0 %.4g to %.4g, sigma %.3g to %.3g; %.2f%% of the readings are not positive",
        *(before["I0"], I0, before["sigma"], scan.sigma, 100 * scan.share_not_positive()),
    )
    console.announce(path)
