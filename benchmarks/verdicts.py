"""How often the verdict is right, on seeded scans with one flaw each and on clean ones.

A flaw counts if it more than doubles the RMSE, after the truth has been moved to fit best, since no
reading tells where a drifting object should lie. A solve is cut off after ITERATIONS, and a doubt
of its convergence alone does not count as noticing. With --time, it measures what the audit adds
to the default on the paper's axial scan.
"""

import logging
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import product
from unittest import mock

import numpy as np
import spoilt
from common import parser, print_table, remembered
from scipy import ndimage, optimize

from mpgrecon import reconstruct, simulate
from mpgrecon.errors import InputError
from mpgrecon.reconstruction import iterative, run
from mpgrecon.simulation import preset

ITERATIONS = 40
FIRST_SEED = 20  # the limits were set on others
FLAWED_COLUMNS, FLAWED_DOSES = (256, 128, 256, 384, 128), (3e3, 1e6)
CLEAN_COLUMNS, CLEAN_DOSES = (128, 256, 512) * 7 + (128, 1024, 1024, 2048), (200, 1e7)


def error(volume, truth):
    """The RMSE of the middle slice at the best shift, in the truth's units."""
    image, expected = (each.data[len(each.data) // 2] for each in (volume, truth))
    # Both are smoothed for the search, which would otherwise favour the blur of a half step.
    blurred = [ndimage.gaussian_filter(each, 1.5) for each in (image, expected)]
    shift = optimize.least_squares(
        lambda by: (ndimage.shift(blurred[1], by, order=1) - blurred[0]).ravel() / expected.max(),
        np.full(2, 0.01),
        diff_step=0.1,
        max_nfev=8,
    ).x
    moved = np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(expected), shift)).real
    return float(min(np.sqrt(np.mean((image - each) ** 2)) for each in (expected, moved)))


def outcome(measured, iterations=200):
    try:
        volume = reconstruct(
            spoilt.as_read(measured), device="cpu", threads=1, iterations=iterations
        )
    except InputError as refusal:
        return {"refused": str(refusal)}
    findings = volume.provenance["fit"]["findings"]
    serious = [each for each in findings if each["severity"] != "note"]
    return {
        "error": error(volume, measured.truth),
        "causes": [each["cause"] for each in serious],
        "poor": volume.provenance["fit"]["verdict"] == "poor",
        "zingers": any(each["cause"].startswith(("zingers", "outliers")) for each in findings),
    }


@cache
def base(seed):
    return spoilt.Clean.drawn(seed, FLAWED_COLUMNS[seed % len(FLAWED_COLUMNS)], FLAWED_DOSES)


def flawed(case):
    seed, flaw = case
    clean, size = base(seed), np.random.default_rng([seed, *flaw.encode()]).random()

    def solved(control):
        return outcome(clean.measured(flaw, size, control), ITERATIONS)

    control = f"{seed}_{flaw if flaw in spoilt.CHANGE_THE_DOSE else 'none'}_control"
    found = remembered("verdicts", f"{seed}_{flaw}", lambda: solved(False))
    return found | {"control": remembered("verdicts", control, lambda: solved(True))["error"]}


def clean(seed):
    scan = spoilt.Clean.drawn(100 + seed, CLEAN_COLUMNS[seed % len(CLEAN_COLUMNS)], CLEAN_DOSES)
    return remembered("verdicts", f"clean_{seed}", lambda: outcome(scan.measured())) | {
        "scan": str(scan)
    }


def sweep(pool, flaws, seeds):
    cases, counts = (
        list(product(range(FIRST_SEED, FIRST_SEED + seeds), (flaw.__name__ for flaw in flaws))),
        Counter(),
    )
    for (seed, flaw), found in zip(
        cases, pool.map(flawed, cases, chunksize=len(flaws)), strict=True
    ):
        if "refused" not in found and found["error"] > 2 * found["control"]:
            noticed = bool(set(found["causes"]) - {"convergence"})
            for name in (flaw, "all"):
                counts.update({(name, 0): 1, (name, 1): noticed, (name, 2): found["poor"]})
            if not noticed:
                print(
                    f"missed: {flaw} at {found['error'] / found['control']:.1f} times, {base(seed)}"
                )
    names = [*(flaw.__name__ for flaw in flaws), "all"]
    rows = [[name, *(int(counts[name, column]) for column in range(3))] for name in names]
    print_table(["flaw", "RMSE more than doubled", "of those, not good", "poor"], rows)


def audit_time(threads):
    """The seconds of the audit and its pictures, and of the rest of the same run."""
    scan, spent = simulate(*preset("lightspeed-axial")), []

    def timed(module, name):
        function = getattr(module, name)

        def call(*arguments):
            start = time.perf_counter()
            result = function(*arguments)
            spent.append(time.perf_counter() - start)
            return result

        return mock.patch.object(module, name, call)

    with timed(iterative, "audit_solve"), timed(run, "beside_image"):
        start = time.perf_counter()
        fit = reconstruct(scan, device="cpu", threads=threads).provenance["fit"]
        rest = time.perf_counter() - start - sum(spent)
    print(
        f"the audit adds {sum(spent) / rest:.1%}; {fit['verdict']}, with findings {fit['findings']}"
    )


def main():
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=12, help="scans with each flaw")
    options.add_argument("--clean", type=int, default=100, help="clean scans")
    options.add_argument("--parts", nargs="+", default=["seen", "clean", "held-out"])
    options.add_argument("--time", action="store_true")
    arguments = options.parse_args()
    logging.disable(logging.WARNING)
    if arguments.time:
        return audit_time(arguments.threads)
    with ProcessPoolExecutor(arguments.threads) as pool:
        for part in arguments.parts:
            if part != "clean":
                sweep(pool, spoilt.SEEN if part == "seen" else spoilt.HELD_OUT, arguments.seeds)
                continue
            found = list(pool.map(clean, range(arguments.clean)))
            alarms = [each for each in found if each.get("causes", True) or each["zingers"]]
            print(f"false alarms in {len(found)} clean scans: {len(alarms)}", *alarms, sep="\n")


if __name__ == "__main__":
    main()
