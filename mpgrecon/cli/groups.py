"""The groups of options that several commands share."""

import logging
from collections.abc import Callable
from typing import Any

import click

from ..io.read_options import ANGLE_UNITS, DATA_KINDS, PATIENT_POSITIONS, UPWARDS
from .config import Decorator, load_config, option
from .console import log
from .help import LAST_HEADING, heading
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
        help="Log only the errors.",
    ),
    option(
        "-v",
        "--verbose",
        is_flag=True,
        expose_value=False,
        callback=_log_level(logging.DEBUG),
        help="Log every step and iteration.",
    ),
)
common = together(
    heading(LAST_HEADING),
    option(
        "--config",
        type=click.Path(),
        metavar="FILE.toml",
        is_eager=True,
        expose_value=False,
        callback=load_config,
        help="Read options from a file. The command line overrules it.",
    ),
    verbosity,
)
device = together(
    option(
        "--device",
        default="auto",
        metavar="auto|cpu|cuda[:N]",
        help="Compute on this device. The default, auto, takes a working GPU, or else the CPU.",
    ),
    option(
        "--threads",
        type=click.IntRange(1, 4096),
        metavar="N",
        help="Use this many CPU threads. By default, all that the job was given are used.",
    ),
)
_part = together(
    heading("Part of a scan"),
    option(
        "--z-range",
        type=numbers("LOW,HIGH"),
        help="Read only the rays that cross these heights, in mm.",
    ),
    option("--rows", type=SLICE, help="Read only these detector rows, from 0 and without END."),
    option(
        "--columns",
        type=SLICE,
        help="Read only these detector columns, likewise. --center still counts the file's.",
    ),
    option(
        "--views",
        type=Parsed("START:END[:STEP]", parse_slice),
        help="Read only these views, from 0 and without END.",
    ),
    option("--bin", type=int, metavar="N", help="Add up each N x N pixels into one."),
)
_geometry = together(
    heading("Geometry"),
    option(
        "--geometry",
        type=click.Path(),
        metavar="FILE",
        help="Take the scanner's geometry from this file, over what the scan says: our TOML, "
        "ASTRA's vectors as .geom, or RTK's .xml.",
    ),
    option(
        "--center",
        type=Parsed("COLUMN|auto", _number_or_auto),
        help="Put the rotation axis at this column, from 0. By default it is the file's, or else "
        "it is found from the readings.",
    ),
    option(
        "--roll",
        type=Parsed("DEGREES|auto", _number_or_auto),
        help="Turn the detector by this much in its own plane. By default the roll is the file's, "
        "or else it is found from the readings.",
    ),
    option(
        "--tilt",
        type=Parsed("DEGREES|auto", _number_or_auto),
        help="Lean the axis along the beam by this much, as in laminography, or find its lean "
        "from the readings.",
    ),
    option(
        "--reverse-rotation",
        is_flag=True,
        default=None,
        help="Negate the angles, if the object turned the other way.",
    ),
    option(
        "--pixel-size",
        type=float,
        metavar="MM",
        help="Take this as the pitch of the detector's pixels.",
    ),
    option(
        "--angles",
        type=numbers("FIRST,LAST"),
        help="Space the views evenly from one angle to another, in degrees, whatever the file "
        "says.",
    ),
    option(
        "--angle-units", type=click.Choice(ANGLE_UNITS), help="Read the file's angles in this unit."
    ),
    heading("Orientation"),
    option(
        "--up",
        type=click.Choice(UPWARDS),
        help="Say which end of the detector is up, in a helical NXtomo scan or in image files. By "
        "default it is the first row of a TIFF, a PNG or an EDF, and the last of others.",
    ),
    option(
        "--patient-position",
        type=click.Choice(PATIENT_POSITIONS, case_sensitive=False),
        help="Overrule the position in a DICOM-CT-PD series. With gantry, the volume keeps the "
        "file's own axes, which are left-handed.",
    ),
    option(
        "--patient-axes",
        metavar="XYZ",
        help="Say where the x, y and z of a DICOM-CT-PD series point in the patient, such as RAI "
        "for right, anterior and inferior. Any mirror image can be chosen.",
    ),
)
_calibration = together(
    heading("Noise and units"),
    option(
        "--I0",
        "--i0",
        "I0",
        type=float,
        metavar="PHOTONS",
        help="Set the photons per ray with no object. By default they come from the flats.",
    ),
    option(
        "--sigma",
        type=float,
        metavar="PHOTONS",
        help="Set the standard deviation of the electronic noise. By default it comes from the "
        "darks.",
    ),
    option(
        "--gain",
        type=float,
        metavar="UNITS",
        help="Set the detector's units per photon. By default they come from the noise of the "
        "flats.",
    ),
    option(
        "--saturation",
        type=float,
        metavar="READING",
        help="Give no weight to readings of this value or more.",
    ),
    option(
        "--mu-water",
        type=float,
        metavar="1/MM",
        help="Set the attenuation of water, which scales HU. The default is 0.02.",
    ),
    option(
        "--data-kind",
        type=click.Choice(DATA_KINDS),
        help="Say what the stored values are. By default they are counts, in any unit.",
    ),
    heading("Beam hardening and scatter"),
    option(
        "--spectrum",
        type=click.Path(),
        metavar="FILE",
        help="Model beam hardening from this table of the tube's energies and weights.",
    ),
    option(
        "--bowtie",
        metavar="MATERIAL",
        help="Model a bowtie filter of this material, such as aluminium or C2F4. The spectrum is "
        "then the central ray's, and the flat gives the thickness in each column.",
    ),
    option(
        "--water-scan",
        type=click.Path(readable=False),
        metavar="SCAN",
        help="Calibrate each column's spectrum, and the scale of HU, from this scan of a water "
        "cylinder.",
    ),
    option(
        "--hardening",
        type=Parsed("X|auto", _number_or_auto),
        help="Model beam hardening without a spectrum: a line integral u reads as about u - X "
        "u^2. With auto, X is fitted to the readings.",
    ),
    option(
        "--bone/--no-bone",
        default=None,
        help="Fit how dense matter hardens the beam, which removes the bands between bones. This "
        "is on for a fan or a cone whose tube's spectrum is known.",
    ),
    option(
        "--metal/--no-metal",
        default=None,
        help="Fit how metal hardens the beam, and give its rays less weight. By default this is "
        "done if a coarse image shows metal. --metal also looks for smaller pieces.",
    ),
    option(
        "--background",
        type=Parsed("PHOTONS|[FILE::]PATH|auto", _number_or_name),
        help="Model photons that add to each reading, such as scatter, as a number or as frames. "
        "With auto, they are fitted to the readings.",
    ),
    heading("Phase contrast"),
    option(
        "--paganin",
        type=float,
        metavar="DELTA_OVER_BETA",
        help="Undo the fringes of a coherent beam by Paganin's filter, for a sample of this ratio.",
    ),
    option(
        "--energy",
        type=float,
        metavar="KEV",
        help="Give the beam's energy, if the file does not.",
    ),
    option(
        "--distance",
        type=float,
        metavar="MM",
        help="Give the distance from the sample to the detector, if the file does not.",
    ),
)
_corrections = together(
    heading("Corrections"),
    option(
        "--outliers/--no-outliers",
        default=None,
        help="Give zingers and dropped readings no weight. This is on by default.",
    ),
    option(
        "--lost-frames/--no-lost-frames",
        default=None,
        help="Give no weight to unwritten, dark and blocked views, or to unlit flats. This is on "
        "by default.",
    ),
    option(
        "--drift/--no-drift",
        default=None,
        help="Let I0 follow the beam from view to view. This is on by default, except with "
        "--no-rescale-flat.",
    ),
    option(
        "--rescale-flat/--no-rescale-flat",
        default=None,
        help="Match the level and shape of I0 to the air beside the object. This is on by "
        "default, but a stated I0 keeps its level.",
    ),
    option(
        "--flat-per-view/--no-flat-per-view",
        default=None,
        help="Give each view its own flat. This is on when there are as many flats as views.",
    ),
    option(
        "--align/--no-align",
        default=None,
        help="Fit each view's shifts and angle. This is on when a first look shows motion.",
    ),
    heading("The detector's own flaws"),
    option(
        "--rings/--no-rings",
        default=None,
        help="Fit each pixel's gain against rings, with or without flats. This is on by default.",
    ),
    option(
        "--pixel-offsets/--no-pixel-offsets",
        default=None,
        help="Fit each pixel's offset, which a few darks give poorly. This is on by default.",
    ),
    option(
        "--pixel-scales/--no-pixel-scales",
        default=None,
        help="Fit a scale on each pixel's line integrals. This follows --rings.",
    ),
    option(
        "--censored/--no-censored",
        default=None,
        help="Take clipped and saturated readings as bounds. This is on by default.",
    ),
    option(
        "--dark-edges/--no-dark-edges",
        default=None,
        help="Give no weight to the columns that a slit shades. This is on by default.",
    ),
    option(
        "--fit-noise/--no-fit-noise",
        default=None,
        help="Measure the noise that neighbours share, for the prior tv2. This is on by default.",
    ),
)
_layout = together(
    heading("Where the data lie in the file"),
    option("--entry", metavar="GROUP", help="Read this scan, of a file that has several."),
    option("--data-path", metavar="[FILE::]PATH", help="Take the readings from this dataset."),
    option(
        "--theta-path",
        metavar="[FILE::]PATH",
        help="Take the angles from this dataset or text file.",
    ),
    option(
        "--flat-path",
        metavar="[FILE::]PATH",
        help="Take the flats from this dataset, Data Exchange file, or set of frames.",
    ),
    option(
        "--dark-path",
        metavar="[FILE::]PATH",
        help="Take the darks from this dataset, Data Exchange file, or set of frames.",
    ),
    option("--key-path", metavar="[FILE::]PATH", help="Take NXtomo's image_key from this dataset."),
    option("--axes", metavar="theta:y:x", help="Say in which order the readings' axes are stored."),
)
reading = together(_part, _geometry, _calibration, _corrections, _layout)
