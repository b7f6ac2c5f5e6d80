"""The distance to the minimiser against passes and time, for the fast solver and the paper's.

The prior is the paper's ℓ1; passes.py measures the default prior.
Resumable. Passes and seconds include the set-up and the first images. The distance is the RMS,
in the paper's ROI, to a long run. The paper's solver gets the best μs of a search on each case,
the better of its own start and a direct one from FBP, and a PWLS start cut to 10 passes.
"""

from contextlib import suppress
from functools import cache, partial
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
from common import RESULTS, Place, backend_of, descend, parser, phantom, print_table, remembered
from tracking import Arrived, Tracker

from mpgrecon import Scan, Settings, Volume, evaluate
from mpgrecon.distributed.local_scan import LocalScan
from mpgrecon.reconstruction import Reconstruction
from mpgrecon.simulation import expose, preset

DOSES = [(1e4, 60), (5e3, 100), (1e5, 10)]
TARGET_HU, REFERENCE_PASSES, SEARCH_PASSES, PAPER_PASSES = 10, 250, 40, 240


def solve(scan: Scan, **settings) -> Volume:
    return next(
        Reconstruction(
            LocalScan.whole(scan), None, Settings(prior="l1", **settings), backend
        ).volumes()
    )


def track(
    scan: Scan, reference: Volume, until: float = 0, spent: tuple[float, float] = (0, 0), **settings
) -> list:
    run = Reconstruction(LocalScan.whole(scan), None, Settings(prior="l1", **settings), backend)
    run.problem.observer = tracker = Tracker(run, reference, until, spent)
    with suppress(Arrived):
        next(run.volumes())
    return tracker.curve


def paper_curve(scan: Scan, reference: Volume) -> tuple[list, dict]:
    """A coordinate search, in factors of 3, over μ1 and over μ2 and μ3 together."""
    pwls = solve(scan, method="pwls", solver="paper", iterations=5, tol=0)
    starts = {
        "fbp": {"init": "fbp"},
        "pwls": {"init": pwls, "spent": (pwls.provenance["passes"], pwls.provenance["seconds"])},
    }
    defaults = solve(scan, solver="paper", init="fbp", iterations=0).provenance["settings"]

    def mus(first: int, others: int) -> dict[str, float]:
        return {
            name: defaults[name] * 3.0 ** (first + others * (name != "mu1"))
            for name in ("mu1", "mu2", "mu3")
        }

    def run(place: Place, start: str, passes: int) -> list:
        iterations = int(passes - starts[start].get("spent", [0])[0]) // 2
        return track(
            scan,
            reference,
            TARGET_HU,
            solver="paper",
            tol=0,
            iterations=iterations,
            **starts[start],
            **mus(*place),
        )

    @cache
    def score(place: Place, start: str) -> tuple[float, float]:
        passes, _, distance = run(place, start, SEARCH_PASSES)[-1]
        return max(distance, TARGET_HU), passes

    start = min(starts, key=partial(score, (0, 0)))
    place = descend(partial(score, start=start), (0, 0), axes=2)
    return run(place, start, PAPER_PASSES), mus(*place) | {"start": start, "steps": place}


def case(name: str, scanner: str, dose: tuple[float, float]) -> dict:
    scan = expose(*preset(scanner, arguments.scale), phantom(name), backend).scan(*dose)
    reference = solve(scan, iterations=REFERENCE_PASSES, tol=0)
    default = solve(scan)
    result = {
        "fast": track(scan, reference, iterations=60, tol=0),
        "stop": [default.provenance["passes"], evaluate(default, reference)["rmse_hu"]],
        "reference_residual": reference.provenance["history"][-1]["dual_residual"],
    }
    if not arguments.no_paper:
        result["paper"], result["best"] = paper_curve(scan, reference)
    return result


def passes_to_target(curve: list) -> float:
    return next((passes for passes, _, distance in curve if distance < TARGET_HU), np.inf)


options = parser(__doc__)
options.add_argument("--scale", type=float, default=1, help="of the small presets")
options.add_argument("--objects", nargs="+", default=["torso", "chest"])
options.add_argument("--scanners", nargs="+", default=["small-cone", "small-helical"])
options.add_argument(
    "--no-paper",
    action="store_true",
    help="leave out the paper's solver, which takes most of the time",
)
arguments = options.parse_args()
backend, rows = backend_of(arguments), []
figure, axes = plt.subplots(1, 2, figsize=(12, 5), sharey=True, layout="constrained")
for number, (name, scanner, dose) in enumerate(
    product(arguments.objects, arguments.scanners, DOSES)
):
    key = f"{name}_{scanner}_{dose[0]:g}_{arguments.scale:g}{'_fast' * arguments.no_paper}"
    result = remembered("convergence", key, partial(case, name, scanner, dose))
    label = f"{name}, {scanner.removeprefix('small-')}, {dose[0]:g}, {dose[1]}"
    ours = passes_to_target(result["fast"])
    rows.append([label, [d for p, _, d in result["fast"] if p <= 30][-1], ours, *result["stop"]])
    if "paper" in result:
        theirs = min(passes_to_target(result["paper"]), result["paper"][-1][0])
        more = "> " * (result["paper"][-1][2] >= TARGET_HU)
        rows[-1] += [f"{more}{theirs:.0f}", f"{more}{theirs / ours:.1f}"]
    for solver, style in (("fast", "-"), ("paper", "--")):
        for column, axis in enumerate(axes if solver in result else []):
            curve = np.array(result[solver])
            axis.loglog(
                curve[:, column],
                curve[:, 2],
                style,
                color=plt.cm.tab20(number),
                label=label if solver == "fast" else None,
            )
header = [
    "object, scanner, I0, σ",
    "HU at 30 passes",
    "passes to 10 HU",
    "default stop: passes",
    "default stop: HU",
    "paper: passes to 10 HU",
    "ratio",
]
print_table(header[: len(rows[0])], rows)
for axis, label in zip(axes, ("passes", "seconds"), strict=True):
    axis.set_xlabel(label)
    axis.axhline(TARGET_HU, color="grey", linewidth=0.5)
axes[0].set(
    ylabel="RMS distance to the long run (HU)",
    title="solid: default; dashed: the paper's solver, best μ",
)
axes[0].legend(fontsize=7)
figure.savefig(RESULTS / "convergence.png", dpi=80)
