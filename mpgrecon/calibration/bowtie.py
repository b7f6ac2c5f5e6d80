"""A bowtie filter, seen in the flat."""

from dataclasses import replace

import numpy as np

from ..analytic.line_integrals import fill_gaps
from ..finding import Diagnosis, Finding
from ..geometry import Geometry
from ..spectrum import Spectrum
from .photons import Readings

CAUSE = "bowtie"
VIEWS, ROWS = 8, 4  # that are read
SMOOTHED = 1 / 30  # of the columns; pixels and modules differ in their gain, and not in their beam
EVIDENT = 2.0  # times dimmer at the edge, which neither a heel nor a scintillator's optics make


def dimming_of(readings: Readings, geometry: Geometry) -> np.ndarray:
    """ln(I0 of the central ray / I0) in each column, less what the distance explains."""
    views = np.unique(np.linspace(0, geometry.views - 1, VIEWS).astype(int))
    counts, blank = readings.read(views, middle_rows(geometry))
    return dimming_in(np.where(np.isnan(counts).all(axis=0), np.nan, blank), geometry)


def middle_rows(geometry: Geometry) -> range:
    """The few rows nearest to the source's plane."""
    first = np.clip(round(geometry.center_row - (ROWS - 1) / 2), 0, max(geometry.rows - ROWS, 0))
    return range(geometry.rows)[first : first + ROWS]


def dimming_in(blank: np.ndarray, geometry: Geometry) -> np.ndarray:
    """The bowtie's log dimming in each column, from some I0 (views, rows, columns), which is NaN at
    bad pixels."""
    from scipy.ndimage import median_filter

    if geometry.detector == "flat":
        blank = blank / np.cos(geometry.fan_angles()) ** 3
    logs = fill_gaps(-np.log(blank)).mean(axis=(0, 1))
    # A median leaves a slope as it is, so the filter's shoulders stay where they are.
    logs = median_filter(logs, 2 * round(SMOOTHED * len(logs) / 2) + 1, mode="nearest")
    return logs - np.interp(geometry.center_column, np.arange(len(logs)), logs)


def times_dimmer(dimming: np.ndarray, geometry: Geometry) -> float:
    """How many times dimmer the beam is at the edges than in the middle.

    An offset detector sees only one side of a filter.
    """
    edges = np.exp(dimming[[0, -1]])
    return float(edges.max() if geometry.is_half_beam else edges.min())


def check_bowtie(
    readings: Readings, geometry: Geometry, spectrum: Spectrum | None, material: str | None
) -> tuple[Spectrum | None, Finding]:
    """The spectrum behind a bowtie of that material. With none, a doubt if the flat shows one."""
    if not material and (not geometry.is_cone or (spectrum and spectrum.column_weights)):
        return spectrum, Finding()
    dimming = dimming_of(readings, geometry)
    times = times_dimmer(dimming, geometry)
    message = f"the flat is {times:.3g} times dimmer at the edge than in the middle"
    seen = Diagnosis(CAUSE, times, "times", message)
    if material and spectrum:
        done = f"each column's spectrum has passed as much {material}"
        return spectrum.behind(material, dimming.clip(0)), Finding(
            diagnoses=[replace(seen, done=done)]
        )
    if times < EVIDENT:
        return spectrum, Finding()
    message += ", as behind a bowtie filter, which shades the image by tens of HU"
    remedy = (
        "give the central ray's spectrum with --bowtie MATERIAL, or a --water-scan; "
        "give --hardening auto, which only levels the image; "
        "if the beam has one energy, give --hardening 0"
    )
    doubt = replace(seen, message=message, remedy=remedy, severity="doubtful")
    return spectrum, Finding(diagnoses=[doubt])
