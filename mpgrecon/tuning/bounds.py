"""Where the object can be, so that the solver can leave out the air around it.

Attenuation is never negative, so a ray that reads as the open beam crosses nothing. The object's
shadows give first bounds. Whatever is too faint for single rays is then looked for in the
backprojection of the rays outside those bounds, which is the matched filter for a small object,
and in its sums over 2, 4, 8 and more slices, which is that for a tall one.
"""

import math
from typing import Any

import numpy as np

from ..backend import Backend
from ..distributed import Communicator
from ..distributed.volumes import shared_adjoint
from ..geometry import Geometry
from ..projector import Bounds, Operator, Region, make_operator

SECTORS = 36  # of directions in the plane; a multiple of 4, so that x and y fall between two
SIGNIFICANT = 6.0  # standard deviations: one ray of air in 5e8 strays this far
MARGIN, RIM = 2.0, 1.5  # pixels at the axis
APART = 4  # voxels, past the blur of the noise
LEAST_COVERAGE = 1e-3  # of the axis's: a voxel that fewer rays meet counts as unseen
LEAST_NOISE = 1e-6  # of the model's, so that readings with none can still be divided by it


def find_bounds(
    deviations: np.ndarray,
    geometry: Geometry,
    region: Region,
    backend: Backend,
    comm: Communicator | None = None,
) -> Bounds:
    """`deviations` are (I0 - reading) / its standard deviation in air; NaN where unusable.

    Both signs count as matter, so air that does not match its flat is solved for like the rest.
    `region` has voxels of about a pixel's size. The ranks of `comm` share the work.
    """
    deviations, usable = in_noise(deviations)
    sectors, distances = _normals(geometry)
    shaded = _reach((np.abs(deviations) > SIGNIFICANT).any(axis=1), sectors, distances)
    if np.isneginf(shaded).any():  # nothing but air, or directions that no view covers
        return Bounds()
    pixel = region.grid.voxel_size[2]
    reach = np.where(_reach(usable.any(axis=1), sectors, distances) > shaded, shaded, np.inf)
    reach = np.maximum(reach, np.roll(reach, 1))  # along the edge between two sectors
    if np.isinf(reach).all():
        return Bounds()

    # The next pixel holds the shadow's rim, whose backprojection would outshine any faint matter.
    clear = reach + RIM * pixel
    outside = (distances > clear[sectors]) | (-distances > clear[sectors - SECTORS // 2])
    usable &= outside[:, None]
    operator = make_operator(geometry, region.grid, backend, radius=region.radius)
    y, x = _faint_matter(deviations, usable, operator, comm or Communicator())
    right, back, left, front = reach[:: SECTORS // 4].tolist()
    margin = (MARGIN + geometry.roll_reach[0] + geometry.offset_reach[0]) * pixel

    def span(found: np.ndarray, low: float, high: float) -> tuple[float, float]:
        return float(found.min(initial=low)) - margin, float(found.max(initial=high)) + margin

    radius = float(np.hypot(y, x).max(initial=reach.max())) + margin
    return Bounds(radius, span(y, -front, back), span(x, -left, right))


def in_noise(deviations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scaled up if the edges are smoother than the noise model says; and where they are usable."""
    usable, deviations = ~np.isnan(deviations), np.nan_to_num(deviations)
    if (steps := np.diff(deviations[:, :, [0, -1]], axis=0)).size:
        deviations /= min(1.0, max(LEAST_NOISE, math.sqrt(np.mean(steps**2) / 2)))
    return deviations, usable


def _normals(geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Each (view, column) is the line x cos φ + y sin φ = s. Returns φ's sector, and s."""
    turns = (np.radians(geometry.angles)[:, None] + geometry.fan_angles()) / (2 * np.pi)
    sectors = np.floor(turns * SECTORS).astype(np.int64) % SECTORS
    return sectors, np.broadcast_to(geometry.axis_distances(), sectors.shape)


def _reach(chosen: Any, sectors: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """The largest s of the chosen lines in each sector. (φ + 180°, -s) is the same line."""
    reach = np.full(SECTORS, -np.inf)
    np.maximum.at(reach, sectors[chosen], distances[chosen])
    np.maximum.at(reach, sectors[chosen] - SECTORS // 2, -distances[chosen])
    return reach


def _faint_matter(
    deviations: np.ndarray, chosen: np.ndarray, operator: Operator, comm: Communicator
) -> tuple[np.ndarray, np.ndarray]:
    """The y and x of the voxels where Aᵀ deviations, over the chosen rays, stands out."""
    sums, lengths = (shared_adjoint(operator, rays, comm) for rays in (deviations * chosen, chosen))
    # The variance is Σ a², and a voxel's entries of A average half of its side.
    side = operator.grid.voxel_size[2]
    variance = (lengths.clip(0) + side) * side / 2
    found = (sums**2 > SIGNIFICANT**2 * variance).any(axis=0)
    seen = lengths.max(axis=0) > 0
    while len(sums) > 1:  # a wire or a wall may show only in many slices together
        pairs = np.arange(0, len(sums), 2)
        sums, variance = (np.add.reduceat(layer, pairs) for layer in (sums, variance))
        scores = sums / np.sqrt(variance)
        found |= (np.abs(scores) > SIGNIFICANT * _spread(scores, seen)).any(axis=0)
    rows, columns = np.nonzero(found)
    _, y, x = operator.grid.coordinates()
    return y[rows], x[columns]


def _spread(scores: np.ndarray, seen: np.ndarray) -> float:
    """The deviation of the noise in scores (z, y, x): 1, or more if neighbouring slices share some
    of it.

    Both measures err on the high side. The scores include the halo of any matter, and their
    differences have from one to two times the variance of a backprojection's smooth noise.
    """
    steps = (scores[..., APART:] - scores[..., :-APART])[:, seen[:, APART:] & seen[:, :-APART]]
    if not steps.size:
        return 1.0
    return max(1.0, min(float(np.median(np.abs(a))) for a in (scores[:, seen], steps)) / 0.6745)
