"""Scans of the chest that move, reconstructed with no word of it, beside the same scan held still.

The jitter is 2 pixels RMS along the columns, and 1 along the rows. The drift is 5 pixels along a
curve, with a slip of 3 more. `turns` is a jitter of 1 pixel at the rim, with angles 0.5% too large.
The part of each that only moves the whole object is left out, so that the truth stays in place.

In `sample`, the chest itself creeps by 5 pixels and slips by 3 in the plane, rises by 1.5, and
leans by 0.8° and 0.5° about x and y.
"""

import time
from dataclasses import replace

import numpy as np
from bodies import body
from common import parser, print_table
from scipy.spatial.transform import Rotation

from mpgrecon import Geometry, Grid, evaluate, reconstruct
from mpgrecon.alignment.pose import ACROSS, TERMS, TURN, UP, anchored, moved, units_of
from mpgrecon.simulation import expose

COLUMNS, ROWS, PIXEL = 256, 16, 1.5
DOSES = {"high": (1e5, 10), "low": (1e4, 60)}


def geometry_of(kind):
    if kind == "parallel":
        return Geometry(np.arange(360) / 2, ROWS, COLUMNS, column_pitch=PIXEL, row_pitch=PIXEL)
    angles = np.arange(900.0 if kind == "helix" else 360)
    cone = {"beam": "cone", "source_to_axis": 600, "source_to_detector": 1200}
    cone |= {"column_pitch": 2 * PIXEL, "row_pitch": 2 * PIXEL}
    heights = (angles - angles.mean()) / 360 * ROWS * PIXEL * 0.75 * (kind == "helix")
    return Geometry(angles, 1 if kind == "fan" else ROWS, COLUMNS, source_z=heights, **cone)


def pose_of(motion, geometry):
    random, share = np.random.default_rng(1), np.linspace(0, 1, geometry.views)
    pose = np.zeros((len(TERMS), geometry.views))
    if motion == "jitter":
        pose[ACROSS] = random.normal(0, 2, geometry.views)
        pose[UP] = random.normal(0, 1, geometry.views) * (geometry.rows > 1)
    if motion == "drift":
        pose[ACROSS] = 5 * np.sin(np.pi / 2 * share) ** 2 + 3 * (share > 0.6)
        pose[ACROSS] -= pose[ACROSS].mean()
    if motion == "turns":
        scale = 0.005 * geometry.angles / units_of(geometry)[TURN]
        pose[TURN] = random.normal(0, 1, geometry.views) + scale
    return np.array([anchored(pose[term], term, geometry) for term in TERMS])


def of_moving_sample(geometry):
    """The rays as the sample sees them."""
    share, pixel = np.linspace(0, 1, geometry.views), geometry.column_pitch / geometry.magnification
    moves = np.column_stack([5 * np.sin(np.pi / 2 * share) ** 2, 3 * (share > 0.6), 1.5 * share])
    leans = np.column_stack([0.8 * (share > 0.6), 0.5 * share, 0 * share])
    vectors = geometry.vectors.reshape(-1, 4, 3)
    vectors[:, :2] -= pixel * (moves - moves.mean(axis=0))[:, None]
    vectors = vectors @ Rotation.from_rotvec(leans - leans.mean(axis=0), degrees=True).as_matrix()
    return Geometry.from_vectors(vectors.reshape(-1, 12), geometry.rows, geometry.columns)


def chest():
    heart = body("heart")
    return replace(heart, grid=Grid(heart.grid.shape, (4.0, *heart.grid.voxel_size[1:])))


def main():
    options = parser(__doc__)
    kinds, motions = ["parallel", "fan", "cone", "helix"], ["jitter", "drift", "turns", "sample"]
    for name, values in (("kinds", kinds), ("motions", motions), ("doses", list(DOSES))):
        options.add_argument(f"--{name}", nargs="*", choices=values, default=values)
    arguments, rows = options.parse_args(), []
    for kind in arguments.kinds:
        geometry = geometry_of(kind)
        units, tall = units_of(geometry), chest()
        grid = geometry.default_grid()
        grid = grid.slab(2, grid.shape[0] - 2) if geometry.rows > 1 else grid
        still = {}
        for motion in ("still", *arguments.motions):
            if motion == "sample" and kind != "cone":
                continue
            pose = pose_of(motion, geometry)
            real = (
                of_moving_sample(geometry) if motion == "sample" else moved(geometry, pose, units)
            )
            exposure = expose(real, grid.placed(geometry.middle_z), tall)
            for dose in arguments.doses:
                scan, start = (
                    replace(exposure.scan(*DOSES[dose]), geometry=geometry),
                    time.perf_counter(),
                )
                volume = reconstruct(scan, device=arguments.device)
                seconds, rmse = time.perf_counter() - start, evaluate(volume, scan.truth)["rmse_hu"]
                found = volume.model.pose if volume.model.pose is not None else 0 * pose
                left = np.sqrt(np.mean((found - pose)[: TURN + 1] ** 2, axis=1))
                usual = still.setdefault(dose, (rmse, seconds))
                rows.append([kind, motion, dose, rmse, f"{rmse / usual[0]:.2f}"])
                rows[-1] += ["-" if motion == "sample" else ", ".join(f"{k:.2f}" for k in left)]
                rows[-1] += [volume.provenance["fit"]["verdict"], seconds / usual[1]]
    heads = (
        "RMSE",
        "over the still scan's",
        "pixels left: across, up, turn",
        "verdict",
        "times as long",
    )
    print_table(["scan", "motion", "dose", *heads], rows)


if __name__ == "__main__":
    main()
