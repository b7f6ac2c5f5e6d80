"""Time and memory of whole `mpgrecon recon` runs.

full: the default MPG at the paper's sizes, with the share of the time spent in projection, and a
    picture of FBP beside it.
growth: the default scan against one ten times its size.
mpi: two ranks of one thread against one.
slabs: a parallel-beam scan ten times its memory budget.
"""

import json
import re
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
from common import RESULTS, backend_of, parser, print_table
from PIL import Image

from mpgrecon import read_volume
from mpgrecon.report import pictures

FOLDER = RESULTS / "jobs"
# Runs the command line with a clock around the projector, and reports that and the peak memory.
MEASURED = """
import atexit, sys, time
from mpgrecon import Projector
from mpgrecon.cli.main import main
spent = [0.0]
def clocked(method):
    def call(*arguments):
        start = time.perf_counter()
        result = method(*arguments)
        spent[0] += time.perf_counter() - start
        return result
    return call
Projector.project = clocked(Projector.project)
Projector.add_backprojection = clocked(Projector.add_backprojection)
status = open("/proc/self/status")
atexit.register(lambda: print("projecting", spent[0], status.read(), file=sys.stderr))
main()
"""


def mpgrecon(line: str, launcher: tuple[str, ...] = ()) -> dict:
    start = time.perf_counter()
    command = [
        *launcher,
        sys.executable,
        "-c",
        MEASURED,
        *line.split(),
        "--device",
        arguments.device,
    ]
    result = subprocess.run(command, cwd=FOLDER, capture_output=True, text=True)
    if result.returncode:
        raise SystemExit(result.stderr)
    return {
        "wall": time.perf_counter() - start,
        "projecting": float(re.search(r"projecting (\S+)", result.stderr)[1]),
        "mib": int(re.search(r"VmHWM:\s+(\d+)", result.stderr)[1]) / 1024,
        "output": result.stdout,
    }


def scan(preset: str, scale: float) -> str:
    name = f"{preset}_{scale:g}.h5"
    if not (FOLDER / name).exists():
        mpgrecon(f"simulate --preset {preset} --scale {scale} -o {name}")
    return name


def recon(line: str, launcher: tuple[str, ...] = ()) -> dict:
    measured = mpgrecon(f"recon {line} --force", launcher)
    return (
        json.loads((FOLDER / measured["output"].strip()).with_suffix(".json").read_text())
        | measured
    )


def picture(study: str, *runs: dict) -> None:
    """The middle slices side by side, without the air above and below."""
    slices = [pictures.planes(read_volume(FOLDER / run["volume"]))[0] for run in runs]
    strips = [np.asarray(plane.picture((700, 1300)))[112:-112] for plane in slices]
    Image.fromarray(np.hstack(strips)).save(FOLDER / f"{study}.png", optimize=True)


def full() -> None:
    rows = []
    for study in arguments.studies:
        line = f"{scan(f'lightspeed-{study}', 1)} --iterations {arguments.iterations}"
        estimate = re.search(
            "memory estimate: (.*)", mpgrecon(f"recon {line} --dry-run")["output"]
        )[1]
        run = recon(line)
        picture(study, recon(f"{line} --method fbp"), run)
        rows.append(
            [
                study,
                run["passes"],
                run["converged"],
                run["wall"] / 60,
                f"{run['projecting'] / run['wall']:.0%}",
                f"{run['mib'] / 1024:.2f} GiB",
                estimate,
                run["rmse_hu"],
            ]
        )
    print_table(
        [
            "scan",
            "passes",
            "converged",
            "minutes",
            "projection",
            "peak memory",
            "estimate",
            "RMSE, HU",
        ],
        rows,
    )


def growth() -> None:
    rows = []
    for scale in (4, 4 / 10 ** (1 / 3)):
        run = recon(f"{scan('lightspeed-axial', scale)} --iterations 8 --tol 0")
        voxels, shape = np.prod(run["settings"]["solved_shape"]), run["scan"]["shape"]
        rows.append(
            np.array(
                [
                    voxels,
                    np.prod(shape),
                    voxels * shape[0],
                    run["seconds"] / run["passes"],
                    run["mib"],
                ],
                float,
            )
        )
    print_table(
        ["larger over default: voxels", "rays", "voxels x views", "time a pass", "memory"],
        [list(rows[1] / rows[0])],
    )


def mpi() -> None:
    line = f"{scan('lightspeed-axial', 2)} --threads 1 --iterations 8 --tol 0"
    alone = recon(line)["wall"]
    together = recon(f"{line} --mpi", (str(Path(sys.executable).with_name("mpiexec")), "-n", "2"))[
        "wall"
    ]
    print(f"two ranks: {alone / together:.2f} times one ({together:.1f} against {alone:.1f} s)\n")


def slabs() -> None:
    budget, (views, rows, columns) = 170, (1500, 4700, 64)
    offsets, random = np.linspace(-1, 1, columns), np.random.default_rng(0)
    mean = 2e3 * np.exp(-3 * np.sqrt((0.5 - offsets**2).clip(0)))
    with h5py.File(FOLDER / "tall.h5", "w") as file:
        data = file.create_dataset("exchange/data", (views, rows, columns), np.float32)
        for view in range(views):
            data[view] = mean + np.sqrt(mean) * random.standard_normal((rows, columns), np.float32)
        file["exchange/theta"] = np.arange(views) * 180 / views
        file.create_group("noise").attrs.update(I0=2e3, sigma=0)
    size = (FOLDER / "tall.h5").stat().st_size / 2**20
    run = recon(f"tall.h5 --max-memory {budget}M --iterations {arguments.iterations}")
    print(
        f"{size:.0f} MiB scan, {budget} MiB budget: {run['slabs']} slabs, "
        f"peak {run['mib']:.0f} MiB, {run['wall']:.0f} s\n"
    )
    for path in FOLDER.glob("tall*"):
        path.unlink()


PARTS = {part.__name__: part for part in (full, growth, mpi, slabs)}
options = parser(__doc__)
options.add_argument("--only", nargs="+", default=list(PARTS), choices=PARTS)
options.add_argument(
    "--studies", nargs="+", default=["axial", "helical"], choices=["axial", "helical"]
)
options.add_argument("--iterations", type=int, default=200, help="at most, for full and slabs")
arguments = options.parse_args()
backend_of(arguments)
FOLDER.mkdir(parents=True, exist_ok=True)
for name in arguments.only:
    PARTS[name]()
