"""The default at a low dose, on objects that played no part in fitting its prior. Resumable.

XCIST scans a slice of a public volume, and is calibrated with a water cylinder. Each measured scan
is thinned to fewer photons. The reference is FBP at a high dose, so it owes nothing to our prior.
FBP gets the clipping and the Gaussian smoothing with the least error, and PWLS the clipping and the
strength. With --networks, each body is refined by the network that was trained without it.
"""

import logging
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import xcist_draws
from common import RESULTS, descend, parser, print_table, public_data, remembered
from PIL import Image
from scipy import ndimage

from mpgrecon import Grid, read_scan, reconstruct
from mpgrecon.refinement import network
from mpgrecon.simulation import lower_dose

# The public volume, the dose in mAs, and the voxels across.
XCIST = {f"neck_{mas}mAs": ("neck_shoulders", mas, 400) for mas in (10, 2)}
XCIST["calf_2mAs"] = "limb_calf", 2, 256
LOGGED = {"data_kind": "line-integrals"}
MEASURED = {
    "wood": ("real/wood.tif", {"angles": (0, 360), **LOGGED}),
    "gamma_spots": ("real/gamma_spots.h5", {}),
    "drifting_stage": ("real/drifting_stage.tif", {"angles": (0, 180), **LOGGED}),
}
I0, SIGMA, FULL_MAS = 100, 10, 20000


@cache
def scan_and_reference(name):
    if name in XCIST:
        volume, mas, side = XCIST[name]
        water, grid = xcist_draws.draw("water", 2000, 0), Grid((1, side, side), (1.0, 1.0, 1.0))
        full, low = (
            read_scan(xcist_draws.draw(volume, dose, seed), water_scan=water)
            for dose, seed in ((FULL_MAS, 0), (mas, 1))
        )
    else:
        path, options = MEASURED[name]
        full = read_scan(public_data() / path, **options)
        low, grid = lower_dose(full, I0, SIGMA), full.geometry.default_grid()
    return replace(low, grid=grid), reconstruct(full, "fbp", grid=grid, **device)


def error(name, image):
    """RMS within the object: in HU for a body, and else in percent of the object's RMS value."""
    reference = scan_and_reference(name)[1]
    smooth = ndimage.gaussian_filter(reference.data, (0, 2, 2))
    inside = np.array(
        [ndimage.binary_fill_holes(s > 0.2 * np.quantile(smooth, 0.999)) for s in smooth]
    )
    rms = np.sqrt(np.mean((image - reference.data)[inside] ** 2))
    if name in XCIST:
        return float(1000 * rms / reference.mu_water)
    return float(100 * rms / np.sqrt(np.mean(reference.data[inside] ** 2)))


@cache
def solved(name, **settings):
    return reconstruct(scan_and_reference(name)[0], **settings, **device).data


def clipping(name, step):
    return max(scan_and_reference(name)[0].sigma, 1) * 2.0**step


def fbp(name, place):
    image = solved(name, method="fbp", epsilon=clipping(name, place[1]))
    return ndimage.gaussian_filter(image, 1.25 ** place[0] * (np.array(image.shape) > 1))


def pwls(name, place):
    return solved(name, method="pwls", strength=1.5 ** place[0], epsilon=clipping(name, place[1]))


def best(name, method):
    return method(name, descend(lambda place: error(name, method(name, place)), (0, 0), 2))


def errors(name):
    images = [best(name, fbp), best(name, pwls), solved(name)]
    if arguments.networks:
        fold = "without_" + name.split("_")[0] if name in XCIST else "all"
        network.WEIGHTS = arguments.networks / f"{fold}.onnx"
        network.shipped.cache_clear()
        images.append(solved(name, refine=True))
    reference = scan_and_reference(name)[1].data
    sheet = np.hstack([each[len(each) // 2] for each in (reference, *images)])
    (folder := RESULTS / "unseen").mkdir(parents=True, exist_ok=True)
    greys = 255 * (sheet / np.quantile(reference, 0.995)).clip(0, 1)
    Image.fromarray(greys.astype(np.uint8)).save(folder / f"{name}.png")
    return [error(name, each) for each in images]


options = parser(__doc__)
options.add_argument("names", nargs="*", default=[*XCIST, *MEASURED])
options.add_argument("--networks", type=Path, help="the folder of `python -m training --folds`")
arguments = options.parse_args()
device = {"device": arguments.device, "threads": arguments.threads}
logging.disable(logging.WARNING)
label = "_refined" * bool(arguments.networks)
rows = [[n, *remembered("unseen", n + label, partial(errors, n))] for n in arguments.names]
print_table(["scan", "FBP", "PWLS", "default", *["refined"] * bool(label)], rows)
