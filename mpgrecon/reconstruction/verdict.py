"""Whether to trust an image: its audit's checks, beside what was found in its scan."""

import math
from dataclasses import asdict, replace
from typing import Any

from ..alignment.pose import pose_table
from ..audit import causes
from ..audit.checks import (
    CHECKS,
    FAILED,
    NOT_APPLICABLE,
    NOT_RUN,
    OF_IMAGE,
    OF_RESIDUALS,
    OF_SCAN,
)
from ..audit.measure import Figures
from ..finding import INTERIOR, NEGATIVE_CONTRAST, SEVERITIES, UNMODELLED, Diagnosis
from ..model import Model
from ..remedies import options_of, untried
from ..settings import Settings
from .record import Refinement

VERDICTS = ("good", "doubtful", "poor")
COARSE = 12.0  # with n voxels across, their size alone can leave a misfit of up to (COARSE / n)²
LEAST_MATTER = 0.2  # of the fullest slab's line integrals: the least that a slab is judged by
# The spread of a refined image's residuals over that of its input's. It may rise a little, since an
# object's true voxel means fit the readings less well than voxels that were fitted to them.
WORSE_FIT = 1.25
MOST_CENSORED = 33.0  # % of the readings, if the model allows for their clipping
REFINED = "refinement"  # the cause of all findings that concern it
OF_A_FIT = ("unexplained", "misfit", "noise", "grain", "convergence")  # checks that FBP is spared
OF_DENSE_MATTER = "dense hardening", "metal volume"
Entries = dict[str, dict[str, Any]]


def judge(figures: Figures, model: Model | None, settings: Settings) -> dict[str, Any]:
    """A report's `fit`, from the figures of a run and the model of its scan.

    It is good only if every check that applies has run and passed.
    """
    found = [_as_candidate(each) for each in model.found.diagnoses] if model else []
    in_force = _options_in_force(figures, model, settings)
    numbers = {name: value for name, value in figures.items() if not isinstance(value, str)}
    checks = _of_image(figures, numbers) | _of_scan(numbers, model, in_force)
    serious = [each.cause for each in found if each.severity != "note"]
    checks["header"] = CHECKS["header"].entry(serious.count(UNMODELLED))
    checks["calibration"] = CHECKS["calibration"].entry(len(serious) - serious.count(UNMODELLED))
    checks["convergence"] = CHECKS["convergence"].entry(bool(numbers.get("stopped after")))
    if not settings.tol:
        checks["convergence"] = CHECKS["convergence"].skipped(NOT_APPLICABLE, "--tol is 0")
    if INTERIOR in serious:
        reason = "detail outside the field crosses the views, and no image can hold it"
        checks["consistency"] = CHECKS["consistency"].skipped(NOT_APPLICABLE, reason)
    for name in () if settings.is_iterative else OF_A_FIT:
        checks[name] = CHECKS[name].skipped(NOT_APPLICABLE, "FBP fits nothing to the readings")

    failed = [name for name, entry in checks.items() if entry["status"] == FAILED]
    found += [_of_check(name, checks[name]) for name in failed if name in causes.OF_CHECK]
    # The residuals of a scan that is known to be poor need no second explanation.
    if OF_RESIDUALS.keys() & failed and not any(each.severity == "poor" for each in found):
        found.append(_of_residuals(failed, checks, numbers, settings))
    found += _of_trial(numbers) + _of_dense_matter(numbers) + _of_plate(numbers)
    if "convergence" in failed:
        count = int(numbers["stopped after"])
        message = f"the solver had not converged after {count} iterations"
        remedy = "give more --iterations, and leave the μs at their defaults"
        found.append(Diagnosis("convergence", count, "iterations", message, "", remedy, "doubtful"))
    if missing := [name for name, entry in checks.items() if entry["status"] == NOT_RUN]:
        message = f"the image was not checked, since {checks[missing[0]]['reason']}"
        found.append(Diagnosis("no audit", len(missing), "checks", message, severity="doubtful"))
    findings = [asdict(replace(each, remedy=untried(each.remedy, in_force))) for each in found]
    shares = {
        name: checks[name]["value"] / 100 if "value" in checks[name] else None
        for name in ("misfit", "unexplained")
    }
    fit = {"verdict": _verdict_of(findings), "findings": findings, **shares, "checks": checks}
    return fit | ({"motion": pose_table(model.pose)} if model and model.pose is not None else {})


def of_all_slabs(slabs: list[Figures]) -> Figures:
    """The worst of each figure. Its evidence comes from the slab that fails by most.

    A share of the object counts for less in a slab that holds nearly nothing.
    """
    if unchecked := [each for each in slabs if isinstance(each["misfit"], str)]:
        return unchecked[0]
    fullest, scaled = max(float(each["depth"]) for each in slabs), []
    shares = (OF_RESIDUALS | OF_IMAGE).keys() - {"coverage", "missing cone"}
    for each in slabs:
        weight = min(1.0, float(each["depth"]) / (LEAST_MATTER * fullest)) if fullest else 1.0
        scaled.append(each | {name: weight * float(each[name]) for name in shares})

    def excess(slab: Figures) -> float:
        entries = (check.entry(slab[name]) for name, check in OF_RESIDUALS.items())
        return max(abs(entry["value"]) / entry["limit"] for entry in entries)

    names = {name for each in scaled for name in each} & {
        *CHECKS,
        *OF_DENSE_MATTER,
        "shadow",
        "stopped after",
    }
    worst = {
        name: max((float(each.get(name, 0.0)) for each in scaled), key=abs)
        for name in sorted(names)
    }
    return max(scaled, key=excess) | worst


def _options_in_force(figures: Figures, model: Model | None, settings: Settings) -> set[str]:
    had = {
        f"--method {settings.method}": True,
        "--allow-negative": settings.allow_negative,
        "--background auto": figures.get("background"),
    }
    return {option for option in had if had[option]} | (options_of(model) if model else set())


def _as_candidate(found: Diagnosis) -> Diagnosis:
    """Bright readings have many causes. The audit tells whether the image has suffered, and why."""
    if found.cause != NEGATIVE_CONTRAST:
        return found
    return Diagnosis("bright readings", found.size, found.unit, found.message)


def _of_image(figures: Figures, numbers: dict[str, float]) -> Entries:
    checks = {name: check.entry(figures[name]) for name, check in (OF_RESIDUALS | OF_IMAGE).items()}
    if "voxels" in numbers:
        least = max(CHECKS["misfit"].limit, 100 * (COARSE / numbers["voxels"]) ** 2)
        checks["misfit"] = CHECKS["misfit"].entry(numbers["misfit"], least)
    return checks


def _of_scan(numbers: dict[str, float], model: Model | None, in_force: set[str]) -> Entries:
    checks = {
        name: check.entry(numbers[name])
        if name in numbers
        else check.skipped(NOT_APPLICABLE, "too few rays see air")
        for name, check in OF_SCAN.items()
    }
    if model is None:
        reason = "the scan was taken as it is, with no model"
        names = ("corrections", "saturation", "clipping")
        return checks | {name: CHECKS[name].skipped(NOT_APPLICABLE, reason) for name in names}
    readings = model.geometry.views * model.bad.size
    for name, count in (("saturation", "saturated_readings"), ("clipping", "clipped_readings")):
        limit = MOST_CENSORED if name == "clipping" and model.floor is not None else None
        checks[name] = CHECKS[name].entry(model.found.counts.get(count, 0) / readings, limit)

    # A beam may well drift by a few per cent. No reading can confirm a dimmer one, since a centred
    # object would dim the detector alike. A user who asks for it says that the edges see air.
    sizes = {each.cause: each.size / 100 for each in model.found.diagnoses if each.done}
    level = 0.0 if "--rescale-flat" in in_force else math.log1p(sizes.get("flat level", 0.0))
    moved, shadow = max(-level, 0) + sizes.get("flat shape", 0.0), numbers.get("shadow") or 1.0
    check = CHECKS["corrections"]
    return checks | {"corrections": check.entry(moved / shadow, check.limit / shadow)}


def _of_plate(numbers: dict[str, float]) -> list[Diagnosis]:
    if not (thickness := numbers.get("plate")):
        return []
    message = f"all the detail lies in a plate that is {thickness:.3g} thick"
    done = "the slices outside it are left empty"
    return [
        Diagnosis("plate", thickness, "thick", message, done, "--object-radius solves them too")
    ]


def _of_trial(numbers: dict[str, float]) -> list[Diagnosis]:
    """A wrong flat can ask for negative values too, so only the user can confirm them."""
    found = []
    if (factor := numbers.get("held-out factor", 1.0)) != 1:
        message = f"held-out views are predicted best with {factor:.2g} times the automatic λ"
        remedy = "--no-check-lambda keeps the automatic one"
        found.append(Diagnosis("lambda", factor, "times", message, "the prior has that", remedy))
    if numbers.get("relaxed"):
        message = "held-out views are predicted far better if the image may be negative"
        remedy = "if the sample has negative contrast, confirm it with --allow-negative; "
        remedy += "--keep-bound keeps x ≥ 0"
        done = "the bound x ≥ 0 was dropped"
        found.append(Diagnosis(NEGATIVE_CONTRAST, 1, "bound", message, done, remedy, "doubtful"))
    return found


def _of_dense_matter(numbers: dict[str, float]) -> list[Diagnosis]:
    shortfall, volume = (numbers.get(name, 0.0) for name in OF_DENSE_MATTER)
    hardens = f"hardens the beam by up to {shortfall:.2g} in a line integral"
    if volume:
        message = "the object holds metal, or matter as dense beside the rest"
        message += f", which {hardens}" * bool(shortfall)
        done = "the model has that, and rays that it starves or distorts count for less"
        return [Diagnosis("metal", volume, "volume", message, done, "--no-metal leaves it out")]
    done, remedy = "I0 has that", "--no-bone leaves it out"
    bone = Diagnosis("bone", shortfall, "line integral", f"dense matter {hardens}", done, remedy)
    return [bone] if shortfall else []


def _of_check(name: str, entry: dict[str, Any]) -> Diagnosis:
    check, (cause, remedy) = CHECKS[name], causes.of_check(name, entry["value"])
    return Diagnosis(
        cause, entry["value"], check.unit, check.words(entry), "", remedy, check.severity(entry)
    )


def _of_residuals(
    failed: list[str], checks: Entries, numbers: dict[str, float], settings: Settings
) -> Diagnosis:
    """One finding for all of them, with the size of the worst."""
    names = [name for name in failed if name in OF_RESIDUALS]
    names.sort(key=lambda name: -abs(checks[name]["value"]) / checks[name]["limit"])
    cause, evidence, remedy = causes.of_residuals(numbers, [names[0], *failed], settings)
    words = [CHECKS[name].words(checks[name]) for name in names[:2]]
    severities = {name: CHECKS[name].severity(checks[name]) for name in names}
    if "metal" in names and numbers.get("metal volume"):  # the prior fills in for those rays
        severities["metal"] = "doubtful"
    severity = max(severities.values(), key=SEVERITIES.index)
    worst, message = checks[names[0]], f"{', and '.join(words)}; {evidence}"
    return Diagnosis(cause, worst["value"], worst["unit"], message, "", remedy, severity)


def with_refinement(fit: dict[str, Any], refinement: Refinement | None) -> dict[str, Any]:
    """A fit that says whether the image was refined as asked, and whether to doubt the result."""
    findings = [each for each in fit["findings"] if each["cause"] != REFINED]
    findings += map(asdict, _of_refinement(refinement))
    return fit | {"verdict": _verdict_of(findings), "findings": findings}


def _of_refinement(refinement: Refinement | None) -> list[Diagnosis]:
    if refinement is None:
        message, done = "the voxels are too noisy for the network", "the image was not refined"
        return [Diagnosis(REFINED, 0, "", message, done, "give a larger --voxel", "doubtful")]
    before, after = refinement.residuals_before["spread"], refinement.residuals_after["spread"]
    ratio, remedy = after / before if before else 1.0, "compare with a run without --refine"
    message = (
        f"a network refined the image, which took the residuals' spread from {before:.4g} "
        f"to {after:.4g}"
    )
    found = [Diagnosis(REFINED, ratio, "times the spread", message)]
    if ratio > WORSE_FIT:
        found = [replace(found[0], remedy=remedy, severity="doubtful")]
    if unlike := refinement.unfamiliar:
        message = f"the scan is unlike those that the network was trained on: {'; '.join(unlike)}"
        found.append(Diagnosis(REFINED, len(unlike), "ways", message, "", remedy, "doubtful"))
    return found


def _verdict_of(findings: Any) -> str:
    """The verdict of the worst finding."""
    return VERDICTS[max((SEVERITIES.index(each["severity"]) for each in findings), default=0)]
