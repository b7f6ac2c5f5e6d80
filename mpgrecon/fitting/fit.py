"""Calibrating a scan and fitting its corrections, in their order."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..alignment.mounting import TERMS
from ..alignment.screening import Signs
from ..calibration.bowtie import check_bowtie
from ..calibration.center import check_center
from ..calibration.center_row import check_center_row, with_center_row
from ..calibration.excess import check_excess
from ..calibration.flat_field import has_flat_per_view
from ..calibration.photons import PhotonReader, Readings
from ..calibration.pipeline import Calibration, FrameOptions, calibrate
from ..corrections import Choices, Corrections, correct
from ..corrections.background import without_background
from ..distributed import Communicator
from ..finding import (
    BEGUN_BY_RELEASE,
    NEGATIVE_CONTRAST,
    PHASE_CONTRAST,
    SCATTER,
    SENSE,
    Diagnosis,
    Finding,
)
from ..geometry import Geometry
from ..model import Model
from ..raw import Header, RawScan, Selection
from .fitted import background_of
from .phase import check_retrieval
from .placing import Finders, Placing, reversal_finding

PLACEMENTS = SENSE, "detector roll", "mounting", "motion"


@dataclass(frozen=True)
class FitOptions:
    """The options of `read_scan` that say what to fit. None leaves a choice to the scan."""

    flat_per_view: bool | None = None
    outliers: bool | None = None
    lost_frames: bool | None = None
    drift: bool | None = None
    rings: bool | None = None
    rescale_flat: bool | None = None
    center: float | str | None = None
    hardening: float | str | None = None
    pixel_offsets: bool | None = None
    pixel_scales: bool | None = None
    censored: bool | None = None
    dark_edges: bool | None = None
    fit_noise: bool | None = None
    bowtie: str | None = None
    bone: bool | None = None
    metal: bool | None = None
    background: float | str | Path | None = None
    paganin: float | None = None
    align: bool | None = None
    tilt: float | str | None = None

    @classmethod
    def of(cls, options: object) -> "FitOptions":
        """The options from anything that has these attributes, such as `ReadOptions`."""
        return cls(**{name: getattr(options, name) for name in vars(cls())})


def fit_model(
    raw: RawScan,
    selection: Selection,
    geometry: Geometry,
    options: FitOptions,
    comm: Communicator,
    *,
    name: str,
    begun: dict[str, Any] | None = None,
    as_0_3: bool = False,
    finders: Finders | None = None,
) -> Model:
    """The model of the selected part of a scan. Every rank takes part, and gets the same.

    `geometry` is the nominal one of that part, and `name` is the scan's, for messages. `begun` is
    the fingerprint of a run that 0.2.0 began, which is then calibrated as it was. `as_0_3` does
    that for a run of 0.3.0, which took some of the noise for zingers. Without `finders`, the
    views stay where they are.
    """
    fit = partial(_fit, raw, selection, options, comm=comm, name=name, begun=begun, as_0_3=as_0_3)
    if not finders or begun or as_0_3:
        return fit(geometry)[0]
    placing = Placing(raw, selection, comm, finders, fit, options.align, options.tilt == "auto")
    return placing.model(geometry)


def _fit(
    raw: RawScan,
    selection: Selection,
    options: FitOptions,
    geometry: Geometry,
    *,
    comm: Communicator,
    name: str,
    begun: dict[str, Any] | None,
    as_0_3: bool,
    looks: bool = False,
    before: Finding | None = None,
) -> tuple[Model, Signs]:
    """The model under one geometry, and the signs that this is wrong if it `looks` for them.

    If a fit `before` has placed the detector, that geometry is kept.
    """
    header, per_view = raw.header, has_flat_per_view(raw, options.flat_per_view, name)
    outliers, lost_frames = options.outliers is not False, options.lost_frames is not False
    if begun or as_0_3:  # such a run keeps its λ, and is recognised by its readings
        options = replace(options, pixel_offsets=False, censored=False, dark_edges=False)
        options = replace(options, fit_noise=False, bone=False, metal=False)
    offsets = options.rings is not False if options.pixel_offsets is None else options.pixel_offsets
    frames = FrameOptions(
        outliers,
        lost_frames,
        bool(begun),
        options.rescale_flat,
        options.rings,
        as_0_3,
        options.pixel_offsets is not False,
        options.censored is not False,
        options.dark_edges is not False,
    )
    calibration: Calibration
    scatter, fringes, phase = None, None, Finding()
    if options.paganin:
        fringes, phase = check_retrieval(header, geometry, options.paganin)

    def calibrated(lost: np.ndarray | None) -> Readings:
        nonlocal calibration
        part = selection.views, selection.rows, geometry, comm
        calibration = calibrate(
            raw, *part, name=name, flat_per_view=per_view, options=frames, lost=lost
        )
        photons = PhotonReader(raw.readings, selection, calibration, header.background)
        return without_background(photons, background_of(photons, scatter, geometry), geometry)

    def find_center(readings: Readings) -> tuple[float, Finding]:
        required, expected = options.center == "auto", header.describes_geometry
        return check_center(readings, geometry, comm, required=required, expects_middle=expected)

    source, bins = calibrated(None), range(0, geometry.columns * selection.wide, selection.wide)
    stated = header.spectrum and header.spectrum.window(bins)
    if begun:
        if header.center_column is None:
            center = np.clip(begun["center_column"], 0, geometry.columns - 1)
            geometry = geometry.replaced(center_column=center)
        readings, found = Corrections(source, np.zeros(geometry.views, bool)), _begun_finding()
    else:
        choices = replace(
            _choices(raw, selection, options, calibration), as_0_3=as_0_3, offsets=offsets
        )
        is_fringed = any(each.cause == PHASE_CONTRAST for each in calibration.diagnoses)
        choices = replace(choices, fringes=(is_fringed or bool(options.paganin)) and not as_0_3)
        choices = replace(choices, areas=fringes, motion=looks)
        if options.background == "auto":
            beam = check_bowtie(source, geometry, stated, options.bowtie)[0]
            choices = replace(choices, scatter=True, spectrum=beam)
        search = find_center if header.center_column is None and not before else None
        choices = replace(choices, doubt_sense=choices.doubt_sense and not before)
        fit = partial(correct, comm=comm, find_center=search, without=calibrated)
        readings, placed, found = fit(source, geometry, choices)
        kept = Finding()
        if choices.doubt_sense and any(each.cause == SENSE for each in found.diagnoses):
            geometry, kept = geometry.replaced(angles=-geometry.angles), reversal_finding(header)
            choices = replace(choices, doubt_sense=False)
            readings, placed, found = fit(readings.source, geometry, choices)
        if (scatter := readings.scatter) is not None:  # the other terms took it for direct photons
            seen = [each for each in found.diagnoses if each.cause == SCATTER]
            kept += Finding({"background": found.origins["background"]}, diagnoses=seen)
            readings, placed, found = fit(
                calibrated(None), geometry, replace(choices, scatter=False)
            )
        geometry, found = placed, found + kept
        if before:
            found = _placement(before, header) + found
        elif header.row_offset:
            row, side = check_center_row(readings, geometry, header.row_offset / selection.tall)
            geometry, found = with_center_row(geometry, row), found + side
    spectrum = stated or readings.spectrum
    # A scanner that corrects its readings has also made them those of one energy.
    if options.bowtie or not (begun or header.is_corrected or options.hardening == 0):
        spectrum, bowtie = check_bowtie(readings, geometry, spectrum, options.bowtie)
        found += bowtie
    own, excess = calibration, None
    if options.fit_noise is not False:
        excess, noise = comm.broadcast(check_excess(readings, geometry))
        found += noise
    found = header.found + Finding(own.origins, own.counts, own.warnings, own.diagnoses) + found
    if options.paganin:  # the fringes were also the readings that are brighter than I0
        left = [d for d in found.diagnoses if d.cause not in (PHASE_CONTRAST, NEGATIVE_CONTRAST)]
        found = replace(found, diagnoses=left) + phase
    # A parallel beam may be cut into slabs, which would each fit their own bone.
    has_tube = bool(spectrum and (spectrum.mu_water or options.hardening == "auto"))
    model = Model(
        geometry=geometry,
        dark=own.dark,
        blank=own.blank,
        bad=own.bad,
        gain=own.gain,
        sigma=own.sigma,
        saturation=own.saturation,
        flat_per_view=per_view,
        flat_frames=own.flat_frames,
        doses=own.doses,
        lost=readings.lost,
        outliers=readings.outliers,
        pattern=readings.pattern,
        drift=readings.beam,
        beam_motion=readings.beam_motion,
        passing=readings.passing,
        scale=readings.scale,
        offset=readings.offset,
        floor=own.floor,
        ceiling=readings.ceiling,
        scatter=scatter,
        fringes=fringes,
        spectrum=spectrum,
        found=found,
        first_release=bool(begun),
        third_release=as_0_3 and not begun,
        excess=excess,
        brightest=readings.brightest,
        bone=has_tube and geometry.is_cone if options.bone is None else options.bone,
        metal=readings.metal or bool(options.metal),
    )
    return model, readings.signs


def _choices(
    raw: RawScan, selection: Selection, options: FitOptions, calibration: Calibration
) -> Choices:
    header, rings = raw.header, options.rings is not False
    pixels, ceiling = selection.tall * selection.wide, None
    if calibration.counts.get("saturated_readings") and options.censored is not False:
        top = (calibration.saturation or np.inf) - float(np.median(calibration.dark))
        ceiling = pixels * top / calibration.gain
    # A scanner has already matched its I0 to the air, in which it also has a couch.
    rescale = options.rescale_flat
    rescale = False if rescale is None and header.is_corrected else rescale
    known = header.spectrum is not None or options.hardening is not None
    return Choices(
        outliers=options.outliers is not False,
        lost_frames=options.lost_frames is not False,
        drift=rescale is not False if options.drift is None else options.drift,
        rescale_flat=rescale,
        rings=rings,
        scales=rings if options.pixel_scales is None else options.pixel_scales,
        dark_variance=pixels * calibration.dark_variance,
        ceiling=ceiling,
        is_flat_steady=calibration.flats is None,
        roll=header.roll is None or "roll" in header.doubted,
        flats=calibration.flat_frames,
        stated=header.I0 is not None,
        wide=selection.wide,
        hardening=options.hardening == "auto" or (False if known else None),
        doubt_sense="angles" in header.doubted,
        metal=options.metal is None,
        first_column=selection.columns.start,
    )


def _placement(found: Finding, header: Header) -> Finding:
    """What a fit has found of the geometry."""
    names = *TERMS, "angles", "detector_shifts", "source_offsets"
    stated = header.found.origins  # which come first in each origin, and will again
    origins = {
        name: origin
        for name in names
        if (origin := found.origins.get(name, "").removeprefix(stated.get(name, "")).lstrip(", "))
    }
    kept = [each for each in found.diagnoses if each.cause in PLACEMENTS and each.done]
    return Finding(origins, diagnoses=kept)


def _begun_finding() -> Finding:
    message = "this run goes on with the calibration that version 0.2.0 gave it"
    remedy = "start it afresh to have today's corrections"
    return Finding(diagnoses=[Diagnosis(BEGUN_BY_RELEASE, 1, "run", message, "", remedy)])
