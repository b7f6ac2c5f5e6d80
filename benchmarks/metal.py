"""Bone and metal on XCIST's scans, beside normalised metal artefact reduction (NMAR).

The hips give the RMS error of the soft tissue between them, and the inserts the band between two
bones, less the water beside it. Both have their spectrum and bowtie given. Silver fillings in a
skull and steel screws in a neck get no spectrum. They give the RMS difference from the default's
image without the metal, in soft tissue within 30 mm of it. NMAR (Meyer et al. 2010) gets the
threshold and the smoothing with the least error. All values are in HU.
"""

import logging
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import xcist
from beams import at_dose, beams
from common import RESULTS, parser, print_table, public_data, remembered
from outside import SCANS
from PIL import Image
from scipy import ndimage

from mpgrecon import Projector, Scan, read_scan, reconstruct
from mpgrecon.analytic.line_integrals import line_integrals

IMPLANTS = {"fillings": ("phantom_skull", "Ag"), "screws": ("neck_shoulders", "Fe")}
THRESHOLDS, BLURS, BONES = (3.5, 5, 7), (0, 0.7, 1, 1.5, 2, 3), (1.3, 1.6)  # of water; voxels


def solve(scan, method="mpg"):
    return reconstruct(scan, method, device="cpu", threads=arguments.threads)


def without_model(scan):
    return replace(scan, model=replace(scan.model, bone=False, metal=False))


def nmar(scan, water):
    """Its images over water's attenuation, for each of its settings."""
    integrals = line_integrals(scan.counts, scan.I0, max(scan.sigma, 1.0))
    integrals = scan.spectrum.linearised(integrals) if scan.spectrum else integrals
    grid = scan.grid or scan.geometry.default_grid()
    project = Projector(scan.geometry, grid).forward

    def fbp(rays):
        plain = Scan(1e12 * np.exp(-rays), scan.geometry, 1e12, grid=grid)
        return reconstruct(plain, "fbp", device="cpu", corrections=False).data / water

    def bridged(rays, trace):
        rays, columns = rays.copy(), np.arange(rays.shape[2])
        for line, gap in zip(rays[:, 0], trace[:, 0], strict=True):
            line[gap] = np.interp(columns[gap], columns[~gap], line[~gap])
        return rays

    first = fbp(integrals)
    for threshold, bone in product(THRESHOLDS, BONES):
        metal = ndimage.binary_dilation(ndimage.gaussian_filter(first, (0, 1, 1)) > threshold)
        trace = project(metal.astype("f4")) > 0
        smooth = ndimage.gaussian_filter(fbp(bridged(integrals, trace)), (0, 1.5, 1.5))
        prior = np.where(smooth < 0.5, 0, np.where((smooth < bone) | metal, 1, smooth))
        lengths = project(prior.astype("f4")) + 1
        image = fbp(bridged(integrals / lengths, trace) * lengths)[0]
        for blur in BLURS:
            yield np.where(metal[0], first[0], ndimage.gaussian_filter(image, blur))


def compared(name, scan, water, true, region):
    """The errors without the model, of NMAR and with the model, whose images are also saved."""

    def error(image):
        return float(1000 * np.sqrt(np.mean((image - true)[region] ** 2)))

    images = [solve(without_model(scan)).data[0] / water, min(nmar(scan, water), key=error)]
    images.append(solve(scan).data[0] / water)
    (RESULTS / "metal").mkdir(parents=True, exist_ok=True)
    level = np.median(true[region])
    grey = np.interp(np.hstack([*images, true]), (level - 0.25, level + 0.25), (0, 255))
    Image.fromarray(grey.astype(np.uint8)).save(RESULTS / "metal" / f"{name}.png")
    return [error(each) for each in images]


def known(name, dose):
    scan = read_scan(
        public_data() / "xcist" / f"{name}_200mAs.h5", **beams()["--spectrum, --bowtie"]
    )
    _, y, x = scan.truth.grid.coordinates()
    true = scan.truth.data[0] / scan.truth.mu_water
    soft = ndimage.minimum_filter(np.abs(true - 1) < 0.13, 3)
    return scan if dose == 200 else at_dose(scan, dose / 200), true, soft, y[:, None], x


def hips(dose):
    scan, true, soft, y, x = known("hips", dose)
    between = soft & (np.abs(y - 3.5) < 14) & (np.abs(x - 2) < 72)
    return compared(f"hips_{dose}", scan, scan.mu_water, true, between)


def implants(name):
    phantom, metal = IMPLANTS[name]
    xcist.CASES |= {name: (phantom, {"metal": metal}), f"no_{name}": (phantom, {})}
    for case in (name, f"no_{name}"):
        if not (SCANS / f"{case}.h5").exists():
            xcist.store_scan(case, SCANS / f"{case}.h5")
    scan, without = read_scan(SCANS / f"{name}.h5"), solve(read_scan(SCANS / f"no_{name}.h5"))
    true = without.data[0]
    added = solve(without_model(scan), "fbp").data[0] - true
    water = float(np.median(true[(true > 0.015) & (true < 0.025)]))
    apart = ndimage.distance_transform_edt(added < added.max() / 3) * without.grid.voxel_size[2]
    soft = ndimage.minimum_filter(np.abs(true / water - 1) < 0.15, 3)
    return compared(name, scan, water, true / water, soft & (apart > 3) & (apart < 30))


def band(dose):
    scan, _, soft, y, x = known("inserts", dose)
    between, beside = (soft & (np.abs(x) < 60) & (np.abs(np.abs(y) - at) < 8) for at in (0, 30))
    images = (
        solve(replace(scan, model=replace(scan.model, bone=on))).data[0] for on in (False, True)
    )
    return [float(1000 * (a[between].mean() - a[beside].mean()) / scan.mu_water) for a in images]


def main():
    cases = {f"hips at {dose} mAs": partial(hips, dose) for dose in (200, 10)}
    cases |= {name: partial(implants, name) for name in IMPLANTS}
    rows = [[name, *remembered("metal", name, case)] for name, case in cases.items()]
    print_table(["scan", "no model", "NMAR", "default"], rows)
    rows = [[dose, *remembered("metal", f"band {dose}", partial(band, dose))] for dose in (200, 5)]
    print_table(["band in the inserts, at mAs", "--no-bone", "default"], rows)


if __name__ == "__main__":
    arguments = parser(__doc__).parse_args()
    logging.disable(logging.WARNING)
    main()
