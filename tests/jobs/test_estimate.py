"""The memory estimate against measured peaks, over random scans, grids, formats and options."""

import os
import re

import h5py
import numpy as np
import pytest

from mpgrecon import Grid, Scan, Volume, write_scan, write_volume
from tests.jobs.test_memory import measured_mib
from tests.support import call, geometry_of, run, small_scan

SEEDS = int(os.environ.get("MPGRECON_TEST_SEEDS", 7))  # one for each size that can be large
TIGHT_PREVIEW = 71  # a job that passes its estimate unless Pillow is counted


def random_job(seed, folder):
    """Writes a scan, and returns a command for it. One size is large, so that its term shows."""
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    kind = ("parallel", "cone-flat", "helical-arc", "parallel", "fan-flat")[seed % 5]
    large = ("output", "rays", "solved", "plane", "start", "tall", "wide")[seed % 7]
    views, rows, columns = random.integers((24, 2, 24), (48, 8, 64)).tolist()
    if large == "rays":
        views, rows, columns = pick((600, 48, 48), (240, 64, 100), (300, 16, 256))
        views = views // 2 if kind.startswith("helical") else views
    elif large == "wide":
        views, rows, columns = 300, 2, 600
    geometry = geometry_of(kind, views, rows, columns)
    grid = geometry.default_grid()
    chords = np.sqrt((230**2 - geometry.axis_distances() ** 2).clip(0))
    counts = random.poisson(1e4 * np.exp(-0.008 * chords), (geometry.views, 1, columns))
    blank = pick(1e4, 1e4, np.full(geometry.shape, 1e4))
    truth = pick(None, Volume(np.full(grid.shape, 0.01, np.float32), grid))
    write_scan(
        Scan(counts.repeat(geometry.rows, axis=1), geometry, blank, 5, None, truth),
        folder / "scan.h5",
    )
    if pick(False, True):  # as an instrument writes it, with the noise and the centre to be found
        with h5py.File(folder / "scan.h5", "a") as file:
            del file["noise"], file["geometry"].attrs["center_column"]

    method = "mpg" if large == "start" else pick("mpg", "pwls", "fbp")
    options = [f"--method {method}", f"--format {pick('hdf5', 'tiff', 'nifti', 'dicom')}"]
    options += [pick("", "--preview")]
    if method != "fbp":
        options += ["--iterations 1 --object-radius 0"]
        options += [pick("", "", "--directions 13", "--spatial-weighting", "--strength 1,2")]
        options += [pick("", "", "--subsets 2", "--solver paper", "--checkpoint-interval 0")]
    slices, side = {"plane": (2, 2000), "tall": (400, 160)}.get(
        large, (int(random.integers(40, 90)), 500)
    )
    if large in ("output", "plane", "tall"):
        options += [f"--shape {1 if geometry.is_fan else slices},{side},{side}"]
    elif large == "solved":
        height = grid.shape[0] * grid.voxel_size[0]
        options += [f"--voxel {height / 24},2,2" if not geometry.is_fan else "--voxel 0.5"]
    elif large == "start":
        fine = Grid((60, 400, 400), (2, 1.25, 1.25))
        name = pick("start.h5", "start.nii", "start.tif")
        write_volume(Volume(np.full(fine.shape, 0.01, np.float32), fine), folder / name)
        options += [f"--init {name}"]
    return f"recon scan.h5 {' '.join(options)}"


def estimated_mib(line, folder):
    plan = call(f"{line} --dry-run", folder).stdout
    number, unit = re.search(r"memory estimate: ([\d.]+) (\w)iB", plan).groups()
    return float(number) * (1024 if unit == "G" else 1)


@pytest.mark.parametrize("seed", sorted({*range(SEEDS), TIGHT_PREVIEW}))
def test_the_estimate_bounds_the_peak_closely(tmp_path, seed):
    line = random_job(seed, tmp_path)
    estimate, peak = estimated_mib(line, tmp_path), measured_mib(line, tmp_path)
    # The air of a large grid takes no memory until it is written to, which a run may never do.
    assert peak <= estimate <= (2 if "fbp" in line or "--shape" in line else 1.5) * peak, line


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        "--method fbp --shape 40,700,700 -o v.zarr --dtype uint16",
        "--method fbp --shape 40,500,500 --noise-map --format tiff-slices",
        "--voxel 8,1.6,1.6 --iterations 1 --object-radius 0 --noise-map -o v.mha",
    ],
)
def test_the_estimate_bounds_a_noise_map_and_the_chunks_of_a_pyramid(tmp_path, options):
    write_scan(small_scan("parallel", views=36, rows=16, columns=32), tmp_path / "scan.h5")
    line = f"recon scan.h5 {options}"
    estimate, peak = estimated_mib(line, tmp_path), measured_mib(line, tmp_path)
    assert peak <= estimate <= 2 * peak


def test_a_large_output_is_refused_at_once_or_fits(tmp_path):
    write_scan(small_scan("cone-arc", views=36, rows=4, columns=32), tmp_path / "scan.h5")
    unread = "from mpgrecon.calibration import pipeline; del pipeline.check_readings"
    for options, cause in (
        ("--shape 3,3000,3000 --max-memory 150M", "MiB of memory and has 150 MiB"),
        ("--shape 30000,30000,30000", "GiB of memory"),
        ("--shape 30000,30000,30000 --max-memory 1000T", "GiB of disk"),
    ):
        assert cause in run(f"recon scan.h5 {options}", tmp_path, status=1, prelude=unread).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["scan.h5"]

    write_scan(small_scan("parallel", views=36, rows=4, columns=32), tmp_path / "scan.h5")
    line = "recon scan.h5 --shape 150,600,600 --max-memory 150M --iterations 1"
    assert measured_mib(line, tmp_path) < 150  # in slabs, for an output of 206 MiB
