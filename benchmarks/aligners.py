"""Our alignment beside tomopy's, and our centre beside algotom's, on the scans of motion.py.

Each peer's row is its best of several settings, which the truth chooses. Errors are RMS pixels,
without the part that only moves the whole object.
"""

import contextlib
import io
import tempfile
import time
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from common import parser, print_table
from motion import DOSES, chest, geometry_of, pose_of

from mpgrecon import read_scan, write_scan
from mpgrecon.alignment.pose import ACROSS, UP, anchored, moved, units_of
from mpgrecon.simulation import expose

GEOMETRY = geometry_of("parallel")
SETTINGS = [("align_seq", "gridrec", 10), ("align_seq", "gridrec", 30), ("align_joint", "sirt", 15)]


def logged(scan):
    return -np.log(scan.counts.clip(1) / scan.I0).astype(np.float32)


def ours(scan, **options):
    """The fitted geometry, and the seconds of the whole fit."""
    with tempfile.TemporaryDirectory() as folder:
        write_scan(replace(scan, geometry=GEOMETRY), path := Path(folder, "scan.h5"))
        start = time.perf_counter()
        return read_scan(path, **options).geometry, time.perf_counter() - start


def tomopys(scan, function, algorithm, iterations):
    """Each view's shift along the columns, and the seconds."""
    from tomopy.prep import alignment

    start, angles = time.perf_counter(), np.radians(GEOMETRY.angles)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        found = getattr(alignment, function)(
            logged(scan), angles, folder, iterations, algorithm=algorithm, upsample_factor=50,
            blur=False, center=GEOMETRY.center_column,
        )  # fmt: skip
    return found[2], time.perf_counter() - start


def shifts():
    rows = []
    for motion, dose in product(("jitter", "drift"), DOSES):
        pose = pose_of(motion, GEOMETRY)
        pose[UP] = 0
        scan = expose(moved(GEOMETRY, pose, units_of(GEOMETRY)), None, chest()).scan(*DOSES[dose])

        def error(found, true=pose[ACROSS]):
            return float(anchored(found - true, ACROSS, GEOMETRY).std())

        geometry, seconds = ours(scan)
        rows.append([motion, dose, error(geometry.offsets.along_columns / geometry.column_pitch)])
        runs = {each: tomopys(scan, *each) for each in SETTINGS}
        errors = {each: min(error(run[0]), error(-run[0])) for each, run in runs.items()}
        best = min(errors, key=errors.get)
        rows[-1] += [errors[best], runs[best][1] / seconds, " ".join(map(str, best))]
    print_table(["motion", "dose", "ours", "tomopy's", "its time over ours", "its best"], rows)


def centres():
    from algotom.prep.calculation import find_center_vo

    rows = []
    for I0 in (200, 1e4):
        errors = []
        for seed, center in enumerate(127.5 + np.random.default_rng(0).uniform(-3, 3, 8)):
            exposure = expose(GEOMETRY.replaced(center_column=center), None, chest())
            scan = exposure.scaled(0.4).scan(I0, 2, seed)
            sinogram = -np.log((scan.counts.sum(axis=1) / scan.I0.sum(axis=1)).clip(1e-4))
            theirs = [find_center_vo(sinogram, step=0.1, denoise=each) for each in (True, False)]
            errors.append(
                np.subtract([ours(scan, center="auto")[0].center_column, *theirs], center)
            )
        own, *others = np.sqrt(np.mean(np.square(errors), axis=0))
        rows.append([I0, own, min(others)])
    print_table(["I0", "our centre", "algotom's"], rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--only", choices=["shifts", "centres"])
    only = options.parse_args().only
    for part in (shifts, centres):
        if only in (None, part.__name__):
            part()
