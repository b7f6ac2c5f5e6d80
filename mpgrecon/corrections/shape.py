"""The smooth shape of the beam over its flat, carried from the air to behind the object."""

from typing import NamedTuple

import numpy as np

from ..finding import Diagnosis, Finding
from ..geometry import Geometry
from .air import Air
from .cupping import image_witness
from .profiles import Profiles
from .smooth import Surface, fit_surface
from .survey import Survey

LEAST_GAIN = 8.0  # of a shape's log evidence over a constant's
EDGE, WINGS = 0.94, 0.78  # in half widths: the middle of the outer air, and where it may begin
# The shape may go this many times past the air that was seen, or past the wings' parabola.
OVER_SEEN, OVER_PARABOLA = 1.7, 3.0
DIP_ERRORS, STEEPENING, DEEPEST = 4.0, 1.2, 0.15  # standard errors; inwards; of the logarithm
SHARPEST = 1.0  # the curvature in u of any beam; more is a bubble's shadow
UNSURE = 0.1  # of the object's mean line integral, as the error of the shape behind it


class Shape(NamedTuple):
    """The logarithm of a factor on I0: `surface`, less its level at the edges.

    It stays within `dip` (1 - u²) below the line between the two edges, and `rise` above it. Matter
    and glare also dim the middle, so a dip is allowed only as far as the air's own slope calls for.
    """

    surface: Surface
    level: float
    dip: float
    rise: float

    def free(self, v: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The values at rows `v` and columns `u`, without the limits."""
        return self.surface.at(v, u) - self.level

    def chord(self, v: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The line between the edges."""
        left, right = self.free(v, np.array([-EDGE, EDGE])).T[..., None]
        return (left + right + (right - left) * u / EDGE) / 2

    def at(self, v: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The values within the limits."""
        chord = self.chord(v, u)
        lowest = np.where(np.abs(u) < EDGE, -self.dip * (EDGE**2 - u**2), -np.inf)
        return chord + (self.free(v, u) - chord).clip(lowest, self.rise)


def fringe_depth(profiles: Profiles, air: Air) -> float:
    """How far the air sags inwards, if that is an object's soft fringe and not the beam's dip."""
    steady, wings = profiles.logs - air.motion.at(profiles), _wings(profiles, air)
    bulge, error = parabola(*profiles.pooled(steady, wings), profiles.u)
    sags = bulge < -DIP_ERRORS * error and not _dip(profiles, air, steady, bulge, error)
    return -bulge if sags else 0.0


def _wings(profiles: Profiles, air: Air) -> np.ndarray:
    return air.seen & (np.abs(profiles.u) > WINGS if air.is_ample else profiles.outer)


def find_shape(
    survey: Survey, geometry: Geometry, profiles: Profiles, air: Air, least: float, haze: float
) -> Shape | None:
    """None if the beam is as even as its flat, to within `least`, or `haze` more for dim air."""
    v, u, steady = profiles.v, profiles.u, profiles.logs - air.motion.at(profiles)
    wings = _wings(profiles, air)
    mean, weights = profiles.pooled(steady, wings)
    bulge, error = parabola(mean, weights, u)
    level = float(np.average(air.shape.at(v, u), weights=weights + 1e-30))
    shape = Shape(air.shape, level, _dip(profiles, air, steady, bulge, error), np.inf)
    above = shape.free(v, u) - shape.chord(v, u)
    seen = air.seen
    if not shape.dip and bulge > DIP_ERRORS * error and above[:, np.abs(u) < WINGS].min() < -least:
        seen = wings  # farther in, the runs have entered an object that is too faint to bend them
        shape = shape._replace(surface=fit_surface(mean, weights, v, u))
        above = shape.free(v, u) - shape.chord(v, u)
    rise = max(OVER_SEEN * above[seen.any(axis=0)].max(), OVER_PARABOLA * bulge, 0)
    shape = shape._replace(rise=rise)

    # Matter cannot brighten a ray, so bright air is as good a witness as that at the edges.
    witnesses = (seen & (profiles.outer | (above > least))) | (wings & bool(shape.dip))
    if fit_surface(*profiles.pooled(steady, witnesses), v, u).gain < LEAST_GAIN:
        return None
    bends = np.abs(np.diff(shape.free(v, u), 2)) / (u[1] - u[0]) ** 2
    if bends[seen[..., 1:-1].any(axis=0)].max(initial=0) > SHARPEST:
        return None
    values, scarce = shape.at(v, u), haze * (not air.is_ample)
    tilts = air.is_ample and np.ptp(shape.chord(v, u)) > least + haze / 2
    brighter = values.max() + level + np.nanmean(air.motion.levels)
    rises = max(brighter, (values - shape.chord(v, u)).max()) > least + scarce
    # With air on one side only, a faint fringe of the object would pass for a steep tilt.
    aired = seen.sum(axis=(0, 1)) > 0
    judged = aired & profiles.outer | bool(aired[u < 0].any() and aired[u > 0].any())
    dims = -values[:, judged].min(initial=0) > least + haze
    if not (tilts or rises or dims):
        return None
    motion = np.nan_to_num(air.motion.at(profiles), nan=np.nanmean(air.motion.levels))
    if witness := image_witness(survey, geometry, profiles, motion, seen):
        surface = fit_surface(*profiles.pooled(steady, seen), v, u, witness)
        helped = shape._replace(surface=surface, rise=np.inf)
        # An image that asks for a deeper dip than the air allows is of an uneven object.
        if (helped.at(v, u) - helped.free(v, u)).max() < least + np.ptp(values) / 10:
            return helped
    return shape


def _dip(profiles: Profiles, air: Air, steady: np.ndarray, bulge: float, error: float) -> float:
    """How deep the shape may dip, given the wings' `bulge` and its `error`.

    The beam's slope goes on to the very edge. That of an object's soft fringe dies away there.
    """
    (whole, _), (edge, edge_error) = (
        parabola(*profiles.pooled(steady, air.seen & part), profiles.u)
        for part in (True, profiles.outer)
    )
    plain = air.is_ample and bulge < -DIP_ERRORS * error and edge < -DIP_ERRORS / 2 * edge_error
    even = whole > max(-DEEPEST, STEEPENING * edge - 1.5 * edge_error)
    return -OVER_SEEN * bulge if plain and even else 0.0


def parabola(values: np.ndarray, weights: np.ndarray, u: np.ndarray) -> tuple[float, float]:
    """The c of a + b u + c (1 - u²) through values (band, column), and its standard error."""
    design, total = np.stack([1 + 0 * u, u, 1 - u**2], axis=1), weights.sum(axis=0)
    # With air on one side only, a tilt is the likelier.
    covariance = np.linalg.inv(design.T @ (design * total[:, None]) + np.eye(3))
    fitted = covariance @ design.T @ (weights * values).sum(axis=0)
    return float(fitted[2]), float(np.sqrt(covariance[2, 2]))


def shape_finding(shape: Shape, profiles: Profiles, behind: np.ndarray) -> Finding:
    """`behind` are the line integrals of the cells that are not air."""
    size = 100 * float(np.ptp(shape.at(profiles.v, profiles.u)))
    error = float(shape.surface.error(profiles.v, profiles.u).max())
    unsure = behind.size and error > UNSURE * np.nan_to_num(behind, nan=1.0).mean() > 0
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
