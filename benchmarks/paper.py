"""The study of Ding, Long, Zhang and Fessler, through the public interface.

Resumable: finished runs are kept under results/. Every iterative method gets the same sweep of λ,
and each run goes on to the stopping rule. FBP is given with the paper's plain ramp and ε = 1, and
with the best filter and ε of a search. Writes tables to standard output, and figures.
"""

import os
from functools import cache, partial
from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import RESULTS, backend_of, parser, print_table, remembered

import mpgrecon
from mpgrecon.simulation import expose, preset

STUDIES = {
    "axial": [(1e4, sigma) for sigma in (20, 30, 40, 50, 60, 70, 100)]
    + [(5e3, sigma) for sigma in (50, 60, 70, 100)],
    "helical": [(1e4, sigma) for sigma in (20, 30, 40, 50, 60)],
}
METHODS = ("fbp", "tuned fbp", "pwls", "sp", "mpg")
STEP = 1.5
# From the paper's tables: percent not positive, then RMSE and SNR of FBP, PWLS, SP and MPG.
PUBLISHED = {
    ("axial", 1e4, 20): (0.5, (160.1, 52.3, 52.0, 51.8), (8.3, 18.0, 18.1, 18.1)),
    ("axial", 1e4, 30): (1.0, (215.8, 55.7, 53.3, 53.0), (5.7, 17.5, 17.8, 17.9)),
    ("axial", 1e4, 40): (1.5, (263.1, 60.6, 55.5, 55.0), (4.0, 16.7, 17.5, 17.6)),
    ("axial", 1e4, 50): (2.0, (303.7, 65.8, 58.0, 57.0), (2.7, 16.0, 17.1, 17.3)),
    ("axial", 1e4, 60): (2.5, (340.3, 70.2, 60.3, 58.8), (1.7, 15.4, 16.8, 17.0)),
    ("axial", 1e4, 70): (3.3, (372.9, 76.3, 62.1, 60.5), (1.0, 14.7, 16.5, 16.7)),
    ("axial", 1e4, 100): (4.6, (458.9, 133.3, 69.9, 64.1), (-0.9, 9.9, 15.5, 16.2)),
    ("axial", 5e3, 50): (4.6, (408.3, 126.2, 66.8, 64.4), (0.2, 10.3, 15.9, 16.2)),
    ("axial", 5e3, 60): (5.5, (453.5, 145.1, 70.7, 67.0), (-0.8, 9.1, 15.4, 15.9)),
    ("axial", 5e3, 70): (6.3, (493.4, 162.3, 73.7, 69.3), (-1.5, 8.2, 15.0, 15.6)),
    ("axial", 5e3, 100): (8.6, (592.2, 186.9, 83.0, 75.5), (-3.1, 6.9, 14.0, 14.8)),
    **{
        ("helical", 1e4, sigma): (share, (), ())
        for sigma, share in zip(range(20, 70, 10), (2.6, 4.0, 5.2, 6.1, 6.9), strict=True)
    },
}


@cache
def exposure(study: str):
    subject = "torso" if study == "axial" else mpgrecon.read_volume(arguments.volume)
    return expose(*preset(f"lightspeed-{study}", arguments.scale), subject)


def run(study: str, dose: tuple[float, float], method: str, **settings) -> dict:
    """The figures and the middle slice of one reconstruction."""

    def compute() -> dict:
        scan = exposure(study).scan(*dose)
        volume = mpgrecon.reconstruct(
            scan, method, device=arguments.device, threads=arguments.threads, **settings
        )
        middle = np.rint(volume.data[len(volume.data) // 2] * 1000 / volume.mu_water).astype(int)
        found = {
            "not_positive": 100 * scan.share_not_positive(),
            "converged": volume.provenance.get("converged", True),
        }
        return (
            mpgrecon.evaluate(volume, scan.truth)
            | found
            | {"settings": settings, "slice": middle.tolist()}
        )

    name = "_".join(
        f"{value:.3g}" if isinstance(value, float) else str(value)
        for value in (study, *dose, method, *settings.values())
    )
    return remembered(FOLDER, name, compute)


def tuned(study: str, dose: tuple[float, float], method: str) -> dict:
    attempt = partial(run, study, dose)
    if method == "fbp":
        return attempt("fbp")
    if method == "tuned fbp":
        trials = [
            attempt("fbp", filter=name, epsilon=share * dose[1])
            for name, share in product(("cosine", "hann"), (0.5, 1.0, 2.0))
        ]
        return min(trials, key=lambda found: found["rmse_hu"])
    place = 0
    while True:
        around = {k: attempt(method, strength=STEP**k) for k in (place, place - 1, place + 1)}
        if (better := min(around, key=lambda k: around[k]["rmse_hu"])) == place:
            return around[place]
        place = better


def tables(study: str, found: dict) -> None:
    def beside(ours: float, published: tuple, index: int | None) -> str:
        return f"{ours:.1f}" + (f" ({published[index]})" if published and index is not None else "")

    for which, (key, title) in enumerate((("rmse_hu", "RMSE in HU"), ("snr_db", "SNR in dB")), 1):
        rows = []
        for dose, results in found.items():
            published = PUBLISHED[study, *dose]
            cells = [
                beside(results[method][key], published[which], index)
                for method, index in zip(METHODS, (0, None, 1, 2, 3), strict=True)
            ]
            rows.append(
                [
                    f"{dose[0]:g}",
                    dose[1],
                    beside(results["mpg"]["not_positive"], published, 0),
                    *cells,
                ]
            )
        print(f"{study}, scale {arguments.scale:g}: {title}, with the paper's in brackets")
        print_table(["I0", "σ", "not positive, %", *METHODS], rows)
    unfinished = [
        (dose, method)
        for dose, results in found.items()
        for method in METHODS
        if not results[method]["converged"]
    ]
    print(f"runs that ended at the iteration limit: {unfinished or 'none'}\n")


def figure(study: str, found: dict) -> None:
    sheet, axes = plt.subplots(
        len(found),
        len(METHODS),
        figsize=(2.6 * len(METHODS), 2.6 * len(found)),
        squeeze=False,
        layout="constrained",
    )
    for row, (dose, results) in zip(axes, found.items(), strict=True):
        for axis, method in zip(row, METHODS, strict=True):
            axis.imshow(results[method]["slice"], cmap="gray", vmin=800, vmax=1200)
            axis.set(title=f"{method}, I0 {dose[0]:g}, σ {dose[1]}", xticks=[], yticks=[])
    sheet.savefig(RESULTS / FOLDER / f"{study}.png", dpi=100)


options = parser(__doc__)
options.add_argument("--scale", type=float, default=2)
options.add_argument("--studies", nargs="+", default=list(STUDIES), choices=STUDIES)
options.add_argument(
    "--volume",
    default=Path(os.environ.get("MPGRECON_TEST_DATA", ""), "chest.nii.gz"),
    help="the helical study's CT volume",
)
options.add_argument("--only", nargs=2, type=float, metavar=("I0", "SIGMA"), help="one dose")
arguments = options.parse_args()
backend_of(arguments)
FOLDER = f"paper_{arguments.scale:g}"
for study in arguments.studies:
    doses = [dose for dose in STUDIES[study] if arguments.only in (None, list(dose))]
    found = {dose: {method: tuned(study, dose, method) for method in METHODS} for dose in doses}
    tables(study, found)
    figure(study, found)
