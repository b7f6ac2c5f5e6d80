"""Jobs that exceed their memory, small regions, and the estimates of time, from file to file.

slabs: each scan is solved whole, and then within that run's peak over --share. The walnut is
measured, and the others are a chest that is stretched to reach past both ends of a cone with a
half angle of 15 degrees, and the paper's helix. Differences are RMS in each slice, in HU.
ranks: the walnut again on 2 and on 4 ranks, and killed halfway and resumed.
regions: a quarter of the width of the paper's axial scan, beside the whole of it.
"""

import re
import shutil
import signal
import subprocess
import sys
import time
from functools import cache

import numpy as np
from bodies import body
from commands import Commands
from common import RESULTS, backend_of, parser, phantom, print_table, public_data

from mpgrecon import Geometry, Grid, Volume, read_scan, read_volume, write_scan
from mpgrecon.simulation import expose, preset

FOLDER, UNITS = RESULTS / "large", {"s": 1, "min": 60, "h": 3600}
WATER_IN_WALNUT = 60  # the percentile of its matter that stands for 1000 HU above air
estimates = []


def stored(name, make):
    if not (FOLDER / name).exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        write_scan(make(), FOLDER / name)
    return name


def wide_cone():
    views, rows, columns = (round(side / arguments.scale) for side in (360, 640, 384))
    pixel, chest = 400 / columns, phantom("chest")
    distance = rows * pixel / 2 / np.tan(np.radians(15))
    sizes = {"source_to_axis": distance, "source_to_detector": 2 * distance}
    sizes |= {"column_pitch": 2 * pixel, "row_pitch": 2 * pixel}
    geometry = Geometry(np.arange(views) * 360 / views, rows, columns, beam="cone", **sizes)
    tall = Grid(chest.grid.shape, np.multiply(chest.grid.voxel_size, (2.5, 1.1, 1.1)))
    return expose(geometry, None, Volume(chest.data, tall), backend).scan(1e5, 10)


def helix():
    return expose(*preset("lightspeed-helical", 2 * arguments.scale), phantom("chest"), backend)


@cache
def walnut():
    """In voxels of half a pixel, which make it large."""
    path = public_data() / "walnut_cone.h5"
    voxel = read_scan(path).geometry.default_grid().voxel_size[2] / 2 * arguments.scale
    return f"{path} --no-align --voxel {voxel:.6g}"


def recon(label, line, **more):
    """Also notes the time that a dry run estimates."""
    plan = commands.run(f"recon {line} --dry-run --force", **more)["output"]
    number, unit = re.search(r"time estimate: (\S+) (\w+)", plan).groups()
    run = commands.recon(line, **more)
    estimate = float(number) * UNITS[unit]
    lefts = re.findall(r"mpg: (\d+)/.*about (\S+) (\w+) left", run["log"])
    midway = ""
    if lefts and "slabs" not in run and "coarse_voxel_size" not in run["settings"]:
        done, number, unit = lefts[0]
        left = (run["iterations"] - int(done)) * run["seconds"] / run["passes"]
        midway = f"{float(number) * UNITS[unit] / max(left, 1):.2f}"
    estimates.append([label, estimate, run["wall"], f"{estimate / run['wall']:.2f}", midway])
    return run


def apart(one, other):
    """For each slice, within the field of view."""
    a, b = (read_volume(FOLDER / name) for name in (one, other))
    inside = a.grid.radii() < a.grid.shape[2] * a.grid.voxel_size[2] / 2
    unit = a.mu_water
    if "walnut" in a.provenance["input"]:
        sample = a.data[::4, ::4, ::4]
        unit = np.percentile(sample[sample > sample.max() / 8], WATER_IN_WALNUT)
    pairs = zip(a.data, b.data, strict=True)
    return np.array([np.sqrt(np.mean((x - y)[inside] ** 2)) for x, y in pairs]) * 1000 / unit


def slabs():
    scans = {
        "walnut": (walnut, arguments.share),
        "cone": (lambda: stored("cone.h5", wide_cone), arguments.share),
        "helix": (lambda: stored("helix.h5", lambda: helix().scan(1e4, 60)), 1.6),
    }
    rows = []
    for name in arguments.scans:
        scan, share = scans[name][0](), scans[name][1]
        whole = recon(name, f"{scan} -o {name}_whole.h5")
        budget = int(max(whole["mib"] / share, arguments.least_mib))
        cut = recon(f"{name}, in slabs", f"{scan} -o {name}_slabs.h5 --max-memory {budget}M")
        errors = apart(f"{name}_whole.h5", f"{name}_slabs.h5")
        rows.append([name, whole["mib"], budget, cut["mib"], cut.get("slabs", 1), whole["wall"]])
        rows[-1] += [f"{cut['wall'] / whole['wall']:.2f}", float(np.median(errors))]
        rows[-1] += [float(errors.max()), f"{np.mean(errors > 5):.0%}"]
        rows[-1] += [", ".join(each["fit"]["verdict"] for each in (whole, cut))]
        rows[-1] += [f"{cut['rmse_hu'] / whole['rmse_hu']:.3f}" if "rmse_hu" in cut else ""]
    heads = "whole: MiB", "budget", "peak", "slabs", "whole: s", "slabs: times as long"
    print_table(
        ["scan", *heads, "median HU", "most HU", "slices past 5 HU", "verdicts", "RMSE ratio"], rows
    )


def ranks():
    scan, rows = f"{public_data() / 'walnut_cone.h5'} --no-align", []
    budget = f"--max-memory {arguments.rank_mib}M"
    whole = recon("walnut in its own voxels", f"{scan} -o whole.h5")
    for count in (1, 2, 4):
        launcher = ("mpiexec", "-n", str(count))
        run = commands.recon(f"{scan} {budget} --mpi -o ranks_{count}.h5", launcher)
        peaks = [int(each) / 1024 for each in re.findall(r"VmHWM:\s+(\d+)", run["log"])]
        most = float(apart("whole.h5", f"ranks_{count}.h5").max())
        rows.append([count, run["slabs"], max(peaks), whole["mib"], run["wall"], most])
    print_table(["ranks", "slabs", "MiB of a rank", "of a whole solve", "s", "most HU"], rows)

    line = f"{scan} {budget} -o killed.h5 --resume --checkpoint-interval 1"
    shutil.rmtree(FOLDER / "killed.slabs", ignore_errors=True)
    (FOLDER / "killed.h5").unlink(missing_ok=True)
    command = [sys.executable, "-c", commands.program, "recon", *line.split(), "-q"]
    with subprocess.Popen(command, cwd=FOLDER, stderr=subprocess.DEVNULL) as job:
        time.sleep(rows[0][4] / 2)
        job.send_signal(signal.SIGKILL)
    saved = sorted(path.name for path in (FOLDER / "killed.slabs").glob("slab_*"))
    commands.run(f"recon {line}")
    print(f"killed with {saved}; resumed to within {apart('killed.h5', 'ranks_1.h5').max()} HU\n")


def regions():
    rows = []
    geometry, grid = preset("lightspeed-axial", arguments.scale)
    shape = ",".join(map(str, (grid.shape[0], grid.shape[1] // 4, grid.shape[2] // 4)))
    for name, dose in (("pelvis", (1e5, 10)),):
        make = lambda: expose(geometry, grid, body(name), backend).scan(*dose)  # noqa: B023, E731
        scan = stored(f"{name}.h5", make)
        whole = recon(f"axial {name}", f"{scan} -o whole.h5")
        small = recon(f"a region of the {name}", f"{scan} -o small.h5 --shape {shape}")
        recon(f"FBP of the {name}", f"{scan} -o fbp.h5 --method fbp")
        part, truth = read_volume(FOLDER / "small.h5"), read_scan(FOLDER / scan).truth
        same, truth = (
            each.resampled(part.grid).data for each in (read_volume(FOLDER / "whole.h5"), truth)
        )
        seen = part.grid.slices_within(*geometry.z_range(0.0))
        pairs = (part.data, same), (part.data, truth), (same, truth)
        rows.append([name, whole["wall"], f"{small['wall'] / whole['wall']:.2f}"])
        rows[-1] += [
            float(np.sqrt(np.mean((a - b)[seen] ** 2))) * 1000 / part.mu_water for a, b in pairs
        ]
    heads = "whole: s", "region: times as long", "HU apart", "RMSE", "that of the whole there"
    print_table(["object", *heads], rows)


STUDIES = {"slabs": slabs, "ranks": ranks, "regions": regions}
options = parser(__doc__)
options.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
options.add_argument("--scans", nargs="+", default=["walnut", "cone", "helix"], help="for slabs")
options.add_argument("--scale", type=float, default=1.0, help="2 and 4 are coarser and quicker")
options.add_argument("--share", type=float, default=8, help="not for the helix, which is small")
options.add_argument("--least-mib", type=int, default=300, help="of the slabs' budget")
options.add_argument("--rank-mib", type=int, default=450, help="each rank's budget")
arguments = options.parse_args()
backend, commands = backend_of(arguments), Commands(FOLDER, arguments)
print(backend.description, "\n")
for study in arguments.studies:
    STUDIES[study]()
print_table(["job", "estimate: s", "s", "ratio", "the same for the first time left"], estimates)
