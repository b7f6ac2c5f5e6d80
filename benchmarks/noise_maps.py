"""The noise map of one scan, against the spread of many scans of its object. Resumable.

Each figure is the share of the object in which the map is within 20% of a spread. That of 30 draws
is itself uncertain by 13% or more, so the spread of the other draws is held against it too.
"""

import logging
import time
from functools import cache

import numpy as np
import xcist_draws
from common import RESULTS, parser, phantom, print_table, remembered
from scipy import ndimage

from mpgrecon import Geometry, Grid, read_scan, reconstruct
from mpgrecon.simulation import expose, preset

FEW, WITHIN = 30, 0.2
METHODS = {"default": {"check_lambda": False}, "FBP": {"method": "fbp", "filter": "hann"}}


@cache
def exposure(name):
    if name == "torso":
        return expose(*preset("small-cone"))
    geometry = Geometry(np.arange(360) / 2, 8, 256, column_pitch=1.5, row_pitch=1.5)
    return expose(geometry, None, phantom("chest"))


def from_xcist(name, mas, seed):
    return read_scan(xcist_draws.draw(name, mas, seed)), Grid((1, 400, 400), (1.0, 1.0, 1.0))


# Each gives the scan of a seed, and its grid.
CASES = {
    "torso, cone": lambda seed: (exposure("torso").scan(1e4, 60, seed), None),
    "chest, parallel": lambda seed: (exposure("chest").scan(3e3, 20, seed), None),
    "XCIST inserts, 200 mAs": lambda seed: from_xcist("inserts", 200, seed),
    "XCIST pelvis, 10 mAs": lambda seed: from_xcist("pelvis", 10, seed),
}


def images(case, seed, device):
    path = RESULTS / "noise_maps" / f"{list(CASES).index(case)}_{seed}.npy"
    if not path.exists():
        scan, grid = CASES[case](seed)
        path.parent.mkdir(parents=True, exist_ok=True)
        found = [reconstruct(scan, grid=grid, **each, **device).data for each in METHODS.values()]
        np.save(partial := path.with_suffix(".partial.npy"), found)
        partial.replace(path)
    return np.load(path)


def figures(case, draws, device):
    stacks = np.stack([images(case, seed, device) for seed in range(1, draws + 1)], axis=1)
    body = np.array([ndimage.binary_fill_holes(each > 0.005) for each in stacks[0].mean(axis=0)])
    ends = len(body) // 5 * (len(body) > 10)  # a cone does not see its outer slices whole
    body[:ends] = body[len(body) - ends :] = False
    rows = []
    for (method, settings), stack in zip(METHODS.items(), stacks[:, :, body], strict=True):
        seconds = []
        for wanted in (False, True):
            start, (scan, grid) = time.perf_counter(), CASES[case](1)
            volume = reconstruct(scan, grid=grid, noise_map=wanted, **settings, **device)
            seconds.append(time.perf_counter() - start)
        few, others, every = (
            each.std(axis=0, ddof=1) for each in (stack[:FEW], stack[FEW:], stack)
        )
        pairs = (volume.noise[body], few), (others, few), (volume.noise[body], every)
        shares = [f"{np.mean(np.abs(one - true) < WITHIN * true):.0%}" for one, true in pairs]
        ratios = np.percentile(volume.noise[body] / every.clip(1e-12), (5, 50, 95))
        spread = "{1:.2f} ({0:.2f} to {2:.2f})".format(*ratios)
        rows.append([case, method, *shares, spread, f"{seconds[1] / seconds[0]:.2f}"])
    return rows


def main():
    options = parser(__doc__)
    options.add_argument("--draws", type=int, default=90)
    arguments, rows = options.parse_args(), []
    logging.disable(logging.WARNING)
    device = {"device": arguments.device, "threads": arguments.threads}
    for number, case in enumerate(CASES):
        name = f"{number}_of_{arguments.draws}"
        rows += remembered("noise_maps", name, lambda: figures(case, arguments.draws, device))  # noqa: B023
    header = ["scan", "method", f"map, {FEW} draws", "other draws, those", "map, all draws"]
    print_table([*header, "map over spread (5% to 95%)", "time over a run's"], rows)


if __name__ == "__main__":
    main()
