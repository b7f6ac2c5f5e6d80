"""A beamline's scan from file to file, beside release 0.3.0, and the pair beside FINUFFT's.

The object is the rod of foam.py, at I0 = 2000. The RMSE is in percent of the rod's attenuation.
algotom's FBP on the CPU is timed for one slice in memory, once it has been compiled.
"""

import time

import foam
import numpy as np
from commands import Commands, released
from common import RESULTS, backend_of, parser, print_table, seconds

from mpgrecon import Geometry, read_scan, read_volume, reconstruct
from mpgrecon.projector import make_operator
from mpgrecon.solvers.ramp import SUBSETS

FOLDER, I0 = RESULTS / "beamline", 2000


def jobs():
    truth, rows, today = foam.truth(columns, height), [], Commands(FOLDER, arguments)
    before = released("0.3.0", FOLDER, arguments)
    for method in arguments.methods:
        row = [method]
        for commands in (before, today):
            run = commands.recon(f"foam.h5 --method {method} -o out.h5")
            error = np.sqrt(np.mean((read_volume(FOLDER / "out.h5").data - truth) ** 2))
            row += [
                run["wall"],
                run.get("iterations", ""),
                f"{100 * error * columns / foam.DEPTH:.2f}",
            ]
        rows.append([*row, f"{row[1] / row[4]:.2f}"])
    heads = [f"{who}: {what}" for who in ("0.3.0", "today") for what in ("s", "iterations", "RMSE")]
    print_table(["method", *heads, "times as fast"], rows)


def pairs():
    """Seconds for a slice, forward and back, in all views and in the solver's subsets."""
    import finufft

    geometry = Geometry(np.arange(views) * 180 / views, height, columns)
    grid, times = geometry.default_grid(), {}
    x = np.ones((columns, columns, height), np.float32)
    for name, calls in (("footprints", np.inf), ("Fourier", SUBSETS)):
        pair = make_operator(geometry, grid, backend, radius=columns / 2, calls=calls)[::SUBSETS]

        def both(pair=pair):
            pair.add_backprojection(pair.project(x), x.copy())

        times[name] = SUBSETS * min(seconds(both) for _ in range(2)) / height
    angles, waves = np.radians(geometry.angles[::SUBSETS]), 2 * np.pi * np.fft.fftfreq(columns)
    points = [np.outer(f(angles), waves).astype("f4").ravel() for f in (np.sin, np.cos)]
    times["FINUFFT, with no filter or row FFT"] = 0.0
    for kind, shape in ((2, (columns, columns)), (1, points[0].size)):
        options = {
            "eps": 3e-4,
            "dtype": "complex64",
            "upsampfac": 1.25,
            "nthreads": backend.threads,
        }
        plan = finufft.Plan(kind, (columns, columns), **options)
        plan.setpts(*points)
        values = np.ones(shape, np.complex64)
        least = min(seconds(lambda: plan.execute(values)) for _ in range(3))  # noqa: B023
        times["FINUFFT, with no filter or row FFT"] += SUBSETS * least / 2
    rows = [[name, f"{each:.3f}", each / times["Fourier"]] for name, each in times.items()]
    print_table(["pair", "s for a slice", "over Fourier's"], rows)


def peers():
    from algotom.rec.reconstruction import fbp_reconstruction

    scan = read_scan(FOLDER / "foam.h5")
    sinogram, geometry = -np.log(scan.counts[:, 0] / scan.I0[:, 0]), scan.geometry
    options = {"apply_log": False, "gpu": False, "filter_name": None, "ncore": backend.threads}
    options["angles"] = np.radians(geometry.angles)
    theirs = min(
        seconds(lambda: fbp_reconstruction(sinogram, geometry.center_column, **options))
        for _ in range(2)
    )
    start = time.perf_counter()
    reconstruct(scan, "fbp", device="cpu", threads=backend.threads)
    ours = (time.perf_counter() - start) / height
    row = [f"{theirs:.2f}", f"{ours:.2f}", theirs / ours]
    print_table(["algotom's FBP, s for a slice", "ours, with its audit", "times as fast"], [row])


options = parser(__doc__)
options.add_argument(
    "--size", nargs=3, type=int, default=[2048, 1800, 32], help="columns, views, rows"
)
options.add_argument("--methods", nargs="*", default=["fbp", "mpg"])
arguments = options.parse_args()
backend, (columns, views, height) = backend_of(arguments), arguments.size
print(backend.description, "\n")
FOLDER /= "x".join(map(str, arguments.size))
FOLDER.mkdir(parents=True, exist_ok=True)
if not (FOLDER / "foam.h5").exists():
    foam.store_scan(FOLDER / "foam.h5", columns, views, height, I0)
pairs()
peers()
jobs()
