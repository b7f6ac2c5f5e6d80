"""The default image beside that of --prior l1, which was the default of 0.2.0. Resumable.

bodies: real anatomy and phantoms in a cone, with a contact sheet for each dose.
lambda: the automatic λ on those, against the best of a sweep.
geometries: spot checks in the other geometries.
measured: the real walnut and tooth at a lower dose, against the FBP of their full dose.
"""

import logging
from functools import partial
from itertools import product

import numpy as np
from bodies import BODIES, DOSES, FITTED, MEASURED, body, exposure, full_and_low_dose, percent_from
from common import RESULTS, backend_of, best, parser, print_table, remembered, sweep
from PIL import Image, ImageDraw
from scipy import ndimage

from mpgrecon import Scan, Volume, evaluate, reconstruct
from mpgrecon.report.metrics import Roi
from mpgrecon.simulation import expose, preset

PRIORS = ("l1", "tv2")
SOFT_TISSUE, WINDOW = (0.9, 1.1), (0.8, 1.2)  # times water
SCANNERS = {"small-parallel": 1, "small-fan": 1, "small-helical": 1.5}  # with their scales
FOLDER, ZOOM = RESULTS / "quality", 2


def solve(scan: Scan, **settings) -> Volume:
    return reconstruct(scan, device=arguments.device, threads=arguments.threads, **settings)


def keep_slice(case: str, volume: Volume, white: float) -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    np.save(FOLDER / f"{case}.npy", volume.data[len(volume.data) // 2] / white)


def soft_tissue_bias(volume: Volume, truth: Volume) -> float:
    """The mean error in HU where the truth is soft tissue, away from its edges."""
    slices, mask = Roi().on(volume.grid)
    water = truth.data / truth.mu_water
    soft = (water > SOFT_TISSUE[0]) & (water < SOFT_TISSUE[1]) & mask
    soft = ndimage.binary_erosion(soft, np.ones((1, 3, 3)))[slices]
    return 1000 * float((volume.data / truth.mu_water - water)[slices][soft].mean())


def scores(case: str, scan_of, prior: str) -> dict[str, float]:
    def compute() -> dict[str, float]:
        scan = scan_of()
        volume, truth = solve(scan, prior=prior), scan.truth
        keep_slice(f"{case}_{prior}", volume, truth.mu_water)
        keep_slice(f"{case}_truth", truth, truth.mu_water)
        found = {"bias": soft_tissue_bias(volume, truth), "passes": volume.provenance["passes"]}
        return evaluate(volume, truth) | found

    return remembered("quality", f"{case}_{prior}", compute)


def compare(scans: dict, heading: str, sheet: str) -> None:
    """A table and a contact sheet. `scans` has a case's name and its scan's maker, by label."""
    rows = []
    for label, (case, scan_of) in scans.items():
        old, new = (scores(case, scan_of, prior) for prior in PRIORS)
        change = 100 * (new["rmse_hu"] / old["rmse_hu"] - 1)
        rows.append([label, old["rmse_hu"], new["rmse_hu"], change])
        for key, style in (("ssim", ".3f"), ("bias", ".1f"), ("passes", ".0f")):
            rows[-1].append(f"{old[key]:{style}} → {new[key]:{style}}")
    figures = ["RMSE of l1, HU", "RMSE of tv2, HU", "change, %", "SSIM", "bias, HU", "passes"]
    print_table([heading, *figures], rows)
    contact_sheet([case for case, _ in scans.values()], WINDOW, sheet)


def contact_sheet(cases: list[str], window: tuple[float, float], name: str) -> None:
    """A row for each case, cut to its object: the truth, l1 and tv2."""
    strips = []
    for case in cases:
        images = [np.load(FOLDER / f"{case}_{kind}.npy") for kind in ("truth", *PRIORS)]
        seen = np.flatnonzero((ndimage.uniform_filter(images[0], 9) > window[0]).any(axis=1))
        row = np.hstack(images)[max(0, seen[0] - 12) : seen[-1] + 12]
        grey = np.interp(row, window, (0, 255)).astype(np.uint8)
        strip = Image.fromarray(grey.repeat(ZOOM, 0).repeat(ZOOM, 1))
        for column, kind in enumerate((f"{case}: truth", *PRIORS)):
            ImageDraw.Draw(strip).text((4 + column * strip.width // 3, 4), kind, fill=255)
        strips.append(np.asarray(strip))
    width = max(strip.shape[1] for strip in strips)
    padded = [np.pad(strip, ((0, 0), (0, width - strip.shape[1]))) for strip in strips]
    Image.fromarray(np.vstack(padded)).save(FOLDER / f"{name}.png")


def label_of(name: str) -> str:
    return name + " (fitted)" * (name in FITTED)


def cone_scan(name: str, dose: tuple[float, float]) -> Scan:
    return exposure(name).scan(*dose)


def bodies() -> None:
    for dose in arguments.doses:
        scans = {
            label_of(name): (f"{name}_{dose[0]:g}", partial(cone_scan, name, dose))
            for name in arguments.objects
        }
        compare(scans, "I0 {:g}, σ {}".format(*dose), f"bodies_{dose[0]:g}")


def automatic_lambda() -> None:
    def excess(name: str, dose: tuple[float, float]) -> str:
        points = remembered(
            "quality",
            f"{name}_{dose[0]:g}_sweep",
            lambda: sweep(cone_scan(name, dose), backend_of(arguments), factor=1.4),
        )
        automatic, least = next(point for point in points if point["strength"] == 1), best(points)
        percent = 100 * (automatic["rmse_hu"] / least["rmse_hu"] - 1)
        return f"{percent:.1f} ({least['strength']:.1f})"

    print("Percent by which the automatic λ's RMSE exceeds the sweep's best, and the best strength")
    print_table(
        ["object", *("I0 {:g}, σ {}".format(*dose) for dose in arguments.doses)],
        [
            [label_of(name), *(excess(name, dose) for dose in arguments.doses)]
            for name in arguments.objects
        ],
    )


def geometries() -> None:
    def scan(scanner: str, name: str) -> Scan:
        return expose(*preset(scanner, SCANNERS[scanner]), body(name)).scan(*DOSES[0])

    scans = {
        f"{name}, {scanner}": (f"{name}_{scanner}", partial(scan, scanner, name))
        for scanner, name in product(SCANNERS, ("pelvis", "torso"))
    }
    compare(scans, "I0 {:g}, σ {}".format(*DOSES[0]), "geometries")


def measured() -> None:
    def case(name: str) -> list[float]:
        full, low = full_and_low_dose(name)
        reference = solve(full, method="fbp")
        white = float(np.percentile(reference.data, 99))
        keep_slice(f"{name}_truth", reference, white)
        found = []
        for prior in PRIORS:
            keep_slice(f"{name}_{prior}", volume := solve(low, prior=prior), white)
            found.append(percent_from(reference, volume))
        return found

    print("Percent from the full-dose FBP, as a ratio of RMS values")
    print_table(
        ["scan", "I0", "σ", *PRIORS],
        [
            [name, *dose, *remembered("quality", name, partial(case, name))]
            for name, dose in MEASURED.items()
        ],
    )
    contact_sheet(list(MEASURED), (0.1, 1.1), "measured")


PARTS = {"bodies": bodies, "lambda": automatic_lambda, "geometries": geometries}
PARTS["measured"] = measured
options = parser(__doc__)
options.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
options.add_argument("--objects", nargs="+", choices=BODIES, default=BODIES)
options.add_argument("--doses", nargs="+", type=float, choices=dict(DOSES), help="their I0")
arguments = options.parse_args()
arguments.doses = [dose for dose in DOSES if not arguments.doses or dose[0] in arguments.doses]
logging.basicConfig(format="%(levelname)s: %(message)s")
for part in arguments.only:
    PARTS[part]()
