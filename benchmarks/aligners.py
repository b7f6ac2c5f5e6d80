"""Our alignment beside tomopy's, and our centre beside algotom's, on the scans of motion.py.

Where a peer has several settings, the truth chooses the best. Errors are RMS pixels, without
the part that only moves the whole object.
"""

import contextlib
import io
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from common import parser, print_table
from motion import DOSES, chest, geometry_of, pose_of

from mpgrecon import read_scan, write_scan
from mpgrecon.alignment.pose import ACROSS, UP, anchored, moved, units_of
from mpgrecon.simulation import expose

GEOMETRY = geometry_of("parallel")
ITERATIONS = 12  # of tomopy's SIRT. With gridrec it diverges on these scans


def logged(scan):
    return -np.log(scan.counts.clip(1) / scan.I0).astype(np.float32)


def ours(scan, **options):
    """The fitted geometry, and the seconds of the whole fit."""
    with tempfile.TemporaryDirectory() as folder:
        write_scan(replace(scan, geometry=GEOMETRY), path := Path(folder, "scan.h5"))
        start = time.perf_counter()
        return read_scan(path, **options).geometry, time.perf_counter() - start


def tomopys(scan):
    """Each view's shift along the columns, and the seconds."""
    from skimage.registration import phase_cross_correlation
    from tomopy.prep import alignment

    # By default it whitens both images, and tomopy then finds next to nothing.
    alignment.phase_cross_correlation = partial(phase_cross_correlation, normalization=None)
    start, angles = time.perf_counter(), np.radians(GEOMETRY.angles)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        found = alignment.align_joint(
            logged(scan), angles, folder, ITERATIONS, algorithm="sirt", upsample_factor=50,
            blur=False, center=GEOMETRY.center_column,
        )  # fmt: skip
    return found[2], time.perf_counter() - start


def shifts():
    rows = []
    for motion, dose in [("jitter", "high"), ("drift", "low")]:
        pose = pose_of(motion, GEOMETRY)
        pose[UP] = 0
        scan = expose(moved(GEOMETRY, pose, units_of(GEOMETRY)), None, chest()).scan(*DOSES[dose])

        def error(found, true=pose[ACROSS]):
            return float(anchored(found - true, ACROSS, GEOMETRY).std())

        geometry, seconds = ours(scan)
        own = error(geometry.offsets.along_columns / geometry.column_pitch)
        theirs, took = tomopys(scan)
        rows.append(
            [
                motion,
                dose,
                f"{own:.2f}",
                f"{min(error(theirs), error(-theirs)):.2f}",
                took / seconds,
            ]
        )
    print_table(["motion", "dose", "ours", "tomopy's", "its time over ours"], rows)


def centres():
    from algotom.prep.calculation import find_center_vo

    rows = []
    center = 129.63
    exposure = expose(GEOMETRY.replaced(center_column=center), None, chest()).scaled(0.4)
    for I0 in (200, 1e4):
        errors = []
        for seed in range(6):
            scan = exposure.scan(I0, 2, seed)
            sinogram = -np.log((scan.counts.sum(axis=1) / scan.I0.sum(axis=1)).clip(1e-4))
            search = {"start": 120, "stop": 136, "step": 0.1, "radius": 2, "ncore": 1}
            theirs = [find_center_vo(sinogram, ratio=each, **search) for each in (0.5, 0.8)]
            errors.append(
                np.subtract([ours(scan, center="auto")[0].center_column, *theirs], center)
            )
        own, *others = np.sqrt(np.mean(np.square(errors), axis=0))
        rows.append([I0, f"{own:.3f}", f"{min(others):.3f}"])
    print_table(["I0", "our centre", "algotom's"], rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--only", choices=["shifts", "centres"])
    only = options.parse_args().only
    for part in (shifts, centres):
        if only in (None, part.__name__):
            part()
