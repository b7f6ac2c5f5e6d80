"""Beam hardening and scatter, fitted so that the readings give true line integrals.

Both make thick rays read too bright. With the line integral u, the readings' means are

    ȳ = I0 exp(-f(u)) + r,    f(u) = ln(1 + 2 X u / (1 + 2 X κ d)) / (2 X),

where a bowtie filter dims a column by exp(-d), and hardens it as κ d of the object would. X, κ and
the θ of scatter.py are found by Gauss-Newton steps on the equations of true_integrals.py.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..calibration.bowtie import EVIDENT, dimming_in, times_dimmer
from ..calibration.cell_sums import Survey
from ..errors import MOST_HARDENING
from ..finding import SCATTER, Diagnosis, Finding
from ..geometry import Geometry
from ..spectrum import Spectrum
from .planes import Plane, planes_of
from .scatter import WIDTHS, on_lattice, scatter_shapes, usable_pixels
from .true_integrals import equations_of, regress

CAUSE = "beam hardening"
SIGNIFICANT, MOST_STEPS = 3.0, 12  # errors; Gauss-Newton steps
LEAST_CUPPING, DOUBTFUL_CUPPING = 0.005, 0.03
# Over X p. Hardening lowers a disc by 4 X p √(1 - r²) / π; this is its middle against r = 0.9.
CUPPING = 0.72
TELLING = 0.02  # the error of X p that shows anything
LEAST_DEPTH = 0.3  # a line integral; the flats' errors outweigh the hardening of a thinner object
STARVED = 0.04  # the cupping that smoothing can feign, per unit of noise in the darkest rays
FILTERS = 1.0, 4.0  # the range of κ, from plastics to beyond aluminium
USUAL = 0.01  # a clinical tube's X
STRIDE = 0.5  # of the direct photons, which one step may take for scatter


class Estimate(NamedTuple):
    """X, κ, and r for a pixel of each of the survey's cells.

    `rise` is the share by which they lengthen the thickest rays, which are `depth` long. `error`
    is that of the rise, and `share` is r's in those rays' readings.
    """

    hardening: float = 0.0
    filter: float = 0.0
    scatter: np.ndarray | float = 0.0
    rise: float = 0.0
    error: float = np.inf
    depth: float = 0.0
    share: float = 0.0

    @property
    def is_evident(self) -> bool:
        """Whether it stands clear of its error, and matters."""
        return self.rise > max(SIGNIFICANT * self.error, LEAST_CUPPING / CUPPING)


def check_hardening(
    survey: Survey, geometry: Geometry, *, fit: bool
) -> tuple[Spectrum | None, Finding]:
    """With `fit`, the spectrum that the readings show, if any. Without it, only the finding."""
    found = estimate(survey, geometry, steps=MOST_STEPS if fit else 1)
    if not found.is_evident:
        origins = {"hardening": "none is seen in the readings"}
        doubt = (
            "this object cannot show whether the beam hardens, so none is modelled; give "
            "--spectrum, or the --hardening X that a scan of a plain cylinder gives"
        )
        return None, Finding(
            origins, warnings=[doubt] * (found.error > TELLING)
        ) if fit else Finding()
    hardening = round(found.hardening, 4)  # so that the ranks' order of sums cannot change it
    cupping = CUPPING * hardening * found.depth
    message = (
        f"the beam hardens or scatters, with X = {hardening:.3g} ± "
        f"{hardening * found.error / found.rise:.1g}"
    )
    # A bowtie works against the cupping, and has a finding of its own.
    message += "" if found.filter else f", which is about {cupping:.0%} of cupping"
    seen = Diagnosis(CAUSE, 100 * cupping, "%", message)
    if not fit:
        remedy = "give --hardening auto; give the tube's --spectrum if you know it"
        severity = "doubtful" if cupping > DOUBTFUL_CUPPING and not found.filter else "note"
        return None, Finding(diagnoses=[replace(seen, remedy=remedy, severity=severity)])
    spectrum, done = Spectrum.of_hardening(hardening), "the model has that hardening"
    if found.filter:
        cells = survey.cells.columns
        middles = np.array(cells) + (cells.step - 1) / 2
        dimming = np.interp(range(geometry.columns), middles, _dimming(survey, geometry))
        spectrum = spectrum.hardened_by(round(found.filter, 2) * dimming)
        done += ", and more behind the bowtie filter"
    origins = {"hardening": "found from the readings"}
    return spectrum, Finding(origins, diagnoses=[replace(seen, done=done)])


def check_scatter(
    survey: Survey, geometry: Geometry, spectrum: Spectrum | None, hardens: bool
) -> tuple[np.ndarray | None, Finding]:
    """A model's `scatter`, if the readings show any.

    The beam has that `spectrum`. If it `hardens` by an amount that is yet unknown, that is fitted
    beside the scatter.
    """
    found = estimate(survey, geometry, hardens=hardens, scatters=True, spectrum=spectrum)
    if not (found.is_evident and found.share > LEAST_CUPPING):
        doubt = (
            "this object cannot show whether there is scatter, so none is modelled; measure it "
            "behind a beam stop, and give that --background"
        )
        origins = {"background": "none is seen in the readings"}
        return None, Finding(origins, warnings=[doubt] * (found.error > TELLING))
    message = f"scatter or an offset makes up {found.share:.0%} of the darkest readings"
    diagnosis = Diagnosis(SCATTER, 100 * found.share, "%", message, "the model has it")
    finding = Finding({"background": "found from the readings"}, diagnoses=[diagnosis])
    return on_lattice(np.asarray(found.scatter), survey, geometry), finding


def estimate(
    survey: Survey,
    geometry: Geometry,
    *,
    hardens: bool = True,
    scatters: bool = False,
    spectrum: Spectrum | None = None,
    steps: int = MOST_STEPS,
) -> Estimate:
    """The fitted sizes of the terms that are asked for.

    More steps are taken only while they are evident.
    """
    terms = _Terms(survey, geometry, hardens, scatters, spectrum)
    sizes, found = np.zeros(terms.count), Estimate()
    for step in range(steps):
        if not (planes := terms.planes(sizes)):
            break
        layers = [terms.linearised(plane, sizes) for plane in planes]
        if not step:  # what the sizes mean for the thickest rays, as those were read
            lengths, shares = (_darkest(planes[0], a) for a in (layers[0], planes[0].shares))
            rises, depth = lengths[1:] / lengths[0], _depth(planes[0])
        equations = list(map(equations_of, layers, (plane.geometry for plane in planes)))
        best, normal = regress(equations, sizes, terms.prior, terms.costs)
        change = best - sizes
        sizes = sizes + change / max(1, terms.taken(planes, change) / STRIDE)
        # With no size to go by, the error is that of the term which is best determined.
        way = best if best.any() else np.eye(len(best))[np.argmax(np.diag(normal) / rises**2)]
        noise = max(float(np.quantile(plane.deviations, 0.95)) for plane in planes)
        error = np.hypot(rises @ way / np.sqrt(way @ normal @ way + 1e-30), STARVED * noise)
        share = float(shares @ terms.split(sizes)[1])
        found = Estimate(*terms.beam(sizes), float(rises @ best), float(error), depth, share)
        if not found.is_evident or change @ normal @ change < 1 / SIGNIFICANT**2:
            break
    return found


class _Terms:
    """What some sizes do to a survey. Those of hardening come first, and then scatter's θ.

    Behind a bowtie, X is the sum of two sizes, one for each end of `FILTERS`.
    """

    def __init__(
        self,
        survey: Survey,
        geometry: Geometry,
        hardens: bool,
        scatters: bool,
        spectrum: Spectrum | None,
    ) -> None:
        self.survey, self.geometry, self.scatters = survey, geometry, scatters
        self.spectrum = spectrum and spectrum.window(survey.cells.columns)
        self.dimming = _dimming(survey, geometry)
        self.filters = np.array(() if not hardens else FILTERS if self.dimming.any() else (0.0,))
        self.count = len(self.filters) + scatters * (1 + len(WIDTHS))
        self.shapes = np.zeros((0, *survey.photons.shape), np.float32)
        # A round object cannot part the two sizes, so they are expected to be alike.
        apart = np.zeros(self.count)
        apart[: len(self.filters)] = np.sign(self.filters - np.mean(FILTERS)) * (self.filters > 0)
        self.prior = np.outer(apart, apart) / USUAL**2
        # A shape that is not needed would add its noise, which only one sign may take.
        self.costs = 1.0 * (np.arange(self.count) >= len(self.filters))

    def split(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sizes of the terms of hardening, and those of scatter."""
        return sizes[: len(self.filters)], sizes[len(self.filters) :].astype(np.float32)

    def beam(self, sizes: np.ndarray) -> tuple[float, float, np.ndarray]:
        """X, κ and r."""
        own, strengths = self.split(sizes)
        hardening, scatter = float(own.sum()), np.tensordot(strengths, self.shapes, 1)
        filter_ = float(own @ self.filters) / (hardening or 1)
        return min(hardening, MOST_HARDENING), filter_, scatter

    def planes(self, sizes: np.ndarray) -> list[Plane]:
        """The planes of the direct photons, with the shapes of the scatter that those would
        give."""
        survey, further = self.survey, self.shapes
        if self.scatters:
            known = self.beam(sizes)[2] if len(self.shapes) else 0.0
            self.shapes, pixels = (
                scatter_shapes(survey, self.geometry, known),
                usable_pixels(survey),
            )
            survey = replace(survey, photons=survey.photons - pixels * self.beam(sizes)[2])
            further = pixels * self.shapes
        planes = planes_of(survey, self.geometry, further)
        return [plane for plane in planes if _depth(plane) > LEAST_DEPTH]

    def linearised(self, plane: Plane, sizes: np.ndarray) -> np.ndarray:
        """u, and its derivative by each size; shape (1 + count, views, columns)."""
        p = plane.integrals.astype(float)
        if self.spectrum:
            return np.array([self.spectrum.linearised(p), *plane.shares / self.spectrum.slope(p)])
        own = self.split(sizes)[0]
        hardening = min(own.sum(), MOST_HARDENING) + 1e-7
        slope, u = np.exp(2 * hardening * p), np.expm1(2 * hardening * p) / (2 * hardening)
        factor = 1 + 2 * (own @ self.filters) * self.dimming
        harder = factor * (p * slope - u) / hardening
        by_filter = [harder + 2 * each * self.dimming * u for each in self.filters]
        return np.array([factor * u, *by_filter, *factor * slope * plane.shares])

    def taken(self, planes: list[Plane], change: np.ndarray) -> float:
        """The share of the darkest rays' direct photons that a change would take for scatter."""
        more = (np.tensordot(self.split(change)[1], plane.shares, 1) for plane in planes)
        return float(max(np.quantile(each, 0.995) for each in more))


def _dimming(survey: Survey, geometry: Geometry) -> np.ndarray:
    """The d of each column of cells, which is zero unless the flat shows a bowtie."""
    columns = survey.cells.columns
    if not (geometry.is_cone and columns.start < geometry.center_column < columns[-1]):
        return np.zeros(len(columns))
    blank = survey.blank[:: len(survey.views) // 8 + 1]
    coarse = geometry.level().window(range(1), columns)
    dimming = dimming_in(np.where(blank > 0, blank, np.nan), coarse)
    return dimming.clip(0) * (times_dimmer(dimming, coarse) >= EVIDENT)


def _depth(plane: Plane) -> float:
    return float(np.median(plane.integrals.max(axis=1)))


def _darkest(plane: Plane, layers: np.ndarray) -> np.ndarray:
    """The mean of each layer over the views, at their thickest ray."""
    return layers[:, np.arange(plane.geometry.views), plane.integrals.argmax(axis=1)].mean(axis=1)
