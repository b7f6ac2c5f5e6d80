"""Why a check has failed, where the figures are evidence of it, and what then helps."""

from collections.abc import Mapping

from ..finding import NEGATIVE_CONTRAST, PHASE_CONTRAST, UNKNOWN
from ..settings import Settings

MOSTLY, NEARLY_ALL = 0.5, 0.8  # of some evidence, for it to name a cause
LOOK = "a preview or the HTML page shows where, beside FBP"
OF_THE_READINGS = ("corrections", "saturation", "clipping")  # checks that make any image misfit

_RINGS = "rings left", "if single pixels are at fault, give --rings; take more flats and darks"
# The cause and the remedy of each check that speaks for itself.
OF_CHECK = {
    "rings": _RINGS,
    "grain": _RINGS,
    "cupping": (
        "cupping",
        "if the beam hardens, give the tube's --spectrum; if it scatters, give --background auto",
    ),
    "coverage": ("missing views", "scan from more directions"),
    "missing cone": (
        "missing cone",
        "expect layers to be blurred in depth, and trust contrasts more than levels",
    ),
    "corrections": (
        "flat changed",
        "if the detector's edges see matter, give --no-rescale-flat; "
        "if they see air, confirm the level with --rescale-flat; take new flats",
    ),
    "saturation": ("saturation", "scan with a shorter exposure"),
    "clipping": ("clipping", "store the readings with the detector's offset still in them"),
    "noise": ("noise model", "give the detector's true --gain; check any stated gain, I0 or σ"),
}


def of_check(name: str, value: float) -> tuple[str, str]:
    """The cause and the remedy of a failed check. No option lowers a middle that is too dense."""
    return ("capping", "") if name == "cupping" and value < 0 else OF_CHECK[name]


def of_residuals(
    figures: Mapping[str, float], failed: list[str], settings: Settings
) -> tuple[str, str, str]:
    """The cause of the residuals, its evidence and the remedy, given all checks that `failed`.

    The first of those is the residuals' check that failed by most.
    """
    if any(name in failed for name in OF_THE_READINGS):
        return UNKNOWN, "that may well follow from the finding before", ""
    # Some other image would fit the readings, so they do not contradict each other.
    explicable = settings.is_iterative and figures["explicable"] > MOSTLY
    if figures["bright air"] > NEARLY_ALL:
        evidence = "nearly all the air is brighter than I0"
        return "a flat that does not match", evidence, "give --rescale-flat; check the flats"
    if "unexplained" in failed and settings.is_iterative and figures["negative"] > MOSTLY:
        if figures["fringes"] > NEARLY_ALL and "alignment" not in failed:
            evidence = "bright fringes line the object's edges, as in phase contrast"
            remedy = "give --paganin with the sample's δ/β; --allow-negative keeps the level"
            return PHASE_CONTRAST, evidence, remedy
        if explicable and not figures.get("relaxed"):
            evidence = "they ask for negative values, which the image may not take"
            return NEGATIVE_CONTRAST, evidence, "give --allow-negative"
    if figures.get("unsettled") and (explicable or failed[0] == "unexplained"):
        return "convergence", "the solver was stopped before its end", "give more --iterations"
    if failed[0] == "metal":
        evidence = "the object holds metal, or matter that is as dense beside the rest"
        return "metal", evidence, "give --metal; scan with a harder beam or a higher dose"
    if "misfit" in failed and figures["few views"] > NEARLY_ALL:
        remedy = "give --lost-frames; leave them out with --views"
        return "a few bad views", "nearly all of that lies in a tenth of the views", remedy
    # A shift by δ pixels contradicts about δ / 4 of the detail. Far more has another cause.
    enough = figures["consistency"] < MOSTLY * figures["alignment"]
    if "alignment" in failed and figures["shifts agree"] > MOSTLY and enough:
        evidence = "all parts of a view are shifted alike, as by a wrong centre or a moving stage"
        remedy = "give --align; check the centre with `mpgrecon centers`; state a --geometry"
        return "misplaced views", evidence, remedy
    takes_logarithms = settings.method == "pwls" or not settings.is_iterative
    if (
        takes_logarithms
        and figures["starved"] > MOSTLY
        and (explicable or "darkest rays" in failed)
    ):
        evidence = "the darkest rays are starved, which biases their logarithms"
        return "the bias of the logarithm", evidence, "give --method mpg, which takes none"
    return UNKNOWN, "the cause is unknown", LOOK
