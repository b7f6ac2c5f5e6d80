"""What the default image owes to its prior, to the cap on bright rays, and to voxel means.

Each prior is solved with neither, with each and with both, at its automatic λ. Without either, and
with both, it is also given its best strength. Resumable.
"""

import logging
from collections.abc import Callable
from functools import cache, partial
from itertools import product

import numpy as np
from bodies import DOSES, MEASURED, exposure, full_and_low_dose, percent_from
from common import backend_of, descend, parser, print_table, public_data, remembered
from scipy import ndimage

from mpgrecon import Scan, Volume, evaluate, read_scan, reconstruct
from mpgrecon.simulation import expose, preset

PRIORS, FACTOR = ("l1", "tv2"), 1.5
PARTS = {
    "neither": (False, False),
    "cap": (True, False),
    "means": (False, True),
    "both": (True, True),
}
Case = tuple[Scan, Callable[[Volume], float]]  # a scan, and the error of a volume of it


def solve(scan: Scan, **settings) -> Volume:
    return reconstruct(scan, device=arguments.device, threads=arguments.threads, **settings)


def simulated(name: str, dose: tuple[float, float]) -> Case:
    """The RMSE in HU."""
    exposed = expose(*preset("small-fan"), "torso") if name == "fan" else exposure(name)
    scan = exposed.scan(*dose)
    return scan, lambda volume: evaluate(volume, scan.truth)["rmse_hu"]


def xcist() -> Case:
    """The error's standard deviation in soft tissue, in HU. Its mean is the bowtie's doing."""
    scan = read_scan(public_data() / "xcist/pelvis_10mAs.h5")

    def error(volume: Volume) -> float:
        truth = scan.truth.resampled(volume.grid).data / scan.truth.mu_water
        soft = ndimage.binary_erosion(np.abs(truth - 1) < 0.15, np.ones((1, 3, 3)))
        return 1000 * float(np.std((volume.data / scan.truth.mu_water - truth)[soft]))

    return scan, error


def measured(name: str) -> Case:
    """The distance from the full dose's FBP, in percent of its RMS value."""
    full, low = full_and_low_dose(name)
    return low, partial(percent_from, solve(full, method="fbp"))


def error(label: str, case: Callable[[], Case], prior: str, part: str, step: int = 0) -> float:
    def compute() -> float:
        (scan, score), (cap, means) = case(), PARTS[part]
        return score(solve(scan, prior=prior, cap=cap, voxel_means=means, strength=FACTOR**step))

    return remembered("ablation", f"{label}_{prior}_{part}_{step}", compute)


def least_error(label: str, case: Callable[[], Case], prior: str, part: str) -> float:
    score = partial(error, label, case, prior, part)
    return score(descend(lambda place: score(place[0]), (0, 0), axes=1)[0])


CASES = {
    f"{name} ({dose[0]:g}, {dose[1]})": partial(simulated, name, dose)
    for name, dose in product(("fan", "pelvis", "neck"), DOSES)
}
CASES |= {"XCIST pelvis": xcist} | {name: partial(measured, name) for name in MEASURED}
arguments = parser(__doc__).parse_args()
backend_of(arguments)
logging.basicConfig(level=logging.ERROR)
automatic, best = [], []
for label, maker in CASES.items():
    case = cache(maker)
    automatic.append([label, *(error(label, case, *each) for each in product(PRIORS, PARTS))])
    corners = list(product(PRIORS, ("neither", "both")))
    best.append([label, *(least_error(label, case, *each) for each in corners)])
print_table(
    ["automatic λ", *(f"{prior}, {part}" for prior, part in product(PRIORS, PARTS))], automatic
)
print_table(["best strength", *(f"{prior}, {part}" for prior, part in corners)], best)
