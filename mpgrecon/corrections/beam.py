"""The beam against the flats: its level, its smooth shape, and their change in time."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..calibration.finding import Diagnosis, Finding
from ..geometry import Geometry
from .air import Air, find_air
from .contrast import check_interior, check_negative, is_inside_object
from .drift import air_by_view, denoised, drift_finding, is_drifting, moves_whole_view, sudden_steps
from .model import centred
from .profiles import Profiles
from .smooth import fit_surface
from .survey import Survey

SIGNIFICANT = 6.0  # standard deviations
LEAST_GAIN = 15.0  # of a shape's log evidence over a constant's
HARMLESS = 0.1  # of one reading's noise: a smaller error in I0 is left alone
HAZE = 0.005  # of the object's line integrals
LARGE_MISMATCH = 0.015  # between the flat and the air, which the user should hear of
POOR_MISMATCH = 0.1  # of the largest line integral
OVER_SEEN, OVER_PARABOLA = 1.7, 3.0  # factors for the shape behind the object
UNSURE_SHAPE = 0.1  # of the object's mean line integral, as the error of the shape behind it


class Beam(NamedTuple):
    """Factors on I0, or None for 1: `drift` for each of the survey's views, `shape` by pixel.

    `sway` is as in `Corrections`, for the survey's views.
    """

    drift: np.ndarray | None = None
    shape: np.ndarray | None = None
    sway: np.ndarray | None = None


def check_beam(
    survey: Survey,
    geometry: Geometry,
    flats: float,
    *,
    rescale: bool | None,
    drift: bool,
    stated: bool,
) -> tuple[Beam, Finding]:
    """Fit the beam to the air beside the object. `flats` is the number that gave I0.

    With `rescale` left at None, a `stated` I0 is kept unless the beam is uneven or drifts.
    """
    profiles = Profiles.of(survey, geometry.rows, geometry.columns, flats)
    air = find_air(profiles)
    if air is None or (not rescale and is_inside_object(profiles, air)):
        steps = sudden_steps(survey) if drift else None
        found = check_interior(profiles) + check_negative(profiles, profiles.logs)
        return Beam(steps), found + drift_finding(steps)

    photons = np.median(survey.blank[:: len(survey.blank) // 8 + 1]) / survey.cells.pixels
    least = max(HARMLESS / np.sqrt(photons.clip(1)), profiles.tolerance / 4)
    sure, surface = air.seen & profiles.outer, air.shape.at(profiles.v, profiles.u)
    steady = profiles.logs - air.motion.at(profiles)
    edge = float(np.average(surface, weights=profiles.pooled(steady, sure)[1] + 1e-30))
    # Matter cannot brighten a ray, so bright air is as good a witness as that at the edges.
    witnesses = sure | (air.seen & (surface > edge + least))
    gain = fit_surface(*profiles.pooled(steady, witnesses), profiles.v, profiles.u).gain
    limits = _limits(profiles, steady, surface - edge, air.seen)
    # Dim air may be haze, which the image can hold. So it must matter beside the object.
    haze = 0.0 if rescale else HAZE * profiles.depth
    dips, rises = (
        -(surface - edge).clip(*limits).min() > least + haze,
        (surface - edge).clip(*limits).max() > least + haze * (not air.is_ample),
    )
    tilts = air.is_ample and np.ptp(surface[:, profiles.outer]) > least + haze / 2
    uneven = gain > LEAST_GAIN and np.ptp(surface) > least and bool(dips or rises or tilts)
    surface, chosen = ((surface - edge).clip(*limits), air.seen) if uneven else (0 * surface, sure)

    beam = surface + air.motion.tilt(profiles.t, profiles.v, profiles.u)
    mean, weight = profiles.pooled(profiles.logs - beam, chosen)
    level, error = float(np.average(mean, weights=weight + 1e-30)), (weight.sum() + 1e-30) ** -0.5
    beam += level
    factors = sway = None
    if air.motion.sway.any():
        sway = legendre.legval(centred(len(survey.views)), air.motion.sway).T
    if sway is not None or (
        is_drifting(*air_by_view(survey, profiles, beam, sure), profiles.group, least)
        and moves_whole_view(profiles, air)
    ):
        factors = denoised(*air_by_view(survey, profiles, beam, chosen), survey.views)
        beam += np.log(np.bincount(profiles.group, factors) / np.bincount(profiles.group))[
            :, None, None
        ]
    found = check_negative(profiles, profiles.logs - beam)
    if found.diagnoses and not rescale and not check_negative(profiles, profiles.logs).diagnoses:
        return Beam(), Finding()  # a fit that makes true air too bright took matter for air

    drifts, shape = factors is not None, None
    least += haze * (level < 0 and not air.is_ample)
    mismatch = uneven or drifts or abs(level) > max(SIGNIFICANT * error, least)
    if mismatch and (rescale or (rescale is None and (not stated or uneven or (drifts and drift)))):
        logs = air.shape.at(*map(centred, geometry.shape[1:])) - edge
        shape = np.exp(logs.clip(*limits) * uneven + level).astype(np.float32)
        found += _level_finding(level)
        found += _shape_finding(profiles, air, surface, beam) if uneven else Finding()
    elif mismatch:
        found += _kept_finding(profiles, float(np.abs(surface + level).max()), level)
    if not drift:
        return Beam(None, shape), found + drift_finding(factors, corrected=False)
    return Beam(factors, shape, sway), found + drift_finding(factors, sway)


def _limits(
    profiles: Profiles, steady: np.ndarray, surface: np.ndarray, seen: np.ndarray
) -> tuple[float, float]:
    """How far the shape may depart from the edges' level where the object hides it.

    Glare dims the air just beside a shadow. Carried on under the object, that would take away
    matter. So the shape may go only somewhat past what was seen, or what the edges' slope implies.
    """
    mean, weights = profiles.pooled(steady, seen & profiles.outer)
    design = np.stack([1 + 0 * profiles.u, profiles.u, 1 - profiles.u**2], axis=1)
    total = weights.sum(axis=0)
    normal = design.T @ (design * total[:, None]) + np.eye(3)
    bulge = OVER_PARABOLA * np.linalg.solve(normal, design.T @ (weights * mean).sum(axis=0))[2]
    visible = OVER_SEEN * surface[seen.any(axis=0)]
    return min(visible.min(), bulge, 0), max(visible.max(), bulge, 0)


def _level_finding(level: float) -> Finding:
    ratio = float(np.exp(level))
    diagnosis = Diagnosis(
        "flat level",
        100 * (ratio - 1),
        "%",
        f"the air reads {ratio:.3f} of the flat",
        done="I0 was rescaled",
        remedy="--no-rescale-flat keeps it",
    )
    warning = (
        f"the air reads {ratio:.3f} of the flat, which was rescaled; --no-rescale-flat keeps it"
    )
    return Finding(
        {"I0": f"times {ratio:.3f} to match the air"},
        warnings=[warning] if abs(ratio - 1) > LARGE_MISMATCH else [],
        diagnoses=[diagnosis],
    )


def _shape_finding(
    profiles: Profiles, air: Air, surface: np.ndarray, fitted: np.ndarray
) -> Finding:
    size, error = 100 * float(np.ptp(surface)), float(air.shape.error(profiles.v, profiles.u).max())
    behind = np.nan_to_num(fitted - profiles.logs, nan=1.0)[~air.seen]
    unsure = behind.size and error > UNSURE_SHAPE * behind.mean() > 0
    diagnosis = Diagnosis(
        "flat shape",
        size,
        "%",
        f"the beam's shape differs from the flat's by {size:.2g}%, "
        f"and is known to {100 * error:.2g}% behind the object",
        done="I0 has the fitted shape",
        remedy="take flats nearer to the scan in time; --no-rescale-flat keeps the flat",
        severity="doubtful" if unsure else "note",
    )
    return Finding({"I0": "with the beam's fitted shape"}, diagnoses=[diagnosis])


def _kept_finding(profiles: Profiles, largest: float, level: float) -> Finding:
    serious = largest > POOR_MISMATCH * profiles.depth
    if largest < LARGE_MISMATCH and not serious:
        return Finding()
    diagnosis = Diagnosis(
        "flat level",
        100 * float(np.expm1(level)),
        "%",
        f"the air reads {np.exp(level):.3f} of I0, and differs from it by up to {largest:.1%}",
        remedy="--rescale-flat matches I0 to the air",
        severity="poor" if serious else "doubtful",
    )
    return Finding(diagnoses=[diagnosis])
