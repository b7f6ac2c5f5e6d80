"""The fits in their order, from calibrated readings to corrected ones and their geometry."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..alignment.screening import screen_geometry
from ..calibration.alignment import Alignment, align, check_overlap, diagnose, roll_finding
from ..calibration.cell_sums import Survey, take_survey
from ..calibration.center import CONFIRMED
from ..calibration.lost_frames import check_lost_frames
from ..calibration.outliers import Rule
from ..calibration.photons import Readings
from ..compat.finder import keep_moved_names
from ..distributed import Communicator
from ..finding import Diagnosis, Finding, counted
from ..geometry import Geometry
from .beam import Beam, fit_beam
from .bright import check_bright
from .choices import Choices
from .hardening import check_hardening, check_scatter
from .metal import shows_metal
from .model import Corrections
from .response import fit_response
from .spikes import with_small_outliers

keep_moved_names(__name__)
MANY_OUTLIERS = 0.01  # of the readings; with more, some hide behind others

# Finds the centre in corrected readings.
CenterSearch = Callable[[Readings], tuple[float, Finding]]


def correct(
    readings: Readings,
    geometry: Geometry,
    choices: Choices,
    comm: Communicator,
    *,
    find_center: CenterSearch | None = None,
    without: Callable[[np.ndarray], Readings] | None = None,
) -> tuple[Corrections, Geometry, Finding]:
    """Every rank takes part, and each gets the same result.

    Without `find_center`, the centre of `geometry` is kept. `without(lost)` calibrates the
    readings again, for a calibration that lost frames may have misled.
    """

    rule = Rule() if choices.as_0_3 else Rule.of(math.prod(geometry.shape))

    def surveyed(lost: np.ndarray) -> Survey:
        return take_survey(
            readings,
            geometry,
            lost,
            comm,
            outliers=choices.outliers,
            rule=rule,
        )

    lost, found = np.zeros(geometry.views, bool), Finding()
    survey = surveyed(lost)
    if choices.lost_frames:
        lost, found = comm.broadcast(check_lost_frames(survey, geometry.views))
    if lost.any():
        del survey
        readings = without(lost) if without else readings
        survey = surveyed(lost)
    corrections = Corrections(readings, lost, survey.outliers)

    # Rings are told from matter by the axis, which is then found again without them.
    placed, alignment, where = comm.broadcast(
        _place(corrections, survey, geometry, choices, find_center)
    )
    best = placed.replaced(center_column=alignment.center, roll=alignment.roll)
    if choices.rings or choices.scales or choices.offsets:
        corrections, rings = fit_response(corrections, best, choices, comm)
        found += rings
    beam, beams = comm.broadcast(_beam(survey.corrected(corrections), best, choices))
    corrections = _with_beam(corrections, beam, survey.views, geometry)
    corrections = replace(corrections, ceiling=beam.ceiling)
    ringed = found.counts.get("ring_corrected_pixels", 0) >= geometry.rows
    survey = survey.corrected(corrections)
    brightest, bright = comm.broadcast(check_bright(survey, best, choices.flats))
    corrections = replace(corrections, brightest=brightest)
    if ringed or any(part is not None for part in beam):
        placed, alignment, where = comm.broadcast(
            _place(corrections, survey, geometry, choices, find_center)
        )
    # The flats' errors are out of the survey by now, and cannot pass for cupping.
    best = placed.replaced(center_column=alignment.center)
    survey = survey.without_fringes(choices.areas)
    if choices.metal:
        corrections = replace(corrections, metal=comm.broadcast(shows_metal(survey, placed)))
    if choices.motion and not alignment.is_reversed:
        corrections = replace(corrections, signs=comm.broadcast(screen_geometry(survey, best)))
    if choices.scatter and not alignment.is_reversed:
        scatter, scattering = comm.broadcast(
            check_scatter(survey, best, choices.spectrum, bool(choices.hardening))
        )
        corrections, where = replace(corrections, scatter=scatter), where + scattering
    if choices.hardening is not False and corrections.scatter is None:
        spectrum, hardening = comm.broadcast(
            check_hardening(survey, best, fit=bool(choices.hardening))
        )
        if not alignment.is_reversed:
            corrections, where = replace(corrections, spectrum=spectrum), where + hardening
    if choices.outliers and not choices.as_0_3:
        corrections = with_small_outliers(corrections, placed, rule.least, comm)
    if choices.outliers:
        found = _outlier_finding(corrections.outliers.shape[1], geometry) + found
    return corrections, placed, found + beams + bright + where


def _beam(survey: Survey, geometry: Geometry, choices: Choices) -> tuple[Beam, Finding]:
    """The bright fringe around an object may pass for the beam's shape, until it is retrieved."""
    beam, found = fit_beam(survey, geometry, choices)
    if choices.areas is None or beam.shape is None:
        return beam, found
    return fit_beam(survey.without_fringes(choices.areas), geometry, choices)


def _with_beam(
    corrections: Corrections, beam: Beam, views: np.ndarray, geometry: Geometry
) -> Corrections:
    """The beam was fitted at some `views`. The others are lost, and their I0 does not matter."""
    if beam.shape is not None or beam.beam_motion is not None:
        pattern = np.ones(geometry.shape[1:], np.float32)
        for factor in (beam.shape, corrections.pattern):
            pattern *= 1 if factor is None else factor
        corrections = replace(corrections, pattern=pattern)
    if beam.drift is not None:
        factors = np.ones(geometry.views, np.float32)
        factors[views] = beam.drift
        corrections = replace(corrections, beam=factors)
    if beam.beam_motion is not None:
        beam_motion = np.zeros((geometry.views, beam.beam_motion.shape[1]), np.float32)
        beam_motion[views] = beam.beam_motion
        corrections = replace(corrections, beam_motion=beam_motion)
    return corrections


def _place(
    corrections: Corrections,
    survey: Survey,
    geometry: Geometry,
    choices: Choices,
    find_center: CenterSearch | None,
) -> tuple[Geometry, Alignment, Finding]:
    """The geometry to use, and what opposite rays say of it."""
    found = Finding()
    if find_center and (geometry.is_level or geometry.is_circular):
        center, found = find_center(corrections)
        geometry = geometry.replaced(center_column=center)
    if not geometry.is_level:  # no line is met twice
        return geometry, Alignment(geometry.center_column, geometry.roll), found
    alignment = align(survey, geometry, find_roll=choices.roll, doubt_sense=choices.doubt_sense)
    if alignment.roll != geometry.roll:
        geometry = geometry.replaced(roll=alignment.roll)
        found += roll_finding(geometry)
    doubts = diagnose(alignment, geometry, choices.wide, choices.first_column)
    # The search has one guess, and opposite rays correct it where they are sure.
    guessed = found.origins.get("center_column") != CONFIRMED or geometry.roll or doubts.diagnoses
    if find_center and not alignment.is_reversed and alignment.center != center and guessed:
        kept = [each for each in found.diagnoses if each.cause != "centre of rotation"]
        found = Finding(
            found.origins | {"center_column": "found from the readings"}, diagnoses=kept
        )
        geometry = geometry.replaced(center_column=alignment.center)
        return (
            geometry,
            alignment,
            found + check_overlap(survey, geometry, choices.wide, choices.first_column),
        )
    return geometry, alignment, found + doubts


def _outlier_finding(count: int, geometry: Geometry) -> Finding:
    diagnosis = Diagnosis(
        "outliers",
        count,
        "readings",
        f"zingers or dropouts hit {counted(count, 'reading')}",
        done="they get no weight",
        remedy="--no-outliers keeps them",
        severity="doubtful" if count > MANY_OUTLIERS * np.prod(geometry.shape) else "note",
    )
    return Finding(counts={"outlier_readings": count}, diagnoses=[diagnosis] if count else [])
