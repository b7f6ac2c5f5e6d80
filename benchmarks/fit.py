"""What the model's fit gains on the yardstick's scans.

held-out: a sixteenth of the readings are hidden from the fit and from the solve of one slice. Their
misfit is given with the fitted terms, over that with the file's own flats and darks.
rings: the rings in FBP, with no correction, with algotom's remove_all_stripe, and with the fit.
The pictures go to the results' folder. It needs `pip install algotom`.
"""

import logging
import shlex
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import xcist
from common import RESULTS, parser, print_table, remembered
from outside import command_lines
from PIL import Image
from scipy import ndimage

from mpgrecon import Projector, Scan, read_scan, reconstruct
from mpgrecon.analytic.line_integrals import line_integrals
from mpgrecon.corrections import Choices, ScanReadings, correct
from mpgrecon.distributed import Communicator

UNFITTED = dict.fromkeys(("drift", "rescale_flat", "rings", "pixel_offsets", "fit_noise"), False)
HIDDEN, ROWS, ITERATIONS = 1 / 16, 8, 8
RINGED = {"wood": 100, "tooth": 130, "dendrites": 300, "neutron_phantom": 300, "slits": 300}


def read(name, **more):
    path, *words = shlex.split(command_lines()[name])
    if name in xcist.CASES and not Path(path).exists():
        xcist.store_scan(name, Path(path))
    options = {
        flag[2:].replace("-", "_"): value
        for flag, value in zip(words[::2], words[1::2], strict=True)
    }
    options.pop("iterations", None)
    for key, mark, kind in (("angles", ",", float), ("columns", ":", int)):
        if key in options:
            options[key] = tuple(map(kind, options[key].split(mark)))
    if "pixel_size" in options:
        options["pixel_size"] = float(options["pixel_size"])
    return read_scan(path, **options, **more)


def middle_rows(scan, count):
    geometry = scan.geometry
    first = int(
        np.clip(round(geometry.center_row - (count - 1) / 2), 0, max(geometry.rows - count, 0))
    )
    rows = range(geometry.rows)[first : first + count]
    part = geometry.level().window(rows, range(geometry.columns))
    return Scan(scan.counts[:, rows], part, scan.I0[:, rows], scan.sigma)


def held_out(name):
    whole = read(name, **UNFITTED)
    scan, model = middle_rows(whole, ROWS), whole.model
    hidden = np.random.default_rng(0).random(scan.counts.shape) < HIDDEN
    shown = replace(scan, counts=np.where(hidden, np.nan, scan.counts))
    terms = dict.fromkeys(("rings", "scales", "offsets"), True)
    choices = Choices(
        outliers=False, flats=model.flat_frames, stated=False, hardening=False, **terms
    )
    fitted = correct(ScanReadings(shown), scan.geometry, choices, Communicator())[0]
    views, rows = np.arange(scan.geometry.views), range(scan.geometry.rows)
    counts, blank = replace(fitted, source=ScanReadings(scan)).read(views, rows)
    row = int(np.clip(round(scan.geometry.center_row - 0.01), 0, len(rows) - 1))
    hidden, misfits, lambda_ = hidden[:, row : row + 1], [], None
    flat = scan.geometry.replaced(rows=1, center_row=0)
    grid = flat.default_grid(
        (flat.row_pitch / flat.magnification, *[2 * flat.column_pitch / flat.magnification] * 2)
        if flat.columns > 800
        else None
    )
    for z, I0 in ((scan.counts, scan.I0), (counts, blank)):
        z, I0 = z[:, row : row + 1], I0[:, row : row + 1]
        plane = Scan(np.where(hidden, np.nan, z), flat, I0, scan.sigma)
        settings = {"prior": "tv2", "lambda_": lambda_, "check_lambda": False, "voxel_means": False}
        wide = replace(
            grid, shape=(1, *[2 * (side // 2) + side for side in grid.shape[1:]]), origin=None
        )
        volume = solve(plane, grid=wide, iterations=ITERATIONS, tol=0, **settings)
        lambda_ = volume.provenance["settings"]["lambda"]
        mean = I0 * np.exp(-Projector(flat, volume.grid).forward(volume.data))
        misfits.append((z - mean, mean + scan.sigma**2 + 1))
    squares = np.array([np.where(hidden, each**2 / misfits[0][1], np.nan) for each, _ in misfits])
    # The readings of one view share their errors, so the views count as the independent ones.
    changes = np.nansum(squares[1] - squares[0], axis=(1, 2))
    error = changes.std() * np.sqrt(len(changes)) / np.nansum(squares[0])
    return [*(float(np.nanmean(each)) for each in squares), float(error)]


def solve(scan, method="mpg", **settings):
    return reconstruct(
        scan, method, device="cpu", threads=arguments.threads, corrections=False, **settings
    )


def ring_size(image, arcs):
    """The RMS, within the object, of what the radial detail has in common along each arc.

    A full turn makes whole circles, and a half turn two `arcs`.
    """
    middle, level = (len(image) - 1) / 2, np.median(image[image > np.quantile(image, 0.98) / 3])
    turn, radii = (
        np.linspace(0, 2 * np.pi, 720, endpoint=False)[:, None],
        np.arange(16, middle * 0.9),
    )
    polar = ndimage.map_coordinates(
        image, middle + radii * np.array([np.sin(turn), np.cos(turn)]), order=1
    )
    smooth = ndimage.median_filter(polar, (1, 21))
    rings = np.array([np.median(half, axis=0) for half in np.split(polar - smooth, arcs)])
    inside = np.array([(half > level / 3).mean(axis=0) for half in np.split(smooth, arcs)])
    return float(100 * np.sqrt(np.average(rings**2, weights=inside)) / level)


def rings(name):
    from algotom.prep.removal import remove_all_stripe

    plain, fitted = (middle_rows(read(name, rings=on), 1) for on in (False, None))
    sinogram = line_integrals(plain.counts, plain.I0, 1.0)[:, 0]
    peers = [
        replace(
            plain, counts=plain.I0 * np.exp(-remove_all_stripe(sinogram, 3.0, 51, size))[:, None]
        )
        for size in (11, 21, 31)
    ]
    images = [solve(each, "fbp").data[0] for each in (plain, fitted, *peers)]
    sizes = [ring_size(each, 2 - plain.geometry.is_full_turn) for each in images]
    best = 2 + int(np.argmin(sizes[2:]))
    cut = slice(len(images[0]) // 2 - RINGED[name], len(images[0]) // 2 + RINGED[name])
    row = np.hstack(
        [ndimage.gaussian_filter(images[k], RINGED[name] / 200)[cut, cut] for k in (0, best, 1)]
    )
    (RESULTS / "fit").mkdir(parents=True, exist_ok=True)
    grey = np.interp(row, np.percentile(row, [5, 99]), (0, 255)).astype(np.uint8)
    Image.fromarray(grey).save(RESULTS / "fit" / f"{name}.png")
    return [sizes[0], sizes[best], sizes[1]]


def main():
    if "held-out" in arguments.parts:
        rows = []
        for name in arguments.names or command_lines():
            plain, fitted, error = remembered("fit", f"{name}_held_out", partial(held_out, name))
            change = f"{100 * (fitted / plain - 1):+.2f} ± {100 * error:.2f}"
            rows.append([name, f"{plain:.3f}", f"{fitted:.3f}", change])
        print_table(["scan", "χ² with the file's values", "with the fit", "change, %"], rows)
    if "rings" in arguments.parts:
        sizes = {name: remembered("fit", f"{name}_rings", partial(rings, name)) for name in RINGED}
        rows = [[name, *(f"{each:.2f}" for each in own)] for name, own in sizes.items()]
        print_table(["rings in FBP, % of the object", "uncorrected", "algotom", "the fit"], rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("names", nargs="*", help="only these scans, for the held-out part")
    options.add_argument(
        "--parts", nargs="+", choices=("held-out", "rings"), default=("held-out", "rings")
    )
    arguments = options.parse_args()
    logging.disable(logging.WARNING)
    main()
