"""How much memory a reconstruction needs, known before anything is read.

The counts are of the arrays that are alive at the peak; tests hold them against measured runs.
"""

from dataclasses import dataclass

from .analytic import fbp
from .geometry import Geometry
from .projector import Region
from .settings import Settings
from .solvers.rays import BLOCK_RAYS
from .tuning.penalties import default_subsets

FLOAT = 4
PROGRAM = 75 * 2**20  # Python, NumPy, SciPy and HDF5
READING = 40 * 2**20
SURVEY_FRAMES = 24


@dataclass(frozen=True)
class Needs:
    """Bytes. `volumes` and `workspace` must fit the device; `rays` may stay on the host."""

    volumes: int
    rays: int
    workspace: int

    @property
    def total(self) -> int:
        return PROGRAM + self.volumes + self.rays + self.workspace


def needs(
    geometry: Geometry,
    region: Region,
    settings: Settings,
    *,
    ranks: int = 1,
    blank_per_view: bool = False,
) -> Needs:
    """For one of `ranks` processes that share the views."""
    sinogram = FLOAT * geometry.rows * geometry.columns * -(-geometry.views // ranks)
    readings = sinogram * (2 if blank_per_view else 1)
    wanted, solved = FLOAT * region.wanted.size, FLOAT * region.grid.size
    if not settings.is_iterative:
        # The filtered views are gone by the time that the image is copied to (z, y, x).
        return Needs(wanted, readings, max(wanted, 2 * min(sinogram, FLOAT * fbp.BLOCK_RAYS)))

    axes = sum(side > 1 for side in region.grid.shape)
    directions = axes if settings.directions == 3 else 3**axes // 2
    # x, b3, two pulls, the scale, the gradient, the misfit and the coarse lines.
    count = 7.5 + directions + settings.spatial_weighting
    if settings.solver == "paper":
        count, subsets = count + 6, 1
    else:
        subsets = settings.subsets or default_subsets(geometry)
    block = min(sinogram // subsets, FLOAT * BLOCK_RAYS)
    per_ray = 3 if settings.solver == "paper" else 2
    return Needs(int(count * solved), readings + per_ray * sinogram, 4 * block)


def reading_needs(geometry: Geometry) -> int:
    """The peak while a scan is calibrated: a few blocks, and the survey of each pixel."""
    frame = FLOAT * geometry.rows * geometry.columns
    return PROGRAM + SURVEY_FRAMES * frame + min(READING, 12 * frame * geometry.views)
