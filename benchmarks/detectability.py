"""NPS, TTF and d′ of each method, on XCIST's scans of the phantom of inserts. Resumable.

The scans are calibrated with one of a water cylinder, as on a clinical scanner. The first table has
the figures of `evaluate --task`, from the rods of 30 mm. A prior may treat a small detail worse
than those predict, so the second looks at the rods of 5 mm themselves: the share of their contrast
that is kept within their outline, and the d′ of an observer who averages over that outline.
"""

from functools import partial

import numpy as np
import xcist_draws
from common import RESULTS, parser, print_table

from mpgrecon import Grid, NamedRoi, measure_task, read_scan, read_volume, reconstruct, write_volume
from mpgrecon.simulation import insert_rois, phantoms, preset

DOSES = {"routine": 200, "ultra-low": 5}  # mAs
METHODS = {
    "FBP, ramp": {"method": "fbp"},
    "FBP, Hann": {"method": "fbp", "filter": "hann"},
    "l1": {"prior": "l1"},
    "default": {},
    "refined": {"refine": True},
}
GRID = Grid((1, 448, 448), (1.0, 0.7, 0.7))
BESIDE = np.arange(-4, 5)[np.abs(np.arange(-4, 5)) > 1] / 9  # places between the small rods


def volume_path(mas, method, seed):
    return RESULTS / "detectability" / f"{mas}_{list(METHODS).index(method)}_{seed}.h5"


def make_volumes(mas, seed, arguments):
    scan = None
    for method, settings in METHODS.items():
        if not (path := volume_path(mas, method, seed)).exists():
            water = xcist_draws.draw("water", 2000, 0)
            scan = scan or read_scan(xcist_draws.draw("inserts", mas, seed), water_scan=water)
            device = {"device": arguments.device, "threads": arguments.threads}
            path.parent.mkdir(parents=True, exist_ok=True)
            write_volume(reconstruct(scan, grid=GRID, **settings, **device), path)


def small_rods(volumes):
    """For each contrast, the share that is kept, and d′ with half of its 95% interval."""

    def means(place):
        roi = NamedRoi("", *phantoms.on_ring(phantoms.DETAIL_RING, place), phantoms.DETAIL_RADIUS)
        box = roi.box(grid := volumes[0].grid, roi.radius, range(1))
        inside = roi.distances(grid, box) <= roi.radius
        return [1000 * each.data[box][inside].mean() / each.mu_water for each in volumes]

    for place, hu in enumerate(phantoms.INSERTS):
        rod, water = np.array(means(place)), np.array([means(place + step) for step in BESIDE])
        signal = rod.mean() - water.mean()
        d = abs(signal) / np.sqrt((rod.var(ddof=1) + water.var(axis=1, ddof=1).mean()) / 2)
        yield signal / hu, d, 2 * np.sqrt((1 + d**2 / 8) / len(rod))


def with_interval(row, key, digits):
    return (
        "{:.{n}f} ± {:.{n}f}".format(row[key], row[f"{key}_ci"] or np.nan, n=digits)
        if row[key]
        else "-"
    )


def main():
    options = parser(__doc__)
    options.add_argument("--draws", type=int, default=16)
    options.add_argument("--reverse", action="store_true", help="for a second process")
    arguments, large, small = options.parse_args(), [], []
    seeds, rois = range(1, arguments.draws + 1), insert_rois(preset("lightspeed-axial")[0])
    for seed in seeds[:: -1 if arguments.reverse else 1]:
        for mas in DOSES.values():
            make_volumes(mas, seed, arguments)
    for mas in DOSES.values():
        for method in METHODS:
            volumes = list(map(read_volume, map(partial(volume_path, mas, method), seeds)))
            rows = measure_task(volumes, rois)
            noise = [f"{rows[0]['noise_hu']:.1f}", f"{rows[0]['nps_frequency']:.3f}"]
            ttfs = [f"{r['ttf50']:.2f}" if r["total_cnr"] >= 15 else "-" for r in rows]
            large.append([mas, method, *noise, " / ".join(ttfs)])
            large[-1] += [with_interval(row, "d_prime", 1) for row in rows]
            cells = (f"{kept:.0%}; {d:.1f} ± {half:.1f}" for kept, d, half in small_rods(volumes))
            small.append([mas, method, *cells])
    rods = [f"{hu} HU" for hu in phantoms.INSERTS]
    print(
        f"{arguments.draws} draws. TTF50 is for each rod in turn, where its total CNR is 15 or more"
    )
    print_table(
        ["mAs", "method", "noise, HU", "NPS mean f", "TTF50", *(f"d′, {r}" for r in rods)], large
    )
    print_table(["mAs", "method", *rods], small)


if __name__ == "__main__":
    main()
