"""Why a check has failed, where the figures are evidence of it, and what then helps."""

import re
from collections.abc import Mapping

from ..finding import NEGATIVE_CONTRAST, UNKNOWN
from ..model import Model
from ..settings import Settings

MOSTLY, NEARLY_ALL = 0.5, 0.8  # of some evidence, for it to name a cause
OPTION = re.compile(r"--[a-z][\w-]*(?: (?:auto|mpg)\b)?")
LOOK = "compare the image with FBP, which --preview draws beside it"

# The cause and the remedy of a check that speaks for itself.
OF_CHECK = {
    "rings": ("rings left", "give --rings; take more flats and darks, nearer to the scan in time"),
    "cupping": (
        "cupping",
        "if the tube's beam hardens, give its --spectrum; if it scatters, give --background",
    ),
    "coverage": ("missing views", "scan through more angles"),
    "corrections": (
        "flat changed",
        "if the detector's edges see matter, give --no-rescale-flat; "
        "if they see air, confirm it with --rescale-flat; take new flats",
    ),
    "saturation": ("saturation", "scan with a shorter exposure"),
    "clipping": ("clipping", "store the readings with the detector's offset still in them"),
    "noise": ("noise model", "so λ is too small; give --gain and --sigma as they truly are"),
}
OF_CHECK["grain"] = OF_CHECK["rings"]


def of_residuals(
    figures: Mapping[str, float], failed: list[str], settings: Settings
) -> tuple[str, str, str]:
    """The cause of the `failed` checks of the residuals, its evidence, and the remedy."""
    explicable = settings.is_iterative and figures["explicable"] > MOSTLY
    if explicable and figures["unsettled"]:
        return "convergence", "the solver was stopped early", "give more --iterations"
    if "metal" in failed:
        return (
            "metal",
            "the image holds metal, or matter as dense beside the rest",
            "scan with a harder beam or a higher dose",
        )
    if "alignment" in failed and figures["shifts agree"] > MOSTLY:
        evidence = "all parts of a view are shifted alike, as by a wrong centre or a moving stage"
        remedy = "give --center auto; state any known shifts in a --geometry file"
        return "misplaced views", evidence, remedy
    takes_logarithms = settings.method == "pwls" or not settings.is_iterative
    if takes_logarithms and figures["starved"] > MOSTLY and "darkest rays" in failed:
        evidence = "those rays are starved, which biases their logarithms"
        return "the bias of the logarithm", evidence, "give --method mpg, which takes none"
    if figures["bright air"] > NEARLY_ALL:
        evidence = "nearly all the air is brighter than I0"
        return "a flat that does not match", evidence, "give --rescale-flat; check the flats"
    bound = "unexplained" in failed and figures["negative"] > NEARLY_ALL
    if bound and figures["fringes"] > NEARLY_ALL and figures["bright air"]:
        evidence = "bright fringes line the object's edges, as in phase contrast"
        return "phase contrast", evidence, "give --allow-negative, which keeps the level right"
    if bound and explicable:
        evidence = "they ask for negative values, which the bound x ≥ 0 has removed"
        return NEGATIVE_CONTRAST, evidence, "give --allow-negative"
    if "misfit" in failed and figures["few views"] > NEARLY_ALL:
        remedy = "give --outliers and --lost-frames; leave them out with --views"
        return "a few bad views", "most of that lies in a tenth of the views", remedy
    return UNKNOWN, "the cause is unknown", LOOK


def options_in_force(settings: Settings, model: Model | None, has_background: bool) -> set[str]:
    """The options that a run was given, or whose effect it has had by default."""
    given = {f"--method {settings.method}"}
    if settings.allow_negative or not settings.is_iterative:
        given.add("--allow-negative")
    if has_background:
        given.add("--background")
    sources = model.sources if model else {}
    chosen = {
        name: sources.get(f"corrections ({name.replace('-', '_')})")
        for name in ("outliers", "lost-frames", "drift", "rings", "rescale-flat")
    }
    given |= {f"--{'' if on else 'no-'}{name}" for name, on in chosen.items() if on is not None}
    if model:
        given |= {f"--{name}" for name in ("outliers", "lost-frames") if chosen[name] is None}
        found = model.found.origins
        for name, option in (("center_column", "--center auto"), ("hardening", "--hardening auto")):
            if "readings" in found.get(name, ""):
                given.add(option)
        if chosen["rings"] is None and "ring_corrected_pixels" in model.found.counts:
            given.add("--rings")
        given |= {"--spectrum"} if model.spectrum and "--hardening auto" not in given else set()
    return given


def untried(remedy: str, in_force: set[str]) -> str:
    """A remedy without those of its clauses which advise an option that is in force."""
    clauses = remedy.split("; ")
    return "; ".join(each for each in clauses if not in_force & set(OPTION.findall(each)))
