"""Time and memory of whole `mpgrecon recon` runs.

full: the default MPG on the torso at the paper's sizes. Not run unless named, as paper.py has it.
growth: the default scan against one ten times its size.
mpi: two ranks of one thread against one.
slabs: a parallel-beam scan ten times its memory budget.
"""

import math
import sys
from pathlib import Path

import h5py
import numpy as np
from commands import Commands
from common import RESULTS, backend_of, parser, print_table
from published import STUDIES

FOLDER = RESULTS / "jobs"


def scan(study: str, scale: float) -> str:
    return commands.scan(f"{study}_{scale:g}.h5", f"--preset lightspeed-{study} --scale {scale}")


def full() -> None:
    rows = []
    for study in arguments.studies:
        run = commands.recon(f"{scan(study, 1)} --iterations {arguments.iterations}")
        share, peak = f"{run['projecting'] / run['wall']:.0%}", f"{run['mib'] / 1024:.2f}"
        rows.append([study, run["passes"], run["converged"], run["wall"] / 60, share, peak])
    print_table(["scan", "passes", "converged", "minutes", "projection", "peak, GiB"], rows)


def growth() -> None:
    def sizes(scale: float) -> dict[str, float]:
        run = commands.recon(f"{scan('axial', scale)} --iterations 16 --tol 0")
        voxels, shape = math.prod(run["settings"]["solved_shape"]), run["scan"]["shape"]
        return {
            "voxels": voxels,
            "rays": math.prod(shape),
            "voxels x views": voxels * shape[0],
            "time a pass": run["seconds"] / run["passes"],
            "peak memory": run["mib"],
        }

    default, larger = sizes(4), sizes(4 / 10 ** (1 / 3))
    print("The larger scan over the default:\n")
    print_table(list(default), [[larger[name] / default[name] for name in default]])


def mpi() -> None:
    launcher, rows = (str(Path(sys.executable).with_name("mpiexec")), "-n", "2"), []
    for scale in arguments.scales:
        line = f"{scan('axial', scale)} --threads 1"
        runs = [
            (commands.recon(line)["wall"], commands.recon(f"{line} --mpi", launcher)["wall"])
            for _ in range(3 if scale > 1 else 1)
        ]
        alone, together = np.min(runs, axis=0)
        rows.append([f"{scale:g}", alone, together, f"{alone / together:.2f}"])
    print_table(["scale", "one process, s", "two ranks, s", "ratio"], rows)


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
    run = commands.recon(f"tall.h5 --max-memory {budget}M --iterations {arguments.iterations}")
    print(
        f"{size:.0f} MiB scan, {budget} MiB budget: {run['slabs']} slabs, "
        f"peak {run['mib']:.0f} MiB, {run['wall']:.0f} s\n"
    )
    for path in FOLDER.glob("tall*"):
        path.unlink()


PARTS = {part.__name__: part for part in (full, growth, mpi, slabs)}
options = parser(__doc__)
options.add_argument("--only", nargs="+", default=list(PARTS)[1:], choices=PARTS)
options.add_argument("--studies", nargs="+", default=[*STUDIES], choices=STUDIES, help="for full")
options.add_argument("--scales", nargs="+", type=float, default=[2], help="for mpi")
options.add_argument("--iterations", type=int, default=200, help="at most, for full and slabs")
arguments = options.parse_args()
backend_of(arguments)
FOLDER.mkdir(parents=True, exist_ok=True)
commands = Commands(FOLDER, arguments)
for name in arguments.only:
    PARTS[name]()
