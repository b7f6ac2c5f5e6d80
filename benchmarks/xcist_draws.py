"""Repeated scans of one slice in XCIST's default scanner, at any dose.

That scanner has 1000 views of 900 columns at 120 kVp, a bowtie, a focal spot, a detector that adds
up energy, and electronic noise. XCIST runs once for an object, and gives the mean photons of each
energy in each reading. Each draw then has the noise that its own detector would give those.
"""

import contextlib
import hashlib
import io
import tempfile
from functools import cache
from pathlib import Path
from unittest.mock import patch

import h5py
import numpy as np
import xcist

from mpgrecon import Grid
from mpgrecon.simulation import phantoms, shapes

VIEWS, COLUMNS, MAS, FRAMES = 1000, 900, 200, 40
SIDE, VOXELS = 0.25, 1216  # of the object, in mm and along x
SOURCES = (Path(name).read_bytes() for name in (__file__, xcist.__file__, phantoms.__file__))
FOLDER = Path("results") / f"xcist-{hashlib.sha256(b''.join(SOURCES)).hexdigest()[:10]}"


def store_object(name, folder):
    """The phantom "inserts" as water of several densities, its "water", or a public volume."""
    if name not in ("inserts", "water"):
        return xcist.store_phantom(name, None, folder)
    solids = list(phantoms.inserts())[: 1 if name == "water" else None]
    density = shapes.paint(solids, Grid((1, VOXELS, VOXELS), (SIDE,) * 3))[0]
    # XCIST's rows run against our y.
    return xcist.store_shares({"water": density[::-1]}, SIDE, folder)


def simulated(name):
    import gecatsim
    from gecatsim.pyfiles import Detection_EI

    ct, photons = gecatsim.CatSim(), []

    def record(means):
        photons.append(means.reshape(COLUMNS, 2, -1).sum(axis=1))
        return means

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        ct.resultsName = str(Path(folder, "scan"))
        ct.phantom.filename = str(store_object(name, Path(folder)))
        ct.phantom.projectorNumThreads = 1
        ct.scanner.detectorRowCount = ct.scanner.detectorRowsPerMod = 2
        ct.physics.rowSampleCount = ct.physics.srcYSampleCount = 1
        ct.protocol.scanTypes = [0, 0, 1, 0]
        with patch.object(Detection_EI, "randpf", record):
            ct.run_all()
    parts = ct.physics.viewSampleCount
    return {
        "views": np.reshape(photons, (VIEWS, parts, COLUMNS, -1)).sum(axis=1),
        "air": parts * (ct.cfg.detFlux * ct.cfg.sim.Wvec).reshape(COLUMNS, 2, -1).sum(axis=1),
        "units": ct.cfg.sim.Evec * ct.scanner.detectionGain,  # for a photon of each energy
        "noise": ct.scanner.eNoise * np.sqrt(2),  # of the two rows that are added up
        "center": (COLUMNS - 1) / 2 - ct.scanner.detectorColOffset,
        "distances": (ct.scanner.sid, ct.scanner.sdd),
    }


@cache
def means(name):
    path = FOLDER / f"{name}.npz"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        np.savez(partial := path.with_suffix(".partial.npz"), **simulated(name))
        partial.replace(path)
    return dict(np.load(path))


def draw(name, mas, seed):
    """The path of a Data Exchange file, with flats and darks of its own."""
    path = FOLDER / f"{name}_{mas:g}mAs_{seed}.h5"
    if path.exists():
        return path
    mean, random = means(name), np.random.default_rng(seed)
    air = np.tile(mean["air"], (FRAMES, 1, 1))
    with h5py.File(partial := path.with_suffix(".partial"), "w") as file:
        for key, photons in (("data", mean["views"]), ("data_white", air), ("data_dark", 0 * air)):
            readings = random.poisson(photons * (mas / MAS)) @ mean["units"]
            readings += random.normal(0, mean["noise"], readings.shape)
            file[f"exchange/{key}"] = readings[:, None].astype(np.float32)
        file["exchange/theta"] = np.arange(VIEWS) * 360 / VIEWS
        file.create_group("geometry").attrs.update(
            beam="cone",
            detector="arc",
            column_pitch=1.0,
            row_pitch=2.0,
            center_column=mean["center"],
            source_to_axis=mean["distances"][0],
            source_to_detector=mean["distances"][1],
        )
    partial.replace(path)
    return path
