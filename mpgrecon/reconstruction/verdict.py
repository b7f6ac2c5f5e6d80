"""Whether to trust an image: what was found in its scan, and what its residuals show.

The residuals' spread is no guide, since at a high dose it counts the voxels' own coarseness. That
error alternates from pixel to pixel, and cancels in a box of them. What is left there, beyond the
noise, is the *misfit*, given as a share of the object's line integrals.
"""

import base64
import zlib
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ..finding import NEGATIVE_CONTRAST, SEVERITIES, Diagnosis
from ..settings import Settings
from ..solvers.admm import WINDOW
from .record import Convergence, Refinement
from .residuals import Residuals

VERDICTS = ("good", "doubtful", "poor")
DOUBTFUL_MISFIT, POOR_MISFIT = 0.03, 0.08
COARSE = 9.0  # with n voxels across, their size alone can leave a misfit of up to (COARSE / n)²
SETTLED = 0.03  # the solver's residuals, from which on its image is worth judging
LEAST_SIGNAL = 10.0  # standard deviations of a box's photons, for its logarithm to be of use
NOISE_SLACK = 2.0  # times the noise's variance, which flats and a detector's blur add to
DOUBTFUL_NOISE = 2.0  # the noise in air over the model's
# The spread of a refined image's residuals over that of its input's. It may rise a little, since an
# object's true voxel means fit the readings less well than voxels that were fitted to them.
WORSE_FIT = 1.25
REFINED = "refinement"  # the cause of all findings that concern it
MOSTLY = 0.6  # of the misfit, for one cause to be named
ONE_SIDED = 0.95  # of the misfit in readings darker than the image, for a bias to be named
PICTURE_STEPS, LEAST_RANGE = 15, 4.0  # grey levels on each side of zero, and their deviations


def judge(
    flaws: list[dict[str, Any]],
    residuals: Residuals | None,
    settings: Settings,
    convergence: Convergence | None,
    least_depth: float = 0.0,
    voxels: float = np.inf,
) -> dict[str, Any]:
    """A report's `fit`. `flaws` are the scan's, and `least_depth` is a line integral.

    The misfit is a share of at least that, so that a slab of air is not judged by its own noise.
    The solved region is so many `voxels` across.
    """
    found, misfit = [Diagnosis(**flaw) for flaw in flaws], None
    if settings.allow_negative or not settings.is_iterative:
        found = [_allowed(each) if each.cause == NEGATIVE_CONTRAST else each for each in found]
    if residuals is not None:
        found += _in_air(residuals.noise, residuals.grain)
    # FBP does not try to fit the readings, and a solve that was cut short has not done so yet.
    if residuals is not None and convergence and _has_settled(convergence):
        errors, misfit = _misfit(residuals.cells, least_depth)
        explained = any(each.severity == "poor" for each in found)
        if misfit > max(DOUBTFUL_MISFIT, (COARSE / voxels) ** 2) and not explained:
            found.append(_cause(errors, misfit, settings.method == "pwls"))
    if convergence and not convergence.converged and settings.tol:
        count = len(convergence.history)
        message = f"the solver had not converged after {count} iterations"
        remedy = "give more --iterations, and leave the μs at their defaults"
        found.append(Diagnosis("convergence", count, "iterations", message, "", remedy, "doubtful"))
    findings = [asdict(each) for each in found]
    fit = {"verdict": _verdict_of(findings), "findings": findings, "misfit": misfit}
    return fit if residuals is None else {**fit, "picture": _packed(residuals.picture)}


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


def worst_fit(fits: list[dict[str, Any]]) -> dict[str, Any]:
    """Of a scan's slabs: that with the worst verdict, and then with the largest misfit."""
    return max(fits, key=lambda fit: (VERDICTS.index(fit["verdict"]), fit["misfit"] or 0))


def _verdict_of(findings: Any) -> str:
    """That of the worst finding."""
    return VERDICTS[max((SEVERITIES.index(each["severity"]) for each in findings), default=0)]


def unpacked(picture: dict[str, Any]) -> np.ndarray:
    """A report's `fit.picture` as residuals (views, columns)."""
    views, columns = picture["shape"]
    data = zlib.decompressobj().decompress(base64.b64decode(picture["data"]), 1 << 20)
    return np.frombuffer(data, np.int8).reshape(views, columns) * picture["range"] / PICTURE_STEPS


def _packed(picture: np.ndarray) -> dict[str, Any]:
    top = max(LEAST_RANGE, float(np.quantile(np.abs(picture), 0.99)))
    levels = np.round((picture / top).clip(-1, 1) * PICTURE_STEPS).astype(np.int8)
    data = base64.b64encode(zlib.compress(levels.tobytes())).decode()
    return {"shape": list(picture.shape), "range": top, "data": data}


def _has_settled(convergence: Convergence) -> bool:
    if convergence.stalled or len(convergence.history) < WINDOW:
        return False
    return max(convergence.history[-1][2:]) < SETTLED


def _allowed(negative: Diagnosis) -> Diagnosis:
    done = "the image may be negative"
    return Diagnosis(negative.cause, negative.size, negative.unit, negative.message, done)


def _in_air(noise: float, grain: float) -> list[Diagnosis]:
    if noise > DOUBTFUL_NOISE and grain > DOUBTFUL_NOISE:
        message = f"the air is {noise:.2g} times as noisy as the model says, so λ is too small"
        remedy = "check --gain, --sigma and --I0"
        return [Diagnosis("noise model", noise, "times", message, "", remedy, "doubtful")]
    if grain > DOUBTFUL_NOISE * max(noise, 1):
        message = (
            f"the air keeps a steady pattern of {grain:.2g} times its noise, which makes rings"
        )
        remedy = "take more flats, nearer to the scan in time, and leave --rings on"
        return [Diagnosis("rings left", grain, "times the noise", message, "", remedy, "doubtful")]
    return []


def _misfit(cells: np.ndarray, least_depth: float) -> tuple[np.ndarray, float]:
    """Each box's error in its line integral, zero if it is too dark to tell, and the misfit."""
    counts, mean, variance, blank = cells
    lit = np.maximum(counts, mean) > LEAST_SIGNAL * np.sqrt(variance)
    if not lit.any():
        return np.zeros(lit.shape), 0.0
    floor = np.sqrt(variance[lit])
    counts, mean = (np.maximum(layer[lit], floor) for layer in (counts, mean))
    errors = np.zeros(lit.shape)
    errors[lit] = np.log(counts / mean)
    excess = np.mean(errors[lit] ** 2 - NOISE_SLACK * variance[lit] / (counts * mean))
    depth = max(np.sqrt(np.mean(np.log(blank[lit] / counts) ** 2)), least_depth, 1e-6)
    return errors, float(np.sqrt(max(excess, 0)) / depth)


def _cause(errors: np.ndarray, misfit: float, fits_logarithms: bool) -> Diagnosis:
    """Named by the way in which the errors lie."""
    squares = errors**2
    by_view = np.sort(squares.sum(axis=(1, 2)))
    shares = {
        "steady": np.mean(errors.mean(axis=0) ** 2) / squares.mean(),
        "even": np.mean(errors.mean(axis=(1, 2)) ** 2) / squares.mean(),
        "few": by_view[-max(1, len(by_view) // 10) :].sum() / by_view.sum(),
    }
    if fits_logarithms and squares[errors < 0].sum() > ONE_SIDED * squares.sum():
        cause = "the bias of the logarithm"
        remedy = (
            "use --method mpg, which takes none; a wrong --center or a high --strength adds to it"
        )
    elif shares["few"] > MOSTLY:
        cause, remedy = "a few bad views", "leave --outliers and --lost-frames on, or use --views"
    elif shares["steady"] > MOSTLY:
        cause, remedy = "a flat that does not match", "check the flats, or give --rescale-flat"
    elif shares["even"] > MOSTLY:
        cause, remedy = "beam drift", "leave --drift on, or give a flat for each view"
    else:
        cause = "geometry, motion or beam hardening"
        remedy = "check --center, the angles and the distances; too high a --strength does it too"
    message = (
        f"the image misses the readings by {misfit:.1%} of their line integrals, "
        f"in a pattern that points to {cause}"
    )
    severity = "poor" if misfit > POOR_MISFIT else "doubtful"
    return Diagnosis(cause, 100 * misfit, "%", message, "", remedy, severity)
