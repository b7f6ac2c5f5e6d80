"""The default on XCIST's scans at 5 and 10 mAs: its λ against a sweep, its specks, and d′.

The reference is the default's image of the same object at 200 mAs. Specks are connected voxels of
plain water that lie more than 100 HU from their surroundings. For d′, discs on a lattice in the
water are multiplied into the measured readings, so the noise is XCIST's own. The observer is a
matched filter without prewhitening.
"""

import logging
from dataclasses import replace
from functools import cache, partial

import numpy as np
from common import backend_of, parser, print_table, public_data, remembered
from scipy import ndimage, stats

from mpgrecon import Projector, Settings, read_scan, reconstruct
from mpgrecon.distributed import LocalScan
from mpgrecon.reconstruction import Reconstruction

PAIRS = {"inserts_5mAs": "inserts_200mAs", "pelvis_10mAs": "pelvis_200mAs"}
STRENGTHS = (1.0, 1.4, 2.0, 0.7)
DISCS = ((4.0, 100), (8.0, 30))  # diameters in mm, and contrasts in HU
SPACING, SPECK = 24, 100  # voxels; HU


@cache
def scan_of(name):
    return read_scan(public_data() / "xcist" / f"{name}.h5")


def image(scan, **settings):
    volume = reconstruct(scan, device="cpu", threads=arguments.threads, **settings)
    return 1000 * volume.data[0] / scan.truth.mu_water


def errors_of(name):
    low, reference = scan_of(name), image(scan_of(PAIRS[name]))
    body = ndimage.binary_fill_holes(low.truth.data[0] > low.truth.mu_water / 2)
    run = Reconstruction(LocalScan.whole(low), None, Settings(), backend_of(arguments))
    images = [1000 * each.data[0] / low.truth.mu_water for each in run.volumes(STRENGTHS)]
    return [float(np.sqrt(np.mean((each - reference)[body] ** 2))) for each in images]


def texture():
    scan = scan_of("inserts_5mAs")
    truth, plain = scan.truth, image(scan)
    water = ndimage.minimum_filter(np.abs(truth.data[0] / truth.mu_water - 1) < 0.005, 15)
    level = ndimage.gaussian_filter(plain * water, 20) / ndimage.gaussian_filter(
        1.0 * water, 20
    ).clip(1e-9)
    noise = (plain - level) * water
    found = [
        ndimage.label(np.abs(noise) > SPECK)[1],
        noise[water].std(),
        stats.kurtosis(noise[water]),
    ]
    lattice = np.zeros_like(water)
    lattice[::SPACING, ::SPACING] = True
    lattice &= water
    apart = ndimage.distance_transform_edt(~lattice) * truth.grid.voxel_size[2]
    for width, contrast in DISCS:
        discs = (0.5 + (width / 2 - apart) / truth.grid.voxel_size[2]).clip(0, 1)
        added = Projector(scan.geometry, truth.grid).forward(
            discs[None] * contrast / 1000 * truth.mu_water
        )
        marked = image(replace(scan, counts=scan.counts * np.exp(-added))) - level
        y, x = np.argwhere(lattice)[0]
        template = discs[y - 7 : y + 8, x - 7 : x + 8] / discs.sum() * lattice.sum()
        present, absent = (ndimage.correlate(each, template) for each in (marked, plain - level))
        signal = (present - absent)[lattice].mean()
        found += [signal / np.sqrt((present[lattice].var() + absent[water].var()) / 2), signal]
    return [float(each) for each in found]


def main():
    rows = []
    for name in () if arguments.no_sweep else PAIRS:
        errors = remembered("low_dose", name, partial(errors_of, name))
        rows.append([name, *errors, 100 * (errors[0] / min(errors) - 1)])
    print_table(["HU from 200 mAs at strength", *map(str, STRENGTHS), "% over the best"], rows)
    header = ["specks", "noise, HU", "excess kurtosis"]
    header += [f"{what}, {width:g} mm of {hu} HU" for width, hu in DISCS for what in ("d′", "HU")]
    print_table(header, [[f"{each:.3g}" for each in remembered("low_dose", "texture", texture)]])


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--no-sweep", action="store_true")
    arguments = options.parse_args()
    logging.disable(logging.WARNING)
    main()
