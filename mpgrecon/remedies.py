"""Keeping a remedy from advising what a run has already been given."""

import re
from dataclasses import replace

from .model import Model

OPTION = re.compile(r"--[A-Za-z][\w-]*(?: (?:auto|mpg)\b)?")
REVERSE = "--reverse-rotation"
SWITCHES = ("outliers", "lost-frames", "drift", "rings", "rescale-flat", "censored", "align")


def options_of(model: Model) -> set[str]:
    """The options that a model was fitted with, and those whose effect it has had by default."""
    sources, origins = model.sources, model.found.origins
    chosen = {name: sources.get(f"corrections ({name.replace('-', '_')})") for name in SWITCHES}
    given = {f"--{'' if on else 'no-'}{name}" for name, on in chosen.items() if on is not None}
    had = {
        "--outliers": chosen["outliers"] is None,
        "--lost-frames": chosen["lost-frames"] is None,
        "--rings": "ring_corrected_pixels" in model.found.counts,
        "--center auto": "readings" in origins.get("center_column", ""),
        "--hardening auto": "hardening" in origins,
        "--background auto": "background" in origins,
        "--spectrum": model.spectrum is not None and "hardening" not in origins,
        "--paganin": model.fringes is not None,
        "--metal": model.metal,
        "--align": model.pose is not None,
        "--gain": origins.get("gain") == "option",
        REVERSE: sources.get("reverse_rotation"),
    }
    return given | {option for option, is_had in had.items() if is_had}


def untried(remedy: str, in_force: set[str]) -> str:
    """A remedy without those of its clauses which advise an option that is in force."""
    if REVERSE in in_force and REVERSE in remedy:  # it only flips a choice
        return "run again without reversing the rotation"
    clauses = remedy.split("; ")
    return "; ".join(each for each in clauses if not in_force & set(OPTION.findall(each)))


def with_untried_remedies(model: Model) -> Model:
    """The model, whose findings advise none of its own options."""
    given = options_of(model)
    found = [replace(each, remedy=untried(each.remedy, given)) for each in model.found.diagnoses]
    return replace(model, found=replace(model.found, diagnoses=found))
