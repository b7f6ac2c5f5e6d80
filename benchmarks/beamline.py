"""A beamline's scan from file to file, FBP beside its peers, and the pair beside FINUFFT's.

The object is the rod of foam.py, at I0 = 2000. The RMSE is in percent of the rod's attenuation.
The peers' FBP is timed on a few slices in memory, once it has been compiled. nabu runs on the CPU
through OpenCL, which needs pyopencl[pocl], and gridrec needs tomopy; each is left out without them.
svmbir's matrix grows as the cube of the size, so it races the default on a smaller rod.
"""

import time
from dataclasses import replace
from importlib.util import find_spec

import foam
import numpy as np
from commands import Commands
from common import RESULTS, backend_of, descend, parser, print_table, seconds
from mbir_peers import svmbir_peer

from mpgrecon import Geometry, read_scan, read_volume, reconstruct
from mpgrecon.projector import make_operator
from mpgrecon.solvers.ramp import SUBSETS

FOLDER, I0 = RESULTS / "beamline", 2000
PEER_SLICES, SVMBIR_SIZE = 4, (512, 450, 8)


def jobs():
    truth, rows = foam.truth(columns, height), []
    for method in arguments.methods:
        run = Commands(FOLDER, arguments).recon(f"foam.h5 --method {method} -o out.h5")
        error = np.sqrt(np.mean((read_volume(FOLDER / "out.h5").data - truth) ** 2))
        percent = f"{100 * error * columns / foam.DEPTH:.2f}"
        rows.append([method, run["wall"], run.get("iterations", ""), percent])
    print_table(["method", "seconds", "iterations", "RMSE"], rows)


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


def error_of(image, truth):
    """The RMSE in whichever orientation of the plane fits best, since peers have their own."""
    turns = (np.rot90(each, k, (1, 2)) for each in (image, image[:, ::-1]) for k in range(4))
    least = min(np.mean((each - truth) ** 2) for each in turns)
    return 100 * float(np.sqrt(least)) * truth.shape[2] / foam.DEPTH


def fbp_peers(sinograms, radians, center):
    """Calls that each reconstruct all (views, slices, columns) line integrals."""
    from algotom.rec import reconstruction as algotom

    given = {"angles": radians, "apply_log": False, "filter_name": None, "ncore": backend.threads}
    calls = {
        "algotom's FBP": lambda: algotom.fbp_reconstruction(sinograms, center, gpu=False, **given),
        "algotom's DFI": lambda: algotom.dfi_reconstruction(sinograms, center, **given),
    }
    if find_spec("tomopy"):
        given_to_gridrec = given | {"filter_name": "ramlak"}
        calls["algotom's gridrec"] = lambda: algotom.gridrec_reconstruction(
            sinograms, center, **given_to_gridrec
        )
    if find_spec("pyopencl"):
        from nabu.reconstruction.fbp_opencl import OpenCLBackprojector

        class Unfiltered(OpenCLBackprojector):
            def _init_filter(self, name):
                """Its filter needs pyvkfft. Leaving it out favours nabu."""

        plain = {"use_textures": False}
        nabu = Unfiltered((views, columns), angles=radians, rot_center=center, extra_options=plain)
        rows = np.ascontiguousarray(sinograms.swapaxes(0, 1))
        calls["nabu's backprojection alone"] = lambda: [nabu.backproj(row) for row in rows]
    return calls


def peers():
    scan = read_scan(FOLDER / "foam.h5")
    sinograms = -np.log(scan.counts[:, :PEER_SLICES] / scan.I0[:, :PEER_SLICES])
    radians, center = np.radians(scan.geometry.angles), scan.geometry.center_column
    theirs = {
        name: min(seconds(call) for _ in range(2)) / sinograms.shape[1]
        for name, call in fbp_peers(sinograms, radians, center).items()
    }
    start = time.perf_counter()
    reconstruct(scan, "fbp", device="cpu", threads=backend.threads)
    ours = (time.perf_counter() - start) / height
    rows = [[name, f"{each:.2f}", f"{each / ours:.2f}"] for name, each in theirs.items()]
    print_table(["FBP", "s for a slice", f"over ours with its audit, {ours:.2f} s"], rows)


def against_svmbir():
    """Its sharpness is sought by the RMSE, and it is timed with its matrix in the cache."""
    size = np.minimum(SVMBIR_SIZE, arguments.size).tolist()
    foam.store_scan(FOLDER / "small.h5", *size, I0)
    scan, truth, found = read_scan(FOLDER / "small.h5"), foam.truth(size[0], size[2]), {}
    scan = replace(scan, grid=scan.geometry.default_grid())
    solve, counts = svmbir_peer(scan, backend.threads, FOLDER / "cache"), scan.counts.clip(1)
    rays = np.log(scan.I0 / counts), counts / counts.max()

    def error(place):
        start, image = time.perf_counter(), solve(*rays, place[0], 1.0)
        found[place] = time.perf_counter() - start, error_of(image, truth)
        return found[place][1]

    error((0, 0))  # which makes the matrix
    best = descend(error, (0, 0), 1)
    start, image = (
        time.perf_counter(),
        reconstruct(scan, device="cpu", threads=backend.threads).data,
    )
    ours = time.perf_counter() - start, error_of(image, truth)
    rows = {f"svmbir, sharpness {best[0]}": found[best], "our default": ours}
    print_table(
        ["{} x {} x {}".format(*size), "s", "RMSE", "over ours"],
        [[name, each, f"{rmse:.2f}", each / ours[0]] for name, (each, rmse) in rows.items()],
    )


options = parser(__doc__)
options.add_argument(
    "--size", nargs=3, type=int, default=[2048, 1800, 32], help="columns, views, rows"
)
options.add_argument("--methods", nargs="*", default=["fbp", "mpg"])
options.add_argument("--svmbir", action="store_true", help="also race it, which takes long")
arguments = options.parse_args()
backend, (columns, views, height) = backend_of(arguments), arguments.size
print(backend.description, "\n")
FOLDER /= "x".join(map(str, arguments.size))
FOLDER.mkdir(parents=True, exist_ok=True)
if not (FOLDER / "foam.h5").exists():
    foam.store_scan(FOLDER / "foam.h5", columns, views, height, I0)
pairs()
peers()
if arguments.svmbir:
    against_svmbir()
jobs()
