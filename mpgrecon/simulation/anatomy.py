"""A body as water and bone, with implants of other materials."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..backend import Backend
from ..geometry import Geometry
from ..grid import Grid
from ..materials import attenuation
from ..volume import Volume
from .lesions import Phantom
from .scanning import expose_parts
from .shapes import paint, sphere_or_rod

ENERGY = 70.0  # keV, at which an object's given attenuation is taken to hold
DENSEST_SOFT = 1.1  # times water's attenuation; any more is bone


class Implant(NamedTuple):
    """A ball of some material or, with no `z`, a rod along the axis. Lengths are in mm.

    The material is a name from xraydb's list, "steel", "bone", or an element's symbol. `z` counts
    from the middle of the scan.
    """

    material: str
    x: float
    y: float
    radius: float
    z: float | None = None


class Body(NamedTuple):
    """For each material, the mm of it on each ray (views, rows, columns), and its share of each
    voxel of the `grid`."""

    geometry: Geometry
    grid: Grid
    lengths: dict[str, np.ndarray]
    shares: dict[str, np.ndarray]


def expose_body(
    geometry: Geometry,
    grid: Grid | None,
    phantom: Phantom,
    implants: Iterable[Implant] = (),
    backend: Backend | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Body:
    """Like `expose`, for each material. Implants replace what was in their place."""
    implants = list(implants)
    materials = list(dict.fromkeys(["water", "bone", *(each.material for each in implants)]))
    for material in materials:
        attenuation(material, np.array([ENERGY]))  # an unknown one is refused before the work

    def parts(whole: Volume) -> Iterator[np.ndarray]:
        for material in materials:
            share = _tissue(material, whole.data / np.float32(whole.mu_water))
            for own, x, y, radius, z in implants:
                z = None if z is None else geometry.middle_z + z
                inside = paint([sphere_or_rod(x, y, z, radius)], whole.grid)
                share += inside * ((own == material) - share)
            yield share

    exposures = expose_parts(geometry, grid, phantom, parts, backend, progress)
    named = dict(zip(materials, exposures, strict=True))
    lengths = {name: each.integrals for name, each in named.items()}
    shares = {name: each.truth.data[:] for name, each in named.items()}
    return Body(geometry, named["water"].truth.grid, lengths, shares)


def _tissue(material: str, density: np.ndarray) -> np.ndarray:
    """The share of water or of bone in a mixture that has `density` times water's attenuation."""
    water, bone = (attenuation(name, np.array([ENERGY])).item() for name in ("water", "bone"))
    in_bone = ((density - DENSEST_SOFT) / (bone / water - DENSEST_SOFT)).clip(0, 1)
    in_water = np.minimum(density, DENSEST_SOFT) * (1 - in_bone)
    if material == "bone":
        return (density - in_water) * (water / bone)
    return in_water * (material == "water")
