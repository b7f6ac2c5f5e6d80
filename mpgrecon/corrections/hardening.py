"""Beam hardening, seen in the readings: the X of f(u) = ln(1 + 2 X u) / (2 X).

Two witnesses speak, and each is weighed by its error. The n-th moment of true line integrals has no
harmonic of the direction above n (Helgason and Ludwig), which tells X for an object that is not
round. And even regions of the image are level, which tells it for one that is of one material.
Both need the whole object in view.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import HermiteE

from ..analytic import filtered_backprojection
from ..backend import CpuBackend
from ..calibration.cell_sums import Survey
from ..errors import MOST_HARDENING
from ..finding import Diagnosis, Finding
from ..geometry import Geometry
from ..spectrum import Spectrum
from .planes import Plane, planes_of

CAUSE = "beam hardening"
SIGNIFICANT, STEPS = 3.0, 3  # errors; Newton steps
LEAST_CUPPING, DOUBTFUL_CUPPING = 0.005, 0.03
# Over X p. Hardening lowers a disc by 4 X p √(1 - r²) / π; this is its middle against r = 0.9.
CUPPING = 0.72
SURE, TELLING = 0.01, 0.02  # the error of X p that needs no second witness; that shows anything
LEAST_DEPTH = 0.3  # a line integral; the flats' errors outweigh the hardening of a thinner object
ENCLOSED = 0.02  # of the depth, at the detector's edges
MOMENTS, HARMONICS = 3, 8
MASS_ERROR = 1e-3  # of the mass: what sampling and the beam's drift change it by
BLUR, MARGIN, BODY = 1.0, 2, 0.4  # cells; cells from an edge; of the typical attenuation
EDGE, LEAST_EDGE = 3.0, 0.01  # times the median gradient; of the attenuation, per cell
LEAST_PIXELS, SECTORS, RINGS = 100, 12, 4
UNEVEN = 0.005  # of its attenuation: what an even region may truly vary by
MIXED = 3.0  # times the median departure from its usual level: what the whole may vary by
STARVED = 0.04  # the cupping that smoothing can feign, per unit of noise in the darkest rays


class Estimate(NamedTuple):
    """X with its error, and the line integral of the thickest rays."""

    hardening: float
    error: float
    depth: float

    @property
    def cupping(self) -> float:
        """The share by which the middle of a disc as thick would lie below its rim."""
        return CUPPING * self.hardening * self.depth


def check_hardening(
    survey: Survey, geometry: Geometry, *, fit: bool
) -> tuple[Spectrum | None, Finding]:
    """With `fit`, the spectrum that the readings show, if any. Without it, only the finding."""
    found = estimate(planes_of(survey, geometry), STEPS if fit else 1)
    if found.hardening < SIGNIFICANT * found.error or found.cupping < LEAST_CUPPING:
        return None, _unseen(found) if fit else Finding()
    hardening = round(found.hardening, 4)  # so that the ranks' order of sums cannot change it
    message = (
        f"the beam hardens or scatters, with X = {hardening:.3g} ± {found.error:.1g}, "
        f"which is about {found.cupping:.0%} of cupping"
    )
    size = 100 * found.cupping
    if fit:
        diagnosis = Diagnosis(CAUSE, size, "%", message, "the model has that hardening")
        finding = Finding({"hardening": "found from the readings"}, diagnoses=[diagnosis])
        return Spectrum.of_hardening(hardening), finding
    remedy = "give --hardening auto; give the tube's --spectrum if you know it"
    severity = "doubtful" if found.cupping > DOUBTFUL_CUPPING else "note"
    return None, Finding(diagnoses=[Diagnosis(CAUSE, size, "%", message, "", remedy, severity)])


def _unseen(found: Estimate) -> Finding:
    origins = {"hardening": "none is seen in the readings"}
    if found.error * max(found.depth, LEAST_DEPTH) < TELLING:
        return Finding(origins)
    guess = f" (X = {found.hardening:.2g} ± {found.error:.1g})" if found.error < 1 else ""
    warning = (
        f"this object cannot show whether the beam hardens{guess}, so none is modelled; give "
        "--spectrum, or the --hardening X that a scan of a plain cylinder gives"
    )
    return Finding(origins, warnings=[warning])


def estimate(planes: list[Plane], steps: int) -> Estimate:
    """The weighted mean of both witnesses. More steps are taken only if X is significant."""
    planes = [plane for plane in planes if _depth(plane) > LEAST_DEPTH]
    found = Estimate(0.0, np.inf, max(map(_depth, planes), default=0.0))
    for _ in range(steps if planes else 0):
        layers = [_linearised(plane.integrals, found.hardening) for plane in planes]
        heard = [_pooled(list(map(_by_mass, planes, layers)))]
        if heard[0][1] * found.depth > SURE:
            heard.append(_pooled(list(map(_by_image, planes, layers))))
        changes, errors = np.array(heard).T
        if np.isinf(errors).all():
            break
        errors += (-found.hardening - changes).clip(0)  # no beam softens: that witness is misled
        hardening = found.hardening + np.average(changes, weights=errors**-2)
        noise = max(float(np.quantile(plane.deviations, 0.95)) for plane in planes)
        error = np.hypot(np.sum(errors**-2) ** -0.5, STARVED * noise / found.depth)
        found = Estimate(float(hardening.clip(0, MOST_HARDENING)), float(error), found.depth)
        if found.hardening < SIGNIFICANT * found.error:
            break
    return found


def _depth(plane: Plane) -> float:
    return float(np.median(plane.integrals.max(axis=1)))


def _pooled(results: list[tuple[float, float]]) -> tuple[float, float]:
    """Planes of one object share their faults, so several are no surer than the best."""
    changes, errors = np.array(results).T
    if np.isinf(errors).all():
        return 0.0, np.inf
    return float(np.average(changes, weights=errors**-2)), float(errors.min())


def _linearised(p: np.ndarray, hardening: float) -> np.ndarray:
    """u = f⁻¹(p), and its derivative by X; shape (2, views, columns)."""
    if hardening < 1e-6:
        return np.array([p, p * p])
    exponent = 2 * hardening * p.astype(float)
    u = np.expm1(exponent) / (2 * hardening)
    return np.array([u, (p * np.exp(exponent) - u) / hardening])


def _by_mass(plane: Plane, layers: np.ndarray) -> tuple[float, float]:
    """The change of X that makes the first moments ∫ u sⁿ ds consistent, and its error."""
    geometry = plane.geometry
    edges = np.convolve(plane.integrals[:, [0, -1]].max(axis=1), np.ones(5) / 5, "valid")
    if edges.max() > ENCLOSED * _depth(plane) + 2 * np.median(plane.deviations[:, [0, -1]]):
        return 0.0, np.inf
    angles, fan = np.radians(geometry.unwrapped_angles), geometry.fan_angles()
    period = 2 * np.pi if geometry.is_full_turn else None
    low, high = (angles[0], angles[-1]) if period else (angles[0] + fan[-1], angles[-1] + fan[0])
    if high - low < 0.75 * np.pi:
        return 0.0, np.inf
    directions = np.linspace(low, high, len(angles))
    widths = np.diff(geometry.axis_distances(np.arange(geometry.columns + 1) - 0.5))
    parallel = np.empty(layers.shape)
    for layer, column in np.ndindex(2, geometry.columns):
        line = layers[layer, geometry.view_order, column] * widths[column]
        parallel[layer, :, column] = np.interp(
            directions - fan[column], angles, line, period=period
        )
    places, profile = geometry.axis_distances(), parallel[0].mean(axis=0).clip(0)
    if not profile.any():
        return 0.0, np.inf
    places = places / np.sqrt(np.average(places**2, weights=profile))
    sums = []
    for order in range(MOMENTS):
        moments = parallel @ HermiteE.basis(order)(places) / math.sqrt(math.factorial(order))
        moments -= _waves(moments, directions, order)
        # Only their slow parts count, since both share the noise and the aliasing.
        sums.append(_waves(moments, directions, HARMONICS))
    mass, slope = np.concatenate(sums, axis=1)
    if (lever := np.mean(slope**2) * MOMENTS) <= 0:
        return 0.0, np.inf
    change = -np.sum(slope * mass) / np.sum(slope**2)
    rest = np.std(mass + change * slope)
    return change, np.hypot(rest, MASS_ERROR * profile.sum()) / np.sqrt(lever)


def _waves(values: np.ndarray, directions: np.ndarray, most: int) -> np.ndarray:
    """The part of each row of `values` that lies in the harmonics 0 to `most` of the directions."""
    phases = np.outer(directions, np.arange(most + 1))
    design = np.hstack([np.cos(phases), np.sin(phases[:, 1:])])
    return (design @ np.linalg.lstsq(design, values.T, rcond=1e-3)[0]).T


def _by_image(plane: Plane, layers: np.ndarray) -> tuple[float, float]:
    """The change of X that levels the image's even regions, and its error."""
    from scipy import ndimage

    geometry, backend = plane.geometry, CpuBackend(1)
    grid = geometry.default_grid()
    image, slope = (
        ndimage.gaussian_filter(
            filtered_backprojection(rays.__getitem__, geometry, grid, backend)[..., 0], BLUR
        )
        for rays in layers[:, :, None].astype(np.float32)
    )
    level = float(np.sum(image.clip(0) ** 2) / image.clip(1e-30).sum())
    body = image > BODY * level
    # An object that the detector cuts off has a cupping of its own.
    if (body & (grid.radii() > geometry.field_radius - 2 * grid.voxel_size[2])).any():
        return 0.0, np.inf
    if body.sum() < LEAST_PIXELS:
        return 0.0, np.inf
    gradients = np.array([np.gradient(each) for each in (image, slope)])
    steepness = np.hypot(*gradients[0])
    even = body & (steepness < max(EDGE * np.median(steepness[body]), LEAST_EDGE * level))
    even = ndimage.binary_erosion(even, iterations=MARGIN)
    if even.sum() < LEAST_PIXELS:
        return 0.0, np.inf
    # The object's own detail is in both images, so the way inwards comes from its outline alone.
    outline = ndimage.binary_fill_holes(body)
    radius = np.sqrt(outline.sum() / np.pi)
    depths = ndimage.gaussian_filter(outline.astype(np.float32), radius / 3)
    inwards = np.array(np.gradient(depths))
    rises, levers = ((each * inwards).sum(axis=0)[even] for each in gradients)
    if levers.sum() <= 0:
        return 0.0, np.inf
    change = -rises.sum() / levers.sum()
    # All sectors must agree, and all rings: a wall that the noise hides lies in one of those.
    sector = (np.arctan2(*inwards)[even] / (2 * np.pi) % 1 * SECTORS).astype(int)
    ring = np.argsort(np.argsort(depths[even])) * RINGS // even.sum()
    left = (np.bincount(part, rises + change * levers) for part in (sector, ring))
    scatter = max(map(np.linalg.norm, left)) / levers.sum()
    # An object of several materials may well be denser inside than out, or the reverse.
    inner = ndimage.binary_erosion(outline, iterations=2 * MARGIN)
    sums, counts = (
        ndimage.gaussian_filter(each * inner, max(MARGIN, radius / 6))[inner]
        for each in (image + change * slope, 1.0)
    )
    levels = sums / counts
    mixed = np.median(np.abs(levels - np.median(levels))) / level if levels.size else np.inf
    uneven = UNEVEN * outline.sum() / even.sum() + MIXED * mixed
    return change, np.hypot(scatter, uneven / _depth(plane))
