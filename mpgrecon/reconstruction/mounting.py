"""Fitting the values that all views share, from coarse pixels to finer ones."""

import logging
import math

import numpy as np

from ..alignment.mounting import Mounting, mounted
from ..alignment.pose import MOST_DEGREES
from ..distributed import Communicator
from ..distributed.local_scan import StreamedScan
from ..geometry import Geometry
from ..tuning.merged_rays import MergedRays, Merging, binned, merged_sums
from ..tuning.pilot import radius_of_object
from .aligning import Read

log = logging.getLogger(__name__)

SEARCH_COLUMNS, FIRST_COLUMNS = 32, 64
VIEWS_PER_COLUMN = 1.5
MOST_VOXELS, VOXEL_BYTES = 1 << 22, 100


def find_mounting(
    read: Read,
    geometry: Geometry,
    terms: dict[str, bool],
    tilts: list[float],
    doubts_sense: bool,
    memory: float = math.inf,
) -> Geometry:
    """The geometry with the `terms` that are True fitted, and those others which held-out views
    confirm.

    It starts from the best of any `tilts`. A tilt looks much like its opposite in a scan that turns
    the other way, so that is tried too if it `doubts_sense`. It runs on the host, within about
    `memory` bytes.
    """
    log.info("fitting how the axis and the detector are mounted")
    columns, names = FIRST_COLUMNS, list(terms)
    start = best = _level(read, geometry, columns)
    if tilts:
        best = start.under(_level(read, geometry, SEARCH_COLUMNS).best_of("tilt", tilts))
    if doubts_sense and not (own := best.geometry).is_level:
        other = best.under(own.replaced(angles=-own.angles, tilt=-own.tilt))
        best = min(best, other, key=lambda trial: trial.misfit)
    if terms.get("tilt", True):  # it was asked for or stated, and needs no proof unless it is 0
        start, terms = best, terms if best.geometry.tilt else dict.fromkeys(terms, False)
    best = best.refined(names)
    needed = names if all(terms.values()) else best.needed(names, start.geometry)
    names = [name for name in names if terms[name] or name in needed]
    if not names:
        return start.geometry
    geometry = start.geometry.replaced(angles=best.geometry.angles)
    if names != list(terms):
        kept = mounted(geometry, {name: getattr(best.geometry, name) for name in names})
        best = best.under(kept, is_near=True).refined(names)
    if not (any(terms.values()) or (_is_slight(best, start) and best.is_a_dip(start, names))):
        return start.geometry
    most = min(MOST_VOXELS, memory / VOXEL_BYTES)
    while 4 * columns <= geometry.columns and 8 * best.region.grid.size <= most:
        columns *= 2
        best = _level(read, best.geometry, columns).refined(names)
    return mounted(geometry, {name: round(getattr(best.geometry, name), 3) for name in names})


def _is_slight(best: Mounting, start: Mounting) -> bool:
    """Whether a cone's rays have become little steeper. A steep cone can fit almost anything."""
    new, old = best.geometry, start.geometry
    rise = (new.center_row - old.center_row) * old.row_pitch / (old.source_to_detector or 1)
    return not old.is_cone or abs(new.tilt - old.tilt - math.degrees(rise)) <= MOST_DEGREES


def _level(read: Read, geometry: Geometry, columns: int) -> Mounting:
    """The line integrals of some evenly spaced views, binned to about so many columns."""
    step = max(1, int(geometry.views_per_voxel / (VIEWS_PER_COLUMN * columns)))
    views = np.sort(geometry.view_order[::step])
    some = geometry[views]
    rows, boxes = Merging.of(some, most=columns)[:2]
    if columns >= geometry.columns:
        rows, boxes = range(geometry.rows), range(geometry.columns)

    def coarse(whole: Geometry) -> Geometry:
        return binned(whole[views[some.view_order]], rows, boxes)

    local = StreamedScan.of(
        lambda own: read(views[own], range(geometry.rows)), some, Communicator(), math.inf
    )
    merged, sums = merged_sums(local, Merging(rows, boxes, 1, coarse(geometry)))
    spectrum = local.scan.spectrum and local.scan.spectrum.window(boxes)
    rays = MergedRays.of(sums, local.scan.sigma**2, spectrum, False, Communicator())
    radius = radius_of_object(rays.at_edge(merged), rays.thicknesses(), merged)
    return Mounting(rays.integrals.astype(np.float32), coarse, radius, geometry)
