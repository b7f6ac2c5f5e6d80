"""The study of Ding, Long, Zhang and Fessler, through the command line.

Every dose runs at --scale, and I0 = 1e4, σ = 60 also at full size. Scans, volumes, tables and
figures go under results/, and a rerun goes on where the last one stopped.

Each iterative method gets the same search of λ, by RMSE, and every run starts afresh and goes on
to the stopping rule. The ε of PWLS, and the ε and filter of "tuned fbp", are searched too. "fbp"
is the plain ramp with ε = 1. Full size takes the settings found at --scale. The prior is the
paper's ℓ1, but for "default", which is MPG with no options and no search.
"""

import os
from contextlib import redirect_stdout
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import published
from commands import Commands
from common import RESULTS, Place, backend_of, descend, parser, print_table, remembered

from mpgrecon import read_scan, read_volume
from mpgrecon.report.pictures import PAPER_WINDOW, planes
from mpgrecon.settings import FILTERS

Dose = tuple[float, float]  # I0 and σ
Results = dict[Dose, dict[str, dict]]
REFERENCE: Dose = (1e4, 60)
METHODS = ("fbp", "tuned fbp", "pwls", "sp", "mpg", "default")
FOLDER = RESULTS / "paper"


def scan(study: str, scale: float, dose: Dose) -> str:
    return commands.scan(
        f"{study}_{scale:g}_{dose[0]:g}_{dose[1]:g}.h5",
        f"--preset lightspeed-{study} --scale {scale} --I0 {dose[0]} --sigma {dose[1]} --phantom",
        "torso" if study == "axial" else str(arguments.volume.resolve()),
    )


def settings(method: str, sigma: float, place: Place) -> dict[str, str]:
    """The options at a place in the search: (steps of ε from σ, steps of λ or of the filter)."""
    epsilon, strength = f"{sigma * 2 ** place[0]:g}", f"{1.5 ** place[1]:.3g}"
    window = FILTERS[min(max(len(FILTERS) - 1 + place[1], 0), len(FILTERS) - 1)]
    return {
        "fbp": {"method": "fbp"},
        "tuned fbp": {"method": "fbp", "filter": window, "epsilon": epsilon},
        "pwls": {"method": "pwls", "prior": "l1", "strength": strength, "epsilon": epsilon},
        "default": {"method": "mpg"},
    }.get(method, {"method": method, "prior": "l1", "strength": strength})


def run(study: str, scale: float, dose: Dose, method: str, place: Place) -> dict:
    source, chosen = scan(study, scale, dose), settings(method, dose[1], place)
    name = "_".join([source.removesuffix(".h5"), *chosen.values()])
    options = " ".join(f"--{option} {value}" for option, value in chosen.items())
    line = f"{source} {options} --resume -o {name}.h5"
    return remembered("paper/runs", name, lambda: commands.recon(line) | {"options": options})


@cache
def best_place(study: str, dose: Dose, method: str) -> Place:
    def rmse(place: Place) -> float:
        return run(study, arguments.scale, dose, method, place)["rmse_hu"]

    if method == "default":
        return 0, 0
    if dose == REFERENCE:
        return descend(rmse, (0, 0), axes=2)
    return descend(rmse, best_place(study, REFERENCE, method), axes=1 if arguments.quick else 2)


def not_positive(study: str, scale: float, dose: Dose) -> float:
    path = FOLDER / scan(study, scale, dose)
    return remembered("paper/runs", path.stem, lambda: 100 * read_scan(path).share_not_positive())


def print_figures(study: str, scale: float, results: Results) -> None:
    for figure, title in (("rmse_hu", "RMSE in HU"), ("snr_db", "SNR in dB")):
        rows = []
        for dose, runs in results.items():
            paper = published.STUDIES[study][dose]
            theirs = dict(zip(published.METHODS, getattr(paper, figure), strict=False))
            share = f"{not_positive(study, scale, dose):.1f} ({paper.not_positive})"
            cells = [
                f"{found[figure]:.1f}" + (f" ({theirs[method]})" if method in theirs else "")
                for method, found in runs.items()
            ]
            rows.append([f"{dose[0]:g}", f"{dose[1]:g}", share, *cells])
        print(f"{study}, scale {scale:g}: {title}, with the paper's in brackets\n")
        print_table(["I0", "σ", "not positive, %", *arguments.methods], rows)


def print_runs(results: Results) -> None:
    header = ["I0", "σ", "options", "bias, HU", "passes", "converged", "minutes", "projection"]
    rows = [
        [
            f"{dose[0]:g}",
            f"{dose[1]:g}",
            found["options"],
            found["bias_hu"],
            found.get("passes", ""),
            found.get("converged", ""),
            found["wall"] / 60,
            f"{found['projecting'] / found['wall']:.0%}" if "passes" in found else "",
            f"{found['mib'] / 1024:.2f}",
        ]
        for dose, runs in results.items()
        for found in runs.values()
    ]
    print_table([*header, "peak, GiB"], rows)


def draw(results: Results, path: Path) -> None:
    """The middle slices in the paper's window, without the air above and below."""
    size = 3 * len(arguments.methods), 2.05 * len(results) + 0.2
    sheet, axes = plt.subplots(
        len(results), len(arguments.methods), figsize=size, squeeze=False, layout="constrained"
    )
    for row, (dose, runs) in zip(axes, results.items(), strict=True):
        row[0].set_ylabel(f"I0 {dose[0]:g}, σ {dose[1]:g}")
        for axis, (method, found) in zip(row, runs.items(), strict=True):
            image = planes(read_volume(FOLDER / found["volume"]))[0].values
            air = len(image) // 5
            axis.imshow(image[air:-air], cmap="gray", clim=PAPER_WINDOW)
            axis.set(title=f"{method}: {found['rmse_hu']:.1f} HU", xticks=[], yticks=[])
    sheet.savefig(path, dpi=110)


def report(study: str, scale: float, doses: list[Dose]) -> None:
    results = {
        dose: {
            method: run(study, scale, dose, method, best_place(study, dose, method))
            for method in arguments.methods
        }
        for dose in doses
    }
    name = f"{study}_scale_{scale:g}"
    tables = FOLDER / f"{name}.md"
    with tables.open("w", encoding="utf-8") as file, redirect_stdout(file):
        print_figures(study, scale, results)
        print_runs(results)
    print(tables.read_text(encoding="utf-8"), flush=True)
    draw(results, FOLDER / f"{name}.png")


options = parser(__doc__)
options.add_argument("--scale", type=float, default=2)
options.add_argument(
    "--studies", nargs="+", default=[*published.STUDIES], choices=published.STUDIES
)
options.add_argument(
    "--quick", action="store_true", help="search λ and the filter at I0 = 1e4, σ = 60 alone"
)
options.add_argument(
    "--only", nargs=2, type=float, metavar=("I0", "SIGMA"), help="one dose, at --scale"
)
options.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
options.add_argument("--no-full-size", action="store_true")
options.add_argument(
    "--volume",
    type=Path,
    default=Path(os.environ.get("MPGRECON_TEST_DATA", ""), "chest.nii.gz"),
    help="the helical study's CT volume",
)
arguments = options.parse_args()
if "helical" in arguments.studies and not arguments.volume.exists():
    options.error(f"{arguments.volume} does not exist; name a CT volume with --volume")
backend_of(arguments)
commands = Commands(FOLDER, arguments)
for study in arguments.studies:
    if doses := [dose for dose in published.STUDIES[study] if arguments.only in (None, list(dose))]:
        report(study, arguments.scale, doses)
if not (arguments.no_full_size or arguments.only):
    for study in arguments.studies:
        report(study, 1, [REFERENCE])
