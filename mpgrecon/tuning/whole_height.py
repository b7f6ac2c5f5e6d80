"""The statistics of a pilot, for a parallel-beam scan that cannot be held in memory at once.

Its rows are looked at in bands. Each gives a random sample of the values that a whole pilot would
have, so that slabs get the λ and the solved radius of a whole solve.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend import Backend
from ..distributed import Communicator, LocalScan
from ..errors import InputError
from ..geometry import Geometry
from ..grid import Grid
from ..scan import Scan
from ..volume import Volume
from .merged_rays import MergedRays, Merging, merged_sums
from .pilot import (
    Pilot,
    brightness_classes,
    pilot_region,
    radius_of_object,
    seen_voxels,
    typical_attenuation,
)

BAND = 12  # merged rows: more than the pilot's widest blur needs
READ_ROWS = 12  # at a time, which is fewer than any slab has
SAMPLE = 1 << 18  # values of each kind
STATISTICS = ("object_radius", "height", "attenuation", "readings", "shares", "usable", "work")


def whole_height_pilot(
    read: Callable[[range], Scan],
    geometry: Geometry,
    backend: Backend,
    allow_negative: bool,
    comm: Communicator,
) -> Pilot:
    """A pilot with no image. `read` gives all views of some rows, and the ranks share the bands."""
    merging = Merging.of(geometry)
    merged = merging.geometry
    bands = np.array_split(np.arange(merged.rows), max(1, round(merged.rows / BAND)))
    share = min(1.0, SAMPLE / math.prod(merged.shape))

    def sampled(radius: float) -> tuple[Any, ...]:
        own = [
            _band(
                read, merging, range(band[0], band[-1] + 1), backend, allow_negative, share, radius
            )
            for band in bands[comm.part(len(bands))]
        ]
        found = [each for some in comm.allgather(own) for each in some if each]
        if not found:
            raise InputError(
                "the scan has no usable reading", "check the flats, darks and the data"
            )
        return tuple(map(np.hstack, zip(*found, strict=True)))

    edges, numbers, fullest, thicknesses, voxels, means, weights = sampled(0.0)
    if radius := radius_of_object(edges.max(), thicknesses, merged):
        voxels = sampled(radius)[4]  # FBP extends a cut-off view as far as the radius
    low, high = geometry.z_range(0.0)
    return imageless_pilot(
        radius,
        high - low,
        typical_attenuation(voxels, merged),
        *brightness_classes(means, weights),
        float(sum(numbers) / math.prod(merged.shape) / max(fullest)),
        math.prod(merged.shape) / math.prod(geometry.shape),
    )


def imageless_pilot(*values: Any) -> Pilot:
    """A pilot from its STATISTICS, in that order."""
    given = dict(zip(STATISTICS, values, strict=True))
    given |= {name: np.asarray(given[name], float) for name in ("readings", "shares")}
    return Pilot(Volume(np.zeros((1, 1, 1), np.float32), Grid((1, 1, 1), (1, 1, 1))), **given)


def _band(
    read: Callable[[range], Scan],
    merging: Merging,
    band: range,
    backend: Backend,
    allow_negative: bool,
    share: float,
    radius: float,
) -> tuple[Any, ...] | None:
    """The statistics of some merged rows: the edge's thickness, their number of readings, and the
    samples."""
    tops, tall, parts = merging.rows[band.start : band.stop], merging.rows.step, []
    columns, step = range(merging.geometry.columns), max(1, READ_ROWS // tall)
    for some in (tops[first : first + step] for first in range(0, len(tops), step)):
        scan = read(range(some[0], some[-1] + tall))
        boxes = merging._replace(
            rows=range(0, len(some) * tall, tall),
            geometry=merging.geometry.window(range(len(some)), columns),
        )
        sums = merged_sums(LocalScan.whole(scan), boxes)[1]
        # Some rows may have no background.
        parts.append(np.pad(sums, ((0, 4 - len(sums)), (0, 0), (0, 0), (0, 0))))
        variance, spectrum = scan.sigma**2, scan.spectrum and scan.spectrum.window(merging.columns)
        del scan
    sums, geometry = np.concatenate(parts, axis=2), merging.geometry.window(band, columns)
    if not sums[2].any():
        return None
    alone, region = Communicator(), pilot_region(geometry, radius)
    rays = MergedRays.of(sums[: 3 + sums[3].any()], variance, spectrum, allow_negative, alone)
    image = rays.image(geometry, region, backend, allow_negative, alone)
    random = np.random.default_rng(band.start)
    thicknesses, voxels = rays.thicknesses().ravel(), seen_voxels(image, region, geometry).ravel()
    first, second, third = (
        random.random(each.size, np.float32) < share for each in (thicknesses, voxels, rays.means)
    )
    samples = thicknesses[first], voxels[second], rays.means[third], rays.weights[third]
    return rays.at_edge(geometry), rays.number.sum(dtype=float), rays.number.max(), *samples
