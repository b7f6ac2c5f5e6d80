"""Random scans of phantoms and of real volumes, each solved by the default method."""

import os
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from mpgrecon import Geometry, Grid, Scan, Settings, Volume, read_volume
from mpgrecon.backend import CpuBackend
from mpgrecon.distributed import LocalScan
from mpgrecon.fitting import corrected
from mpgrecon.reconstruction import Observer, Reconstruction
from mpgrecon.reconstruction.iterative import solved_image
from mpgrecon.reconstruction.refining import inputs_of
from mpgrecon.refinement.inputs import Inputs
from mpgrecon.simulation import expose
from mpgrecon.simulation.scanning import fine_grid

from .instruments import measured
from .phantoms import KINDS, Canvas, log_uniform

PHANTOMS = "phantoms"
VOLUME_FIELDS = "image", "gradient", "residual", "snr"
# Each source's file and its number of scans.
VOLUMES = {
    "chest": ("chest.nii.gz", 56),
    "pelvis": ("volumes/pelvis.nii.gz", 44),
    "neck": ("volumes/neck_shoulders.nii.gz", 40),
    "calf": ("volumes/limb_calf.nii.gz", 10),
    "skull": ("volumes/phantom_skull.nii.gz", 10),
    "mouse": ("volumes/microct_mouse_thorax.nii.gz", 16),
}
COUNTS = {PHANTOMS: 130} | {name: count for name, (_, count) in VOLUMES.items()}
BEAMS = {"cone": 0.42, "helix": 0.14, "parallel": 0.26, "fan": 0.13, "slice": 0.05}
BRIGHT = 8  # one scan in so many has hardly any noise, where the network must do no harm
SIDES, WATER = (112, 256), 0.02  # voxels across; per voxel, before an object is scaled


@dataclass(frozen=True)
class Example:
    """What the network is shown, and the truth minus the image, in the image's unit."""

    inputs: Inputs
    error: np.ndarray

    def save(self, path: Path) -> None:
        partial = path.with_suffix(".partial")
        with partial.open("wb") as file:
            np.savez(file, error=self.error, **vars(self.inputs))
        partial.replace(path)

    @classmethod
    def load(cls, path: Path) -> "Example":
        with np.load(path) as file:
            arrays = {name: file[name][()] for name in file}
        error = arrays.pop("error")
        return cls(Inputs(**arrays), error)


def random_scanner(random: Generator) -> tuple[Geometry, Grid]:
    """In voxels of width 1."""
    beam = random.choice(list(BEAMS), p=list(BEAMS.values()))
    rows = 1 if beam in ("fan", "slice") else int(random.integers(8, 15))
    side = round(log_uniform(random, *SIDES) * (1.8 if rows == 1 else 1))
    pixel = random.choice((0.6, 1.0, log_uniform(random, 0.5, 1.3)), p=(0.4, 0.3, 0.3))
    height = random.choice((0.64, 1.0, log_uniform(random, 0.4, 2.5)), p=(0.4, 0.3, 0.3))
    columns, views = round(side / pixel), round(side * random.uniform(0.9, 2))
    if beam in ("parallel", "slice"):
        angles = np.arange(views) * 180 / views
        geometry = Geometry(angles, rows, columns, column_pitch=pixel, row_pitch=height)
        return geometry, Grid((rows, side, side), (height, 1, 1))
    slices, turns = rows, np.arange(views) / views
    feed = 0.0
    if beam == "helix":
        rows, turns = rows // 2 + 2, np.arange(2 * views) / views
        feed = rows * height * random.uniform(0.7, 1.2)
    distance, magnification = side * random.uniform(1.1, 2.5), 1.75
    geometry = Geometry(
        360 * turns,
        rows,
        columns,
        beam="cone",
        detector=random.choice(("flat", "arc")).item(),
        column_pitch=pixel * magnification * 1.05,
        row_pitch=height * magnification,
        center_column=(columns - 1) / 2 + random.choice((0, 0.25)),
        source_to_axis=distance,
        source_to_detector=distance * magnification,
        source_z=feed * (turns - turns.mean()),
    )
    return geometry, Grid((slices, side, side), (height, 1, 1))


@cache
def real_volume(name: str) -> Volume:
    if "MPGRECON_TEST_DATA" not in os.environ:
        raise SystemExit("set MPGRECON_TEST_DATA to the folder with chest.nii.gz and volumes/")
    volume = read_volume(Path(os.environ["MPGRECON_TEST_DATA"]) / VOLUMES[name][0])
    return Volume(volume.data[:].clip(0) / volume.mu_water, volume.grid)


def anatomy(name: str, grid: Grid, random: Generator) -> Canvas:
    """A turned piece of a real volume, at a random scale. It is cut to fit the field of view."""
    volume = real_volume(name)
    spacing, shape = np.array(volume.grid.voxel_size), np.array(volume.grid.shape)
    voxel = spacing[2] * log_uniform(random, 0.9, 4.5)
    voxel = min(voxel, 1.05 * shape[2] * spacing[2] / (grid.shape[2] * grid.voxel_size[2]))
    steps = voxel * np.array(grid.voxel_size) / spacing
    half = steps * grid.shape / 2
    low = np.minimum(half * (1, 1.2, 1.2), shape / 2)
    middle = random.uniform(low, shape - low)
    first, end = max(0, int(middle[0] - half[0]) - 2), int(middle[0] + half[0]) + 3
    middle[0] -= first
    # Samples that lie farther apart than the volume's would alias its noise.
    slices = ndimage.gaussian_filter(volume.data[first:end], np.sqrt((steps**2 - 1).clip(0) / 12))
    turn = random.choice((0, random.normal(0, 0.4)))
    rotation = [[1, 0, 0], [0, np.cos(turn), -np.sin(turn)], [0, np.sin(turn), np.cos(turn)]]
    matrix = rotation * steps
    offset = middle - matrix @ (np.array(grid.shape) - 1) / 2
    data = ndimage.affine_transform(slices, matrix, offset, grid.shape, order=1, mode="nearest")
    canvas = Canvas(grid, random, data)
    canvas.fill(canvas.grid.radii().astype(np.float32) - 0.96 * canvas.radius, 0.0)
    if random.random() < 0.5:
        canvas.add_lesions()
    return canvas


def random_scan(source: str, bright: bool, random: Generator, backend: CpuBackend) -> Scan:
    geometry, grid = random_scanner(random)
    slices, side, _ = grid.shape
    taller = fine_grid(Grid((slices + 8 * (slices > 1), side, side), grid.voxel_size).placed(0))
    if source == PHANTOMS:
        canvas = Canvas(taller, random)
        random.choice(list(KINDS), p=list(KINDS.values()))(canvas)
    else:
        canvas = anatomy(source, taller, random)
    exposure = expose(geometry, grid, Volume(WATER * canvas.data.clip(0), taller), backend)
    thickest = random.uniform(5, 10) if random.random() < 0.75 else log_uniform(random, 0.7, 5)
    exposure = exposure.scaled(thickest / np.percentile(exposure.integrals, 99))
    # A thin object needs fewer photons to be as noisy.
    I0 = log_uniform(random, 1.5e3, random.choice((1e5, 2e6))) * min(1, thickest / 6)
    I0 = log_uniform(random, 3e5, 1e7) if bright else I0
    sigma = min(random.choice((0, 10, 30, 60), p=(0.1, 0.3, 0.25, 0.35)), I0 / 50)
    return corrected(measured(exposure, I0, sigma, random))


class _Keeper(Observer):
    def iterated(self, method, snapshot) -> None:
        self.state = snapshot.state


def solved(scan: Scan, settings: Settings, backend: CpuBackend) -> Example:
    """The network's inputs and the default's error, in the solved voxels that are known."""
    keeper = _Keeper()
    run = Reconstruction(LocalScan.whole(scan), None, settings, backend, keeper)
    next(run.volumes())
    problem = run.problem
    whole = inputs_of(problem, keeper.state, solved_image(problem, keeper.state))
    inner, wanted = problem.region.overlap()
    parts = {name: getattr(whole, name)[inner] for name in VOLUME_FIELDS}
    truth = scan.truth.data[wanted] / np.float32(problem.pilot.attenuation)
    return Example(replace(whole, **parts), truth - parts["image"])


def make(folder: Path, source: str, number: int) -> Path:
    """The file of an example, which depends on these arguments alone. It is made if need be."""
    path = folder / f"{source}_{number:03d}.npz"
    if not path.exists():
        random = np.random.default_rng([0, list(COUNTS).index(source), number])
        backend = CpuBackend(1)
        scan = random_scan(source, number % BRIGHT == BRIGHT - 1, random, backend)
        # Users may solve further than the default, which leaves less noise in the gradient.
        settings = Settings(tol=Settings.tol * random.choice((1, 0.3), p=(0.85, 0.15)))
        solved(scan, settings, backend).save(path)
    return path
