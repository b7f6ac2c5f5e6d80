"""What each flaw of a real scan costs: the default's RMSE with the flaw over its RMSE without.

The scanners have 128 columns unless --columns says otherwise. Each scan is written as an instrument
would record it, and read with no options. Only where mpgrecon cannot decide, and names an option,
is that option given: for a wrong sense of rotation. An interior scan has no
level to compare, so it is judged by the contrast of a rod. With --clean, it measures what the
checks cost on scans that need none.
"""

import logging
import tempfile
import time
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
from common import parser, phantom, print_table, remembered

from mpgrecon import Geometry, Grid, Volume, evaluate, read_scan, reconstruct
from mpgrecon.io.scans.writer import store_measurement
from mpgrecon.simulation import Exposure, flawed_exposure, measure

KINDS = ("parallel", "cone", "helical")
DOSES = (1e3, 1e4, 1e6)
DENSITIES = {"dense": 1.0, "faint": 0.02}  # line integrals of up to 9, and of up to 0.18
SIGMA, FIELD = 5.0, 540.0  # photons; mm across
FLAWS = ("zingers", "lost-frames", "drift", "flat-shape", "rings", "negative", "roll", "reversed")
READING = {"reversed": {"reverse_rotation": True}}
INTERIOR = (1.5, 2.3, 4.0)
CHECKS = ("outliers", "lost_frames", "drift", "rescale_flat", "rings", "pixel_offsets", "fit_noise")
UNCHECKED = dict.fromkeys(CHECKS, False)


@cache
def scanner(kind, columns):
    """Square pixels. A circle has a quarter as many rows as columns, and a helix an eighth."""
    per_turn, pitch = columns * 3 // 2, FIELD / columns
    if kind == "parallel":
        angles = np.arange(per_turn) * 180 / per_turn
        geometry = Geometry(angles, columns // 4, columns, "parallel", pitch, pitch)
    else:
        helical = kind == "helical"
        turns = np.arange(per_turn * (3 if helical else 1)) / per_turn
        rows = columns // (8 if helical else 4)
        geometry = Geometry(
            360 * turns,
            rows,
            columns,
            "cone",
            1.6 * pitch,
            1.6 * pitch,
            detector="arc" if helical else "flat",
            source_to_axis=2 * FIELD,
            source_to_detector=3.2 * FIELD,
            source_z=helical * rows * pitch * (turns - turns.mean()),
        )
    geometry = geometry.replaced(center_column=columns / 2 - 0.2)
    return geometry, Grid((columns // 4, columns, columns), (pitch,) * 3)


@cache
def exposure(kind, columns, subject, flaw):
    return flawed_exposure(*scanner(kind, columns), phantom(subject), {flaw: None})


def solve(measured, threads, reading=None):
    """The volume, and the seconds that reading and solving took."""
    with tempfile.TemporaryDirectory() as folder:
        store_measurement(measured, {}, path := Path(folder, "scan.h5"))
        start = time.perf_counter()
        scan = read_scan(path, **reading or {})
    volume = reconstruct(scan, device="cpu", threads=threads)
    return volume, time.perf_counter() - start


def measurement(arguments, kind, body, dose, flaw, seed=0):
    rays = flaw if flaw in ("roll", "negative") else "none"
    exposed = exposure(kind, arguments.columns, arguments.phantom, rays).scaled(DENSITIES[body])
    return measure(exposed, dose, SIGMA, {flaw: None}, seed)


def score(arguments, kind, body, dose, flaw, seed):
    measured = measurement(arguments, kind, body, dose, flaw, seed)
    volume, _ = solve(measured, arguments.threads, READING.get(flaw))
    return evaluate(volume, measured.truth)["rmse_hu"]


def interior_contrast(arguments, kind, body, dose, times):
    """A rod of half of the matrix's density within the field: its contrast over the true one."""
    geometry, grid = scanner(kind, arguments.columns)
    field = geometry.field_radius
    level, rod, place = 2 * DENSITIES[body] ** 0.5 / (times * field), field / 5, field / 3
    across, turn = (
        geometry.axis_distances(),
        np.radians(geometry.angles)[:, None] + geometry.fan_angles(),
    )
    chords = sum(
        share * 2 * np.sqrt((radius**2 - (across - x * np.cos(turn)) ** 2).clip(0))
        for share, radius, x in ((1, times * field, 0), (-0.5, rod, place))
    )
    integrals = level * chords[:, None] * geometry.obliquity()
    unknown = Volume(np.zeros(grid.shape, np.float32), grid)
    volume, _ = solve(
        measure(Exposure(integrals, geometry, unknown), dose, SIGMA, {}), arguments.threads
    )
    _, y, x = volume.grid.coordinates()
    apart = np.hypot(y[:, None], x - place) / rod
    mean = volume.data[len(volume.data) // 4 : -len(volume.data) // 4].mean(axis=0)
    return float((mean[(apart > 1.3) & (apart < 2)].mean() - mean[apart < 0.7].mean()) / level * 2)


def table(arguments, names, ratio):
    rows = [
        [kind, body, f"{dose:g}", *(f"{ratio(kind, body, dose, name):.2f}" for name in names)]
        for kind, body, dose in product(arguments.kinds, DENSITIES, arguments.doses)
    ]
    print_table(["scan", "object", "I0", *map(str, names)], rows)


def clean(arguments):
    """Runs with and without the checks, over all kinds of scan in turn, each with its own seed."""
    warnings = []
    handler = logging.Handler(logging.WARNING)
    handler.emit = warnings.append
    logging.getLogger("mpgrecon").addHandler(handler)
    cases, results = list(product(arguments.kinds, DENSITIES, arguments.doses)), []
    for seed in range(arguments.clean):
        measured = measurement(arguments, *cases[seed % len(cases)], "none", seed)
        volume, checked = solve(measured, arguments.threads)
        if seed < len(cases):
            plain, unchecked = solve(measured, arguments.threads, UNCHECKED | {"roll": 0})
            errors = [evaluate(each, measured.truth)["rmse_hu"] for each in (volume, plain)]
            results.append([errors[0] / errors[1], checked, unchecked])
    ratios, checked, unchecked = np.transpose(results)
    print(f"RMSE with the checks over RMSE without: {ratios.min():.3f} to {ratios.max():.3f}")
    print(f"time with the checks over time without: {checked.sum() / unchecked.sum():.3f}")
    print(f"warnings in {arguments.clean} runs: {len(warnings)}")
    for record in warnings:
        print(" ", record.getMessage())


def main():
    options = parser(__doc__)
    options.add_argument("--columns", type=int, default=128)
    options.add_argument("--phantom", default="torso", help="torso or chest")
    options.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    options.add_argument("--doses", nargs="+", type=float, default=DOSES)
    options.add_argument("--flaws", nargs="+", choices=(*FLAWS, "interior"), default=FLAWS)
    options.add_argument("--seeds", type=int, default=1, help="draws, of which the worst counts")
    options.add_argument("--clean", type=int, metavar="RUNS")
    arguments = options.parse_args()
    if arguments.clean:
        return clean(arguments)
    logging.disable(logging.WARNING)
    study = f"flaws/{arguments.phantom}_{arguments.columns}"

    def known(function, *case):
        return remembered(study, "_".join(map(str, case)), lambda: function(arguments, *case))

    def worst(kind, body, dose, flaw):
        return max(
            known(score, kind, body, dose, flaw, seed)
            / known(score, kind, body, dose, "none", seed)
            for seed in range(arguments.seeds)
        )

    if flaws := [flaw for flaw in arguments.flaws if flaw != "interior"]:
        table(arguments, flaws, worst)
    if "interior" in arguments.flaws:
        table(arguments, INTERIOR, lambda *case: known(interior_contrast, *case))


if __name__ == "__main__":
    main()
