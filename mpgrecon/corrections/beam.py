"""The beam against the flats: its level, its smooth shape, and their change in time."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..finding import Diagnosis, Finding
from ..geometry import Geometry
from .air import find_air
from .contrast import check_interior, check_negative, is_inside_object
from .drift import air_by_view, denoised, drift_finding, is_drifting, moves_whole_view, sudden_steps
from .model import centred
from .profiles import Profiles
from .shape import find_shape, fringe_depth, shape_finding
from .survey import Survey

SIGNIFICANT = 6.0  # standard deviations
HARMLESS = 0.1  # of one reading's noise: a smaller error in I0 is left alone
HAZE = 0.005  # of the object's line integrals
LARGE_MISMATCH = 0.015  # between the flat and the air, which the user should hear of
POOR_MISMATCH = 0.1  # of the largest line integral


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
    # Dim air may be haze, which the image can hold. So it must matter beside the object.
    fringe = 0.0 if rescale else fringe_depth(profiles, air)
    haze = 0.0 if rescale else HAZE * profiles.depth + fringe
    shape = find_shape(survey, geometry, profiles, air, least, haze)
    sure = chosen = air.seen & profiles.outer
    surface = np.zeros(profiles.pattern.shape)
    if shape:
        surface = shape.at(profiles.v, profiles.u)
        chosen = sure | air.seen & (np.abs(surface - shape.free(profiles.v, profiles.u)) < least)

    # The beam's logarithm in each cell gains its shape and sway, then its level, then its drift.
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
        by_group = np.bincount(profiles.group, factors) / np.bincount(profiles.group)
        beam += np.log(by_group)[:, None, None]
    found = check_negative(profiles, profiles.logs - beam)
    if found.diagnoses and not rescale and not check_negative(profiles, profiles.logs).diagnoses:
        return Beam(), Finding()  # a fit that makes true air too bright took matter for air

    drifts, pattern = factors is not None, None
    least += (fringe if air.is_ample else haze) * (level < 0)
    mismatch = shape or drifts or abs(level) > max(SIGNIFICANT * error, least)
    wanted = (not stated or shape or (drifts and drift)) if rescale is None else rescale
    if mismatch and wanted:
        logs = np.full(geometry.shape[1:], level)
        found += _level_finding(level)
        if shape:
            logs += shape.at(centred(geometry.rows), centred(geometry.columns))
            found += shape_finding(shape, profiles, (beam - profiles.logs)[~air.seen])
        pattern = np.exp(logs).astype(np.float32)
    elif mismatch:
        # Dim air may be matter, and a user who keeps the flat says so.
        is_matter = rescale is False and level < 0
        found += _kept_finding(profiles, float(np.abs(surface + level).max()), level, is_matter)
    if not drift:
        return Beam(None, pattern), found + drift_finding(factors, corrected=False)
    return Beam(factors, pattern, sway), found + drift_finding(factors, sway)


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


def _kept_finding(profiles: Profiles, largest: float, level: float, is_matter: bool) -> Finding:
    serious = largest > POOR_MISMATCH * profiles.depth
    if largest < LARGE_MISMATCH and not serious:
        return Finding()
    diagnosis = Diagnosis(
        "flat level",
        100 * float(np.expm1(level)),
        "%",
        f"the air reads {np.exp(level):.3f} of I0, and differs from it by up to {largest:.1%}",
        remedy="if the detector's edges see air, --rescale-flat matches I0 to it",
        severity="poor" if serious and not is_matter else "doubtful",
    )
    return Finding(diagnoses=[diagnosis])
