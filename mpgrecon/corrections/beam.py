"""The beam against the flats: its level, its smooth shape, and their change in time.

Matter can explain any steady dimming, so the flats are kept wherever it plausibly does.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..analytic.line_integrals import fill_gaps
from ..calibration.cell_sums import Survey
from ..calibration.noise import typical
from ..finding import Finding
from ..geometry import Geometry
from ..medians import running_median
from .air import Air, chord, find_air, tilt
from .beam_findings import interior_finding, kept_finding, level_finding, shape_finding
from .choices import Choices
from .coarse import CoarseScan
from .drift import air_by_view, denoised, drift_finding, is_drifting, sudden_steps
from .evenness import evenness
from .model import centred
from .profiles import Profiles
from .significance import HARMLESS, LARGE_MISMATCH, MUCH, SURE
from .smooth import DEGREES, Surface, fit_surface

UNEVEN = 0.02  # of them: what an object of even materials may truly vary by
WIDEST = 8.0  # fields of view, of a sample that could be taken for air
HIDDEN = 5.0  # times what the air shows of a shape: the most that is believed behind the object
DECISIVE = 0.5  # of the held-out misfit, to which levels that no air shows must bring it


class Beam(NamedTuple):
    """Factors on I0, or None for 1: `drift` for each of the survey's views, `shape` by pixel.

    `beam_motion` and `ceiling` are as in `Corrections`, the former for the survey's views.
    """

    drift: np.ndarray | None = None
    shape: np.ndarray | None = None
    beam_motion: np.ndarray | None = None
    ceiling: float | None = None


def fit_beam(survey: Survey, geometry: Geometry, choices: Choices) -> tuple[Beam, Finding]:
    """The beam's level in each view, its shape and its motion.

    With `rescale_flat` left at None, a stated I0 is kept unless the beam is uneven or drifts.
    """
    rescale = choices.rescale_flat
    profiles = Profiles.of(survey, geometry.rows, geometry.columns, choices.flats)
    if choices.ceiling and rescale is not False and profiles.unread[..., [0, -1]].mean() > 0.5:
        return _saturated(survey, geometry, profiles, choices.ceiling)
    photons = np.median(survey.blank[:: len(survey.blank) // 8 + 1]) / survey.cells.pixels
    least = max(HARMLESS / np.sqrt(photons.clip(1)), profiles.tolerance / 4)
    air, drift = find_air(profiles), None
    if air and (rescale or not _is_matter(profiles, air)):
        air, drift = _with_drift(survey, geometry, profiles, air, least)
    else:
        air = None
    if air is None:
        steps = sudden_steps(survey) if choices.drift else None
        return Beam(steps), interior_finding(profiles) + drift_finding(steps)

    beam_motion = None
    if air.beam_motion.any():
        beam_motion = legendre.legval(centred(len(survey.views)), air.beam_motion).T
    motion = tilt(profiles, air.beam_motion) + _by_group(profiles, drift)[:, None, None]
    shape = _shape(survey, geometry, profiles, air, motion, least)
    surface = shape.at(profiles.v, profiles.u) if shape else 0.0
    # Farther in, faint matter or glare may dim what passes for air.
    sides = np.abs(profiles.u) >= np.quantile(
        np.abs(profiles.u)[air.seen.nonzero()[2]], 0 if shape else 3 / 4
    )
    mean, weight = profiles.pooled(profiles.logs - motion - surface, air.seen & sides, air.rough)
    rest, error = float(np.average(mean, weights=weight + 1e-30)), (weight.sum() + 1e-30) ** -0.5
    level = rest + float(np.mean(shape.at(profiles.v, np.array([-1, 1]))) if shape else 0)
    # Dim air may be haze, which the image can hold. So it must matter beside the object.
    least += (level < 0 and not rescale) * profiles.depth * UNEVEN / 4
    mismatch = shape or drift is not None or abs(level) > max(SURE * error, least)
    follows = drift is not None and choices.drift
    found, pattern = Finding(), None
    if mismatch and ((not choices.stated or shape or follows) if rescale is None else rescale):
        logs, found = np.full(geometry.shape[1:], rest), level_finding(level)
        if shape:
            logs += shape.at(centred(geometry.rows), centred(geometry.columns))
            found += shape_finding(shape, profiles)
        pattern = np.exp(logs).astype(np.float32)
    elif mismatch:
        # Dim air may be matter, and a user who keeps the flat says so.
        largest = float(np.abs(surface + rest).max())
        found = kept_finding(profiles, largest, level, rescale is False and level < 0)
    if not choices.drift:
        return Beam(None, pattern), found + drift_finding(drift, corrected=False)
    return Beam(drift, pattern, beam_motion), found + drift_finding(drift, beam_motion)


def _by_group(profiles: Profiles, drift: np.ndarray | None) -> np.ndarray:
    numbers = np.bincount(profiles.group)
    return 0.0 * numbers if drift is None else np.log(np.bincount(profiles.group, drift) / numbers)


def _with_drift(
    survey: Survey, geometry: Geometry, profiles: Profiles, air: Air, least: float
) -> tuple[Air | None, np.ndarray | None]:
    """Each view's level, with the air that goes with it.

    A couch that covers the detector's sides looks like a dimmer beam. So the air's levels must
    predict held-out readings better than a steady beam does. Levels that are fitted with the image
    can also follow a beam behind the couch, and must be clearly better than both.
    """
    beam = air.shape.at(profiles.v, profiles.u) + tilt(profiles, air.beam_motion)
    ratios, variances = air_by_view(survey, profiles, beam, air.seen)
    if not (air.beam_motion.any() or is_drifting(ratios, variances, profiles.group, least)):
        return air, None
    drift = denoised(ratios, variances, survey.views)
    top = np.quantile(drift, 0.9)
    cells = np.exp(beam).astype(np.float32)[profiles.group][:, profiles.band]
    steady = top * np.exp(air.shape.at(profiles.v, profiles.u))[profiles.band].astype(np.float32)
    cells *= drift.astype(np.float32)[:, None, None]
    coarse = CoarseScan(survey, geometry)
    as_file, as_air = (coarse.solve(each)[0] for each in (steady, cells))
    joint, image = coarse.solve(cells, free=True)
    if joint < min(as_file, as_air):  # slow changes of the level settle slowly
        joint, image = coarse.solve(cells, free=True, start=image)
    if joint < min(DECISIVE * as_file, np.sqrt(DECISIVE) * as_air):
        # The image's levels are rough, so the air's stand where the two agree.
        covers, errors = coarse.levels(cells, image)
        trend = running_median(np.nan_to_num(covers, nan=1), 2 * coarse.deep + 1, "reflect")
        base = np.quantile(trend, 0.25)
        is_air = (np.abs(trend / base - 1) < LARGE_MISMATCH) & np.isfinite(ratios)
        ratios = np.where(is_air, ratios, drift * covers / base)
        variances = np.where(is_air, variances, errors)
        drift = denoised(ratios, variances, survey.views)
        drift /= np.quantile(drift, 0.9)
        return find_air(profiles, _by_group(profiles, drift)) or air, drift
    if as_air < as_file:
        return air, drift / top
    return find_air(profiles, _by_group(profiles, None)), None


def _sag(profiles: Profiles, air: Air) -> tuple[float, float]:
    """How far the air's parabola sinks in the middle, and the standard error of that."""
    steady = profiles.logs - air.levels[:, None, None] - tilt(profiles, air.beam_motion)
    values, weights = profiles.pooled(steady, air.seen, air.rough)
    u = profiles.u
    design = np.stack([1 + 0 * u, u, u**2 - 1], axis=1)
    covariance = np.linalg.inv(design.T @ (design * weights.sum(axis=0)[:, None]) + np.eye(3))
    return (covariance @ design.T @ (weights * values).sum(axis=0))[2], covariance[2, 2] ** 0.5


def _is_matter(profiles: Profiles, air: Air) -> bool:
    """Whether dim air is likelier a sample that is wider than the field, under a true flat.

    A cylinder of n fields thickens inwards by 1 / (2 n² - 2) of its line integral at the edges.
    """
    depth = -float(np.nanmax(air.levels) + air.shape.at(profiles.v, np.array([-1, 1])).mean())
    sag, error = _sag(profiles, air)
    if depth < MUCH * profiles.depth:
        return False
    # Pores and grains pass the edges of a sample, while air is steady to within its noise.
    steady = (
        profiles.logs - np.nan_to_num(air.levels)[:, None, None] - tilt(profiles, air.beam_motion)
    )
    steps = np.diff(steady, axis=0) ** 2 / (2 * profiles.noise[1:] + profiles.tolerance**2)
    edge = round(MUCH * len(profiles.u))
    unrest = min(typical(steps[..., side]) for side in np.s_[:edge, -edge:])
    is_empty = profiles.depth < MUCH * depth
    return is_empty or unrest > 2 or sag > max(depth / (2 * WIDEST**2 - 2), SURE * error)


def _shape(
    survey: Survey,
    geometry: Geometry,
    profiles: Profiles,
    air: Air,
    motion: np.ndarray,
    least: float,
) -> Surface | None:
    """The beam's smooth shape, or None if it is as even as its flat or if soft matter could be what
    dims its middle."""
    v, u = profiles.v, profiles.u
    pooled = profiles.pooled(profiles.logs - motion, air.seen, air.rough)
    shape, aired = fit_surface(*pooled, v, u), pooled[1] > 0
    above = shape.at(v, u) - chord(shape, v, u)
    seen = np.ptp(shape.at(v, u)[aired])
    if shape.gain < SURE**2 or seen < least + profiles.tolerance:
        return None
    if not (aired[:, u < 0].any() and aired[:, u > 0].any()) or np.ptp(above) > HIDDEN * seen:
        return None
    # A beam dips as a parabola, up to its very sides. An object's soft fringe dies away there.
    dip, parabola = -above.min(), _sag(profiles, air)[0] * (u**2 - 1)
    is_beam = air.seen.mean() > 2 * MUCH and np.abs(above - parabola)[aired].max() < MUCH * seen
    if dip > above.max() + least and not is_beam:
        return None
    modes = legendre.legvander(u, DEGREES[1]).T
    own = (UNEVEN * profiles.depth / np.maximum(np.arange(len(modes)) / 2, 1) ** 2) ** 2
    integrals = _integrals(survey, motion[profiles.group][:, profiles.band])
    return fit_surface(
        *pooled, v, u, evenness(survey, geometry, fill_gaps(integrals).mean(axis=1), modes, own)
    )


def _integrals(survey: Survey, beam: np.ndarray | float) -> np.ndarray:
    return beam - np.log(survey.photons.clip(1) / np.where(survey.blank, survey.blank, np.nan))


def _saturated(
    survey: Survey, geometry: Geometry, profiles: Profiles, ceiling: float
) -> tuple[Beam, Finding]:
    """Air that saturates shows only that the beam is above the `ceiling`. The image says more."""
    level = np.log(ceiling * survey.cells.pixels / np.median(survey.blank[survey.blank > 0]))
    if level < 0:
        return Beam(ceiling=ceiling), Finding()
    integrals = _integrals(survey, level)
    shaded = np.isfinite(integrals).mean(axis=1)[None]
    own = np.array([UNEVEN * profiles.depth]) ** 2
    if even := evenness(survey, geometry, np.nan_to_num(integrals).mean(axis=1), shaded, own):
        level += max(float(even.rhs[0] / (even.normal[0, 0] + 1)), 0)
    pattern = np.full(geometry.shape[1:], np.exp(level), np.float32)
    return Beam(None, pattern, ceiling=ceiling), level_finding(float(level))
