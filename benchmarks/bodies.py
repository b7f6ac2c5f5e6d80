"""Real anatomy and phantoms, scanned by the middle rows of the LightSpeed."""

from dataclasses import replace
from functools import cache

import numpy as np
from common import public_data

from mpgrecon import Grid, Scan, Settings, Volume, evaluate, read_scan, read_volume
from mpgrecon.backend import Backend
from mpgrecon.distributed import LocalScan
from mpgrecon.reconstruction import Observer, Reconstruction
from mpgrecon.simulation import Exposure, expose, lower_dose, preset

CHEST_HEIGHTS = {"abdomen": 0.12, "heart": 0.5, "apex": 0.88}  # shares of the chest's slices
VOLUMES = {
    "pelvis": "pelvis",
    "neck": "neck_shoulders",
    "calf": "limb_calf",
    "mouse": "microct_mouse_thorax",
    "skull": "phantom_skull",
}
PHANTOMS = ("torso", "shepp-logan")
BODIES = (*CHEST_HEIGHTS, *VOLUMES, *PHANTOMS)
FITTED = (*CHEST_HEIGHTS, "skull", *PHANTOMS)  # the default prior's constants were fitted on these
DOSES = ((1e4, 60), (1e5, 10))
MEASURED = {"walnut_cone": (300, 10), "tooth": (1000, 10)}  # I0 and σ
WALNUT_ROWS = (116, 140)
CHEST_SLICES, MOUSE_ZOOM = 20, 10  # at its own size, the mouse would span a dozen voxels


def body(name: str) -> str | Volume:
    if name in PHANTOMS:
        return name
    if name in CHEST_HEIGHTS:
        chest = read_volume(public_data() / "chest.nii.gz")
        first = round(CHEST_HEIGHTS[name] * chest.grid.shape[0]) - CHEST_SLICES // 2
        slices = chest.data[first : first + CHEST_SLICES]
        return Volume(slices, Grid(slices.shape, chest.grid.voxel_size))
    volume = read_volume(public_data() / f"volumes/{VOLUMES[name]}.nii.gz")
    zoom = MOUSE_ZOOM if name == "mouse" else 1
    voxel = [zoom * size for size in volume.grid.voxel_size]
    return Volume(volume.data[:], Grid(volume.grid.shape, voxel))


def thin_cone(scale: float = 2, rows: int = 12) -> tuple:
    """A geometry and a grid. At scale 2 the voxels are 1.25 x 1.95 x 1.95 mm."""
    geometry, grid = preset("lightspeed-axial", scale)
    middle = geometry.replaced(rows=rows, center_row=(rows - 1) / 2)
    return middle, Grid((rows, *grid.shape[1:]), grid.voxel_size)


@cache
def exposure(name: str, scale: float = 2, rows: int = 12) -> Exposure:
    return expose(*thin_cone(scale, rows), body(name))


def full_and_low_dose(name: str) -> tuple[Scan, Scan]:
    full = read_scan(public_data() / f"{name}.h5", rows=WALNUT_ROWS if "walnut" in name else None)
    return full, lower_dose(full, *MEASURED[name])


def percent_from(reference: Volume, volume: Volume) -> float:
    """The RMS difference, in percent of the reference's RMS value."""
    nothing = Volume(np.zeros_like(reference.data), reference.grid, reference.units)
    return 100 * evaluate(volume, reference)["rmse_hu"] / evaluate(nothing, reference)["rmse_hu"]


def both_images(scan: Scan, backend: Backend) -> tuple[Volume, Volume]:
    """The default's image and the refined one, from one solve."""
    states, observer = [], Observer()
    observer.iterated = lambda method, snapshot: states.append(snapshot.state)
    run = Reconstruction(LocalScan.whole(scan), None, Settings(refine=True), backend, observer)
    refined = next(run.volumes())
    return replace(refined, data=run.image(states[-1])), refined
