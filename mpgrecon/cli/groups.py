"""The groups of options that several commands share."""

import logging
from collections.abc import Callable
from typing import Any

import click

from ..io.read_options import ANGLE_UNITS, DATA_KINDS, PATIENT_POSITIONS, UPWARDS
from .config import Decorator, load_config, option
from .console import log
from .types import SLICE, Parsed, numbers, parse_slice


def together(*decorators: Decorator) -> Decorator:
    """One decorator that adds several options, in the order given."""

    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def _number_or_auto(text: str) -> float | str:
    return "auto" if text.strip().lower() == "auto" else float(text)


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _log_level(level: int) -> Callable[[click.Context, click.Parameter, bool], None]:
    def apply(ctx: click.Context, param: click.Parameter, wanted: bool) -> None:
        if wanted:
            log.setLevel(level)

    return apply


verbosity = together(
    option(
        "-q",
        "--quiet",
        is_flag=True,
        expose_value=False,
        callback=_log_level(logging.ERROR),
        help="Log only errors.",
    ),
    option(
        "-v",
        "--verbose",
        is_flag=True,
        expose_value=False,
        callback=_log_level(logging.DEBUG),
        help="Log every step.",
    ),
)
common = together(
    option(
        "--config",
        type=click.Path(),
        metavar="FILE.toml",
        is_eager=True,
        expose_value=False,
        callback=load_config,
        help="Read options from a file.",
    ),
    verbosity,
)
device = together(
    option(
        "--device",
        default="auto",
        metavar="auto|cpu|cuda[:N]",
        help="auto (the default) takes a working GPU, else the CPU.",
    ),
    option(
        "--threads",
        type=click.IntRange(1, 4096),
        metavar="N",
        help="CPU threads. Default: the job's allocation.",
    ),
)
reading = together(
    option(
        "--geometry",
        type=click.Path(),
        metavar="FILE.toml",
        help="The scanner, over what the file says.",
    ),
    option(
        "--center",
        type=Parsed("COLUMN|auto", _number_or_auto),
        help="The axis's column, from 0. Default: the file's, else auto.",
    ),
    option(
        "--roll",
        type=Parsed("DEGREES|auto", _number_or_auto),
        help="The detector's turn in its own plane. Default: the file's, else auto.",
    ),
    option("--reverse-rotation", is_flag=True, default=None, help="Negate the angles."),
    option("--pixel-size", type=float, metavar="MM", help="The detector's pitch."),
    option(
        "--I0", "--i0", "I0", type=float, metavar="PHOTONS", help="Photons per ray with no object."
    ),
    option("--sigma", type=float, metavar="PHOTONS", help="The electronic noise."),
    option("--gain", type=float, metavar="UNITS", help="Detector units per photon."),
    option(
        "--saturation", type=float, metavar="READING", help="Readings from here up get no weight."
    ),
    option(
        "--mu-water",
        type=float,
        metavar="1/MM",
        help="The attenuation of water, for HU. Default: 0.02.",
    ),
    option(
        "--data-kind",
        type=click.Choice(DATA_KINDS),
        help="What the stored values are. Default: counts, in any unit.",
    ),
    option(
        "--spectrum",
        type=click.Path(),
        metavar="FILE",
        help="The tube's energies and weights, against beam hardening.",
    ),
    option(
        "--hardening",
        type=Parsed("X|auto", _number_or_auto),
        help="In place of a spectrum: line integrals u read as about u - X u^2.",
    ),
    option(
        "--background",
        type=Parsed("PHOTONS|[FILE::]PATH", _number_or_name),
        help="Photons that add to each reading, such as scatter.",
    ),
    option(
        "--z-range",
        type=numbers("LOW,HIGH"),
        help="Use only the rays that cross these heights, in mm.",
    ),
    option("--rows", type=SLICE, help="Use only these detector rows."),
    option("--views", type=Parsed("START:END[:STEP]", parse_slice), help="Use only these views."),
    option("--bin", type=int, metavar="N", help="Add up N x N pixels."),
    option("--outliers/--no-outliers", default=None, help="Give zingers no weight. Default: on."),
    option(
        "--lost-frames/--no-lost-frames",
        default=None,
        help="Give unwritten, dark and blocked views, and unlit flats, no weight. Default: on.",
    ),
    option(
        "--drift/--no-drift",
        default=None,
        help="Let I0 follow the beam from view to view. Default: on, unless --no-rescale-flat.",
    ),
    option(
        "--rings/--no-rings",
        default=None,
        help="Correct each pixel's I0. Default: when there are flats.",
    ),
    option(
        "--rescale-flat/--no-rescale-flat",
        default=None,
        help="Match I0's level and shape to the air. Default: on; a stated I0 keeps its level.",
    ),
    option(
        "--flat-per-view/--no-flat-per-view",
        default=None,
        help="Default: when there are as many flats as views.",
    ),
    option("--entry", metavar="GROUP", help="Which scan, in a file with several."),
    option("--data-path", metavar="[FILE::]PATH", help="The dataset of readings."),
    option("--theta-path", metavar="[FILE::]PATH", help="The dataset of angles, or a text file."),
    option(
        "--flat-path",
        metavar="[FILE::]PATH",
        help="The dataset of flats, a Data Exchange file, or TIFF frames.",
    ),
    option("--dark-path", metavar="[FILE::]PATH", help="The same for the darks."),
    option("--key-path", metavar="[FILE::]PATH", help="The NXtomo image_key."),
    option("--axes", metavar="theta:y:x", help="The order of the readings' axes."),
    option(
        "--angles",
        type=numbers("FIRST,LAST"),
        help="Evenly spaced degrees, in place of the file's.",
    ),
    option("--angle-units", type=click.Choice(ANGLE_UNITS), help="The unit of the file's angles."),
    option(
        "--up",
        type=click.Choice(UPWARDS),
        help="Which end of the detector is up: in TIFF frames (default: first-row), "
        "or a helical NXtomo scan.",
    ),
    option(
        "--patient-position",
        type=click.Choice(PATIENT_POSITIONS, case_sensitive=False),
        help="For DICOM-CT-PD, over what the files say. gantry keeps the scanner's axes.",
    ),
)
