"""The general pair beside RTK's Joseph pair and our orbit's, and whole runs off an orbit.

`pair` jolts each view of the paper's axial scanner, with a flat detector. `rtk` compares the
projections of a smooth object in random poses, which reach us through RTK's own file.
"""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import backend_of, parser, print_table, seconds

from mpgrecon import Geometry, Grid, Projector, Scan, Volume, reconstruct
from mpgrecon.analytic.tilted import has_fbp
from mpgrecon.io.vector_files import read_vectors
from mpgrecon.simulation import preset
from mpgrecon.simulation.scanning import fine_grid

CONE = {"beam": "cone", "column_pitch": 2, "row_pitch": 2}
CONE |= {"source_to_axis": 400, "source_to_detector": 800}


def through_rtk(poses, like):
    """RTK's geometry of some poses, and ours from the file that it writes."""
    import rtk_peer

    with tempfile.TemporaryDirectory() as folder:
        theirs = rtk_peer.posed(poses, path := Path(folder, "poses.xml"))
        ours, turn = read_vectors(path, *like.shape[1:], (like.column_pitch, like.row_pitch))
    return theirs, Geometry.from_vectors(ours.table.turned(turn.inverse).vectors, *like.shape[1:])


def poses_of(geometry, degrees, mm):
    """RTK's nine values for each view."""
    poses = np.random.default_rng(0).normal(
        0, [mm, mm, 0, mm, mm, degrees, degrees, mm, mm], (geometry.views, 9)
    )
    poses[:, :3] += np.column_stack(
        np.broadcast_arrays(geometry.source_to_axis, geometry.source_to_detector, geometry.angles)
    )
    return poses


def pair():
    import rtk_peer

    orbit, grid = preset("lightspeed-axial")
    orbit = replace(orbit, detector="flat", center_column=None)[::12]
    poses, volume = poses_of(orbit, 0.5, 1.0), np.ones(grid.shape, np.float32)
    few, theirs = orbit[::7], through_rtk(poses[::7], orbit)[0]
    ours = {"our orbit's": orbit, "shear-warp": through_rtk(poses, orbit)[1]}
    times = {name: np.full(2, np.inf) for name in ("RTK", *ours)}
    for _ in range(3):
        arrays = volume, np.ones(few.shape, np.float32)
        calls = [
            rtk_peer.prepare(each, few, grid, *arrays, theirs) for each in ("forward", "adjoint")
        ]
        times["RTK"] = np.minimum(times["RTK"], [seconds(call) / few.views for call in calls])
        for name, geometry in ours.items():
            A, rays = Projector(geometry, grid, backend=backend), np.ones(orbit.shape, np.float32)
            own = seconds(lambda A=A: A.forward(volume)), seconds(lambda A=A, p=rays: A.adjoint(p))
            times[name] = np.minimum(times[name], np.divide(own, orbit.views))
    print_table(
        ["", "forward, ms a view", "adjoint, ms a view", "pair, times RTK", "over the orbit's"],
        [
            [name, *1e3 * t, times["RTK"].sum() / t.sum(), t.sum() / times["our orbit's"].sum()]
            for name, t in times.items()
        ],
    )


def rtk():
    import rtk_peer
    from scipy.ndimage import gaussian_filter

    like, grid = Geometry(np.arange(40) * 9.0, 96, 128, **CONE), Grid((64, 72, 80), (1, 1, 1))
    random, volume = np.random.default_rng(0), np.zeros(grid.shape, np.float32)
    volume[8:-8, 8:-8, 8:-8] = random.random(np.subtract(grid.shape, 16)) ** 20
    volume, grid = gaussian_filter(volume, 2), grid.placed(0)
    theirs, geometry = through_rtk(poses_of(like, 60, 10), like)
    expected = rtk_peer.projected(like, grid, volume, theirs)
    errors = Projector(geometry, grid, backend=backend).forward(volume) - expected
    shares = np.linalg.norm(errors, axis=(1, 2)) / np.linalg.norm(expected, axis=(1, 2))
    print(
        f"off RTK's in 40 random poses: median {np.median(shares):.2%}, most {shares.max():.2%}\n"
    )


def plate():
    """A board 20 mm thick, with traces in three layers, and balls and voids between them."""
    random, data = np.random.default_rng(0), np.full((20, 320, 320), 0.012, np.float32)
    for k in range(260):
        z, (y, x) = random.choice([2, 9, 16]), random.integers(0, 320, 2)
        tall, wide = np.roll([random.integers(10, 70), random.integers(2, 5)], k)
        data[z : z + 2, y : y + tall, x : x + wide] = 0.06
    zs, ys, xs = np.ogrid[:20, :320, :320]
    for y, x in random.integers(0, 320, (150, 2)):
        inside = (zs - 10) ** 2 + (ys - y) ** 2 + (xs - x) ** 2 < random.uniform(4, 20)
        data[inside] = random.choice([0, 0.04])
    return Volume(data, Grid(data.shape, (1, 1, 1)).placed(0))


def skull():
    """The measured skull phantom, shrunk to fit the field."""
    from bodies import body

    whole = body("skull")
    shrink = 90 / max(np.multiply(whole.grid.shape, whole.grid.voxel_size))
    small = Grid(whole.grid.shape, np.multiply(whole.grid.voxel_size, shrink)).placed(0)
    return Volume(whole.data[:], small).resampled(Grid((96,) * 3, (1, 1, 1)).placed(0))


def paths():
    circle = Geometry(np.arange(180) * 2.0, 96, 128, **CONE)
    leans = 25 * np.cos(2 * np.radians(circle.angles))
    saddle = np.vstack([circle[[k]].replaced(tilt=lean).vectors for k, lean in enumerate(leans)])
    s, c = (f(np.radians(np.linspace(-25, 25, 25))) for f in (np.sin, np.cos))
    sweep = np.outer(600 * s, np.eye(12)[0]) + np.outer(600 * c, np.eye(12)[2])
    sweep += [0, 0, 0, 0, 0, -40, 1, 0, 0, 0, 1, 0]
    cases = [
        ("circle", circle, skull),
        ("saddle", Geometry.from_vectors(saddle, 96, 128), skull),
        ("laminography at 30°", replace(circle, tilt=30), skull),
        ("laminography at 30°", replace(circle, tilt=30), plate),
        ("tomosynthesis, ±25°", Geometry.from_vectors(sweep, 128, 160), plate),
    ]
    rows = []
    for name, geometry, make in cases:
        truth = make()
        fine = np.repeat(np.repeat(truth.data, 2, axis=1), 2, axis=2)
        integrals = Projector(geometry, fine_grid(truth.grid)).forward(fine).astype(float)
        for I0 in (1e4, 300):
            random = np.random.default_rng(0)
            counts = random.poisson(I0 * np.exp(-integrals)) + random.normal(0, 5, integrals.shape)
            scan, start = Scan(counts, geometry, I0, 5), time.perf_counter()
            grid = Grid((truth.grid.shape[0], 88, 88), (1, 1, 1)).placed(0)
            volumes = [reconstruct(scan, grid=grid, device=arguments.device)]
            took, record = time.perf_counter() - start, volumes[0].provenance
            volumes += [reconstruct(scan, "fbp", grid, filter="hann")] if has_fbp(geometry) else []
            errors = [
                np.sqrt(np.mean((v.data - truth.resampled(grid).data) ** 2)) / 2e-5 for v in volumes
            ]
            rows.append(
                [name, make.__name__, I0, record["passes"], took, *map(round, errors), "-"][:7]
            )
            rows[-1].append(record["fit"]["verdict"])
    print_table(["path", "object", "I0", "passes", "seconds", "RMSE, HU", "FBP's", "verdict"], rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--only", choices=["pair", "rtk", "paths"])
    arguments = options.parse_args()
    backend = backend_of(arguments)
    for part in (pair, rtk, paths):
        if arguments.only in (None, part.__name__):
            part()
