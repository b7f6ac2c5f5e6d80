"""Scans from XCIST (gecatsim), a simulator that shares no code and no assumption with ours.

Each has 640 views of 560 columns in a fan, a focal spot, an energy-integrating detector and
electronic noise. Those at one energy obey our model but for these, so their images should be right.
"""

import contextlib
import io
import json
import tempfile
from pathlib import Path

import h5py
import numpy as np
from common import public_data

from mpgrecon import read_volume

VIEWS, COLUMNS, PITCH, FRAMES = 640, 560, 1.6, 40
BONE = 1500.0  # HU above water, of a voxel that is all bone
# The volume in the folder of public data, and what differs from XCIST's default scanner.
CASES = {
    "skull_70keV": ("phantom_skull", {"physics.monochromatic": 70}),
    "neck_70keV_8mAs": ("neck_shoulders", {"physics.monochromatic": 70, "protocol.mA": 8}),
    "skull_80kVp": (
        "phantom_skull",
        {"protocol.spectrumFilename": "tungsten_tar7.0_80_filt.dat", "protocol.bowtie": []},
    ),
    "skull_fillings": ("phantom_skull", {"metal": "Ag"}),
    "neck_scatter": (
        "neck_shoulders",
        {
            "physics.monochromatic": 70,
            "physics.scatterCallback": "Scatter_ConvolutionModel",
            "physics.scatterScaleFactor": 100,  # for two rows of a kernel that has 65
        },
    ),
    "neck_afterglow": (
        "neck_shoulders",
        {
            "physics.monochromatic": 70,
            "physics.lagCallback": "Detection_Lag",
            "physics.lag_taus": [2.0, 30.0],
            "physics.lag_alphas": [0.5, 0.05],
        },
    ),
}


def store_phantom(name, metal, folder):
    """The middle slice as shares of water and bone, with three beads of a metal if one is named."""
    volume = read_volume(public_data() / "volumes" / f"{name}.nii.gz")
    density = volume.data[len(volume.data) // 2].clip(0) / volume.mu_water
    bone = ((density - 1.1) * 1000 / BONE).clip(0, 1)
    shares = {"water": np.minimum(density, 1.1) * (1 - bone), "bone": bone}
    if metal:
        _, y, x = volume.grid.coordinates()
        y, x = y[:, None] - y.mean(), x - x.mean()
        beads = sum(np.hypot(x - p, y - q) < 2.5 for p, q in ((-25, 30), (25, 32), (30, 18)))
        shares = {key: each * (1 - beads) for key, each in shares.items()} | {metal: beads}
    return store_shares(shares, volume.grid.voxel_size[2], folder)


def store_shares(shares, side, folder):
    """One slice, as the share (y, x) of each material in voxels of `side` mm."""
    for material, share in shares.items():
        share.astype(np.float32).tofile(folder / f"{material}.raw")
    rows, columns = shares["water"].shape
    same = {"volumefractionmap_datatype": "float", "cols": columns, "rows": rows, "slices": 1}
    same |= {"x_size": side, "y_size": side, "z_size": 50.0, "z_offset": 1.0}
    same |= {"x_offset": (columns + 1) / 2, "y_offset": (rows + 1) / 2}
    described = {key: [value] * len(shares) for key, value in same.items()} | {
        "n_materials": len(shares),
        "mat_name": list(shares),
        "volumefractionmap_filename": [f"{material}.raw" for material in shares],
    }
    (folder / "phantom.json").write_text(json.dumps(described))
    return folder / "phantom.json"


def store_scan(case, path):
    """As a Data Exchange file, with its two rows added up."""
    import gecatsim

    name, changes = CASES[case]
    changes, ct = dict(changes), gecatsim.CatSim()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        ct.resultsName = str(Path(folder, "scan"))
        settings = {
            "phantom.filename": str(store_phantom(name, changes.pop("metal", None), Path(folder))),
            "phantom.projectorNumThreads": 1,
            "scanner.detectorColCount": COLUMNS,
            "scanner.detectorColSize": PITCH,
            "scanner.detectorRowCount": 2,
            "scanner.detectorRowsPerMod": 2,
            "protocol.viewsPerRotation": VIEWS,
            "protocol.viewCount": VIEWS,
            "protocol.stopViewId": VIEWS - 1,
            "protocol.scanTypes": [1, 1, 1, 0],
            "physics.rowSampleCount": 1,
            "physics.srcYSampleCount": 1,
            "physics.energyCount": 12,
        }
        for key, value in (settings | changes).items():
            part, field = key.split(".")
            setattr(getattr(ct, part), field, value)
        np.random.seed(0)
        ct.run_all()
        stored = np.float64 if ct.physics.lagCallback else np.float32  # as its callback leaves it
        air, scan = (
            np.fromfile(f"{ct.resultsName}.{ending}", stored).reshape(-1, 2, COLUMNS)
            for ending in ("air", "scan")
        )
    darks = np.random.default_rng(0).normal(0, ct.scanner.eNoise, (FRAMES, 2, COLUMNS))
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(partial := path.with_suffix(".partial"), "w") as file:
        for key, frames in (("data", scan), ("data_white", air), ("data_dark", darks)):
            file[f"exchange/{key}"] = frames.sum(axis=1, keepdims=True, dtype=np.float32)
        file["exchange/theta"] = np.arange(VIEWS) * 360 / VIEWS
        file.create_group("geometry").attrs.update(
            beam="cone",
            detector="arc",
            column_pitch=PITCH,
            row_pitch=2.0,
            center_column=(COLUMNS - 1) / 2 - ct.scanner.detectorColOffset,
            source_to_axis=ct.scanner.sid,
            source_to_detector=ct.scanner.sdd,
        )
    partial.replace(path)
