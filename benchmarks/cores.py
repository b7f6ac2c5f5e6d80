"""What limits a job on many cores, as far as a few can show it.

threads: the processor time of one subset's forward projection, against that with two threads.
shared: two runs at once, and what the short wait of idle threads costs a run alone.
shares: where a run's time goes.
"""

import json
import re
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import numpy as np
from commands import MEASURED, Commands
from common import RESULTS, backend_of, parser, print_table, seconds

from mpgrecon import Projector
from mpgrecon.backend import CpuBackend
from mpgrecon.simulation import preset

NODES, REPEATS = (32, 64, 128), 5
# Adds up the main thread's time in kernels and in pools of threads.
CLOCKS = """
import atexit, collections, json, os, sys, threading, time
os.environ["OPENBLAS_NUM_THREADS"] = "1"
from mpgrecon.backend import CpuBackend, workers
spent_in, run = collections.Counter(), CpuBackend.run
def timed_run(self, kernel, *arguments):
    start = time.perf_counter()
    run(self, kernel, *arguments)
    if threading.current_thread() is threading.main_thread():
        spent_in[kernel if kernel in ("forward", "adjoint") else "other kernels"] += (
            time.perf_counter() - start)
class Pool(workers.ThreadPoolExecutor):
    def __enter__(self):
        self.start = time.perf_counter() - spent_in.total()
        return self
    def __exit__(self, *error):
        super().__exit__(*error)
        spent_in["array code"] += time.perf_counter() - spent_in.total() - self.start
CpuBackend.run, workers.ThreadPoolExecutor = timed_run, Pool
atexit.register(
    lambda: print("clocks", json.dumps([spent_in, time.process_time()]), file=sys.stderr))
"""


def scan(scale: float) -> str:
    return commands.scan(f"axial_{scale:g}.h5", f"--preset lightspeed-axial --scale {scale}")


@cache
def forward_work(scale: float) -> dict[int, float]:
    geometry, grid = preset("lightspeed-axial", scale)
    x = np.ones((*grid.shape[1:], grid.shape[0]), np.float32)
    times: dict[int, list[float]] = {threads: [] for threads in (2, *NODES)}
    for _ in range(REPEATS):
        for threads, found in times.items():
            subset = Projector(geometry, grid, backend=CpuBackend(threads))[::12]
            subset.project(x)  # starts the threads, and gives them their buffers
            start = time.process_time()
            subset.project(x)
            found.append(time.process_time() - start)
    return {threads: np.median(np.divide(times[threads], times[2])) for threads in NODES}


def threads() -> None:
    rows = [[scale, *(f"{w:.2f}" for w in forward_work(scale).values())] for scale in (1, 2)]
    print_table(["scale", *(f"{count} threads" for count in NODES)], rows)


def shared() -> None:
    lines = [f"{scan(2)} -o {name}.h5" for name in "ab"]
    spinning = replace(commands, variables={"GOMP_SPINCOUNT": "300000"})  # GCC's default
    times = []
    with ThreadPoolExecutor(2) as pool:
        for _ in range(REPEATS):
            in_turn = seconds(lambda: list(map(commands.recon, lines)))
            at_once = seconds(lambda: list(pool.map(commands.recon, lines)))
            times.append([in_turn, at_once, seconds(lambda: list(map(spinning.recon, lines)))])
    in_turn, at_once, spun = np.array(times).T
    print(f"two runs at once over one after the other: {np.median(at_once / in_turn):.2f}")
    print(f"a run alone over one whose idle threads spin: {np.median(in_turn / spun):.2f}\n")


def shares() -> None:
    run = replace(commands, program=CLOCKS + MEASURED).recon(scan(arguments.scale))
    parts, processor = json.loads(re.search(r"clocks (.*)", run["log"])[1])
    wall, own = run["wall"], backend.threads
    parts["one thread"] = wall - sum(parts.values())
    percents = [f"{100 * part / wall:.1f}" for part in parts.values()]
    print_table(["s", *(f"{name}, %" for name in parts)], [[wall, *percents]])
    print(f"the {own} cores were busy for {processor / own / wall:.0%} of the time\n")


PARTS = {part.__name__: part for part in (threads, shared, shares)}
options = parser(__doc__)
options.add_argument("--only", nargs="+", default=list(PARTS), choices=PARTS)
options.add_argument("--scale", type=float, default=1, help="of the paper's axial scan, for shares")
arguments = options.parse_args()
backend, commands = backend_of(arguments), Commands(RESULTS / "jobs", arguments)
print(backend.description, "\n")
for name in arguments.only:
    PARTS[name]()
