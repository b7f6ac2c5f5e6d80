"""Named scanners, each with its default grid."""

import math

import numpy as np

from ..analytic.spot import spot_positions
from ..errors import InputError, require_choice
from ..geometry import Geometry
from ..grid import Grid

VIEWS_PER_TURN = 984
HELICAL_VIEWS = 3611
FEED_PER_TURN = 40.0  # mm: pitch 1
EVEN = 1e-6  # degrees; steps that differ by less are the same step, rounded


def _lightspeed(views: int, rows: int = 64, feed: float = 0.0) -> Geometry:
    """The GE LightSpeed, with the dimensions published in the Michigan toolbox, MIRT."""
    turns = np.arange(views) / VIEWS_PER_TURN
    return Geometry(
        360 * turns,
        rows,
        888,
        beam="cone",
        detector="arc",
        column_pitch=1.0239,
        row_pitch=1.0964,
        center_column=444.75,
        source_to_axis=541.0,
        source_to_detector=949.075,
        source_z=feed * (turns - turns.mean()),
    )


def _presets() -> dict[str, tuple[Geometry, Grid]]:
    axial = _lightspeed(VIEWS_PER_TURN), Grid((100, 512, 512), (0.625, 0.9766, 0.9766))
    helical = (
        _lightspeed(HELICAL_VIEWS, feed=FEED_PER_TURN),
        Grid((222, 420, 420), (0.625, 1.1667, 1.1667)),
    )
    fan = _lightspeed(VIEWS_PER_TURN, rows=1), Grid((1, 512, 512), axial[1].voxel_size)
    parallel = Geometry(np.arange(360) / 2, 8, 256, column_pitch=2.0, row_pitch=2.0)
    return {
        "small-cone": coarsened(*axial, 4),
        "small-helical": coarsened(*helical, 4),
        "small-fan": coarsened(*fan, 2),
        "small-parallel": (parallel, parallel.default_grid()),
        "lightspeed-axial": axial,
        "lightspeed-helical": helical,
    }


def preset(name: str, scale: float = 1) -> tuple[Geometry, Grid]:
    """A named scanner and its default grid, both in mm.

    Args:
        name: "small-cone", "small-helical", "small-fan", "small-parallel", "lightspeed-axial" or
            "lightspeed-helical".
        scale: This many times fewer views, pixels and voxels a side, over the same field of view.
    """
    presets = _presets()
    require_choice("preset", name, presets)
    return coarsened(*presets[name], scale)


def coarsened(geometry: Geometry, grid: Grid, scale: float) -> tuple[Geometry, Grid]:
    """The same scan and field of view with `scale` times fewer views, pixels and voxels a side."""
    if not 1 <= scale <= min(geometry.columns, geometry.views) / 4 and scale != 1:
        raise InputError(
            f"scale is {scale:g}",
            f"give 1 to {max(1, min(geometry.columns, geometry.views) // 4)}, so that a few views "
            "and columns remain",
        )
    middle = [(axis[0] + axis[-1]) / 2 for axis in grid.placed(geometry.middle_z).coordinates()]
    shape = [max(1, math.floor(side / scale + 0.5)) for side in grid.shape]
    voxel = [size * scale for size in grid.voxel_size]
    origin = [m - (n - 1) / 2 * size for m, n, size in zip(middle, shape, voxel, strict=True)]

    views = round(geometry.views / scale)
    places, known = np.arange(views) * geometry.views / views, np.arange(geometry.views)
    if np.abs(np.diff(geometry.angles, 2)).max(initial=0) > EVEN:
        places = places.round()  # uneven angles are thinned, not interpolated
    # A cone keeps two rows, because with one it would be a fan.
    rows = max(round(geometry.rows / scale), min(geometry.rows, 2))
    columns = round(geometry.columns / scale)
    # The offsets of a few views in turn go on in that turn, as thinning could drop whole places.
    offsets = {
        name: values[:views] if len(spot_positions(geometry)) > 1 else values[places.astype(int)]
        for name, values in geometry.per_view.items()
        if values.ndim == 2
    }
    coarse = geometry.replaced(
        **offsets,
        angles=np.interp(places, known, geometry.angles),
        source_z=np.interp(places, known, geometry.source_z),
        rows=rows,
        columns=columns,
        row_pitch=geometry.row_pitch * (geometry.rows / rows if rows > 1 else scale),
        column_pitch=geometry.column_pitch * geometry.columns / columns,
        center_row=(geometry.center_row + 0.5) * rows / geometry.rows - 0.5,
        center_column=(geometry.center_column + 0.5) * columns / geometry.columns - 0.5,
    )
    return coarse, Grid(shape, voxel, origin)
