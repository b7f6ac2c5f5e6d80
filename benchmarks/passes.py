"""How many passes the default needs on thick bodies, and what a pass costs beside one of l1.

The distance is the RMS, in the paper's ROI, to the end of a long run. Passes include the set-up.
"""

from functools import partial

import numpy as np
from bodies import BODIES, DOSES, exposure
from common import backend_of, parser, print_table, remembered, seconds

from mpgrecon import Settings, Volume
from mpgrecon.distributed import LocalScan
from mpgrecon.reconstruction import Reconstruction
from mpgrecon.reconstruction.iterative import first_image
from mpgrecon.report.metrics import errors
from mpgrecon.simulation import expose, preset

LONG_RUN, WATCHED, TARGET_HU, BUDGET = 110, 45, 10, 25  # iterations, iterations, HU and passes
TIMED = 7  # iterations of each prior, in turn


def started(scan, prior: str) -> tuple:
    run = Reconstruction(LocalScan.whole(scan), None, Settings(prior=prior), backend)
    admm = run.problem.admm("mpg", 1)
    return run, admm, admm.start(first_image(run.problem))


def approach(name: str) -> list[float]:
    run, admm, state = started(exposure(name, *size).scan(*DOSES[0]), "tv2")
    images, stopped = [], []
    for iteration in range(LONG_RUN):
        admm.iterate(state)
        stopped.append(admm.has_converged(state, Settings.tol))
        if iteration < WATCHED or iteration == LONG_RUN - 1:
            images.append(Volume(run.image(state), run.problem.grid))
    distances = np.array([errors(image, images[-1])["rmse_hu"] for image in images[:-1]])
    passes, stop = np.array([step.passes for step in state.history[:WATCHED]]), stopped.index(True)
    return [
        float(distances[passes <= BUDGET][-1]),
        float(passes[distances < TARGET_HU][0]),
        float(passes[stop]),
        float(distances[stop]),
        100 * state.history[-1].dual_residual / Settings.tol,
    ]


def cost_of_a_pass(scan) -> float:
    runs = [started(scan, prior)[1:] for prior in ("l1", "tv2")]
    times = [[seconds(partial(admm.iterate, state)) for admm, state in runs] for _ in range(TIMED)]
    old, new = np.median(times, axis=0)
    return new / old


options = parser(__doc__)
options.add_argument("--only", choices=["passes", "cost"])
options.add_argument("--objects", nargs="+", choices=BODIES, default=["pelvis", "neck"])
options.add_argument("--full-size", action="store_true", help="scale 1, with 24 rows")
arguments = options.parse_args()
size = (1, 24) if arguments.full_size else (2, 12)
backend = backend_of(arguments)
if arguments.only != "cost":
    print_table(
        [
            "object",
            f"HU at {BUDGET} passes",
            f"passes to {TARGET_HU} HU",
            "stop: passes",
            "stop: HU",
            "the long run's residual, % of --tol",
        ],
        [
            [name, *remembered("passes", f"{name}_{size[0]}", partial(approach, name))]
            for name in arguments.objects
        ],
    )
if arguments.only != "passes":
    scans = {
        "abdomen, 12 rows": exposure("abdomen"),
        "lightspeed-axial --scale 2": expose(*preset("lightspeed-axial", 2)),
    }
    print_table(
        ["scan", "a pass of tv2 over one of l1"],
        [[name, f"{cost_of_a_pass(each.scan(*DOSES[0])):.2f}"] for name, each in scans.items()],
    )
