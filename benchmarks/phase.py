"""Phase retrieval: a rod with pores and a chest, in a wave that Fresnel's formula has propagated.

The figures are the RMSE in percent of their attenuation. nabu's filter is followed by our FBP,
with the padding and the window that suit it best.
"""

import logging
import sys
import tempfile
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from common import parser, print_table, public_data, remembered
from nabu.preproc.phase import PaganinPhaseRetrieval

from mpgrecon import read_scan, read_volume, reconstruct, write_scan
from mpgrecon.analytic.filters import WINDOWS
from mpgrecon.likelihoods import Likelihood

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests import ellipsoids, fresnel

GEOMETRY, DISTANCE = fresnel.geometry_of(400, 32, 256), 30.0
PHASE = 100.0  # δ/β times the attenuation in 1/mm, which is about that of plastic at 20 keV


@cache
def sample(name, ratio):
    if name == "chest":
        chest = read_volume(public_data() / "chest.nii.gz")
        return fresnel.of_volume(GEOMETRY, chest, PHASE / ratio, ratio, DISTANCE)
    shapes = fresnel.rod_with_balls(GEOMETRY.columns, GEOMETRY.rows, PHASE / ratio)
    truth = ellipsoids.voxels(GEOMETRY.default_grid().placed(0), shapes)
    return fresnel.intensity(GEOMETRY, shapes, ratio, DISTANCE), truth


def errors(name, ratio, I0):
    light, truth = sample(name, ratio)
    scan = fresnel.scan_of(GEOMETRY, light, I0)

    def error(scan, method="mpg", **settings):
        volume = reconstruct(scan, method, device=arguments.device, **settings)
        rmse = 100 * np.sqrt(np.mean((volume.data - truth) ** 2)) * ratio / PHASE
        return float(rmse), volume.provenance["fit"]["verdict"]

    own = {"energy": fresnel.ENERGY, "delta_beta": ratio, "pixel_size": fresnel.PIXEL / 1e3}
    peer = np.inf
    for padding in ("edge", "symmetric"):
        nabu = PaganinPhaseRetrieval(GEOMETRY.shape[1:], DISTANCE / 1e3, padding=padding, **own)
        theirs = replace(scan, counts=np.array([nabu.apply_filter(f).copy() for f in scan.counts]))
        peer = min(peer, *(error(theirs, "fbp", filter=w, corrections=False)[0] for w in WINDOWS))
    with tempfile.TemporaryDirectory() as folder:
        write_scan(scan, path := Path(folder, "scan.h5"))
        ours = read_scan(path, paganin=ratio, energy=fresnel.ENERGY, distance=DISTANCE)
    with patch.object(Likelihood, "with_fringes", lambda self, _: self):
        filter_alone = error(ours, "sp")[0]
    plain = error(scan, "fbp", corrections=False)[0]
    return [plain, peer, error(ours, "fbp")[0], filter_alone, *error(ours)]


arguments = parser(__doc__).parse_args()
logging.disable(logging.WARNING)
rows = [
    [
        name,
        f"{ratio:g}",
        f"{I0:g}",
        *remembered("phase", f"{name} {ratio} {I0}", partial(errors, name, ratio, I0)),
    ]
    for name, ratio in (("rod", 200.0), ("rod", 1000.0), ("chest", 500.0))
    for I0 in (30.0, 300.0, 1e4)
]
heads = ["Object", "δ/β", "I0", "No retrieval", "nabu", "FBP", "Filter alone", "Default", "Verdict"]
print_table(heads, rows)
