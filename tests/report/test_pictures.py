"""The preview, and the sheet of centres."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy import ndimage

from mpgrecon import Grid, Volume, read_scan, reconstruct, write_scan
from mpgrecon.backend import CpuBackend
from mpgrecon.io.read_options import ReadOptions
from mpgrecon.io.scans import ScanFile
from mpgrecon.jobs.centers import Sweep
from mpgrecon.report import pictures
from tests.support import call, small_scan

GRID = Grid((8, 64, 64), (1, 0.5, 0.5))
RADII = np.broadcast_to(GRID.radii(), GRID.shape)


def rings(radii, values, **attributes):
    """HU against the radius in mm."""
    return Volume(np.interp(RADII, radii, values).astype(np.float32) / 5e4, GRID, **attributes)


@pytest.fixture
def words(monkeypatch):
    """All the text that is drawn."""
    found, text = [], ImageDraw.ImageDraw.text

    def noted(pen, place, words, *rest):
        found.append(words)
        text(pen, place, words, *rest)

    monkeypatch.setattr(ImageDraw.ImageDraw, "text", noted)
    return found


@pytest.mark.parametrize(
    ("volume", "window"),
    [
        (rings([0, 3, 4, 12, 13], [2000, 2000, 1040, 900, 0]), (800, 1200)),  # a limb
        (rings([0, 5, 15], [3000, 3000, 0]), (0, 3000)),  # its edge passes through soft tissue's HU
        (rings([0, 12, 13], [1000, 1000, 0], units="1/pixel"), (0, 1000)),
        (rings([0, 6, 7, 12, 13], [-300, -300, 200, 200, 0]), (-300, 200)),  # a bubble in a cell
        (rings([0, 0.4, 0.5], [4000, 4000, 0]), (0, 4000)),  # a wire
    ],
)
def test_the_window_follows_the_object(volume, window):
    assert pictures.window_for(volume, pictures.planes(volume)) == pytest.approx(window)


def test_the_preview_is_labelled_and_its_scale_bar_is_true(tmp_path, words):
    rod = rings([0, 10, 10.01], [1100, 1100, 0], provenance={"method": "mpg"})
    pictures.write_preview(rod, tmp_path / "rod.png")
    assert words[:2] == [
        "mpg: 8 x 64 x 64 voxels of 1 x 0.5 x 0.5 mm",
        "axial, slice 4, z = 0.5 mm",
    ]
    assert {"coronal, y = 0.25 mm", "800", "1200", "5 mm"} < set(words)
    assert "water at 1000" in words[-2]
    sheet = np.asarray(Image.open(tmp_path / "rod.png"))

    def longest_run(grey):
        runs = ndimage.label(sheet == grey, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])[0]
        return np.bincount(runs.ravel())[1:].max()

    assert longest_run(255) / longest_run(191) == pytest.approx(5 / 20, rel=0.02)


@pytest.mark.parametrize("shape", [(1, 1, 1), (900, 2, 3), (2, 3, 3000), (5, 2000, 2)])
@pytest.mark.parametrize("value", [0, np.nan, np.inf, -1e-3])
def test_odd_volumes_get_a_preview(tmp_path, shape, value):
    volume = Volume(np.full(shape, value, np.float32), Grid(shape, (3e-4, 1e-4, 1e-4)))
    pictures.write_preview(volume, tmp_path / "odd.png")
    assert 100 < min(size := Image.open(tmp_path / "odd.png").size) < max(size) < 3500


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "bin"),
    [("parallel", 1), ("parallel", 2), ("fan-arc", 1), ("cone-flat", 2), ("helical-arc", 1)],
)
def test_each_centre_gives_the_slice_that_recon_would(tmp_path, kind, bin):
    scan = small_scan(kind, I0=1e6, sigma=0.5, **({} if "fan" in kind else {"rows": 24}))
    write_scan(scan, path := tmp_path / "scan.h5")
    with ScanFile(path, ReadOptions(bin=bin)) as file:
        images = dict(Sweep(3, 1.5, None, 1, "hann").images(file, CpuBackend(1)))
        grid = file.default_grid
    assert list(images) == pytest.approx(scan.geometry.center_column + np.array([-1.5, 0, 1.5]))
    for center, image in images.items():
        whole = reconstruct(read_scan(path, center=center, bin=bin), "fbp", grid, filter="hann")
        expected = whole.data[len(whole.data) // 2]
        assert np.abs(image.data[0] - expected).max() < 0.01 * expected.max()


def test_the_command_writes_one_sheet_and_keeps_the_rules_for_outputs(tmp_path, words):
    scan = small_scan("parallel")
    write_scan(
        replace(scan, geometry=scan.geometry.replaced(center_column=20.5)), tmp_path / "a.h5"
    )
    assert (
        call("centers a.h5 --count 4 --step 15 --average 3 --slice 0", tmp_path).stdout
        == "a_centers.png\n"
    )
    assert words[:4] == [
        "FBP of the mean of slices 0 to 2, with the hann filter",
        "--center 5.50",  # and -9.5 is off the detector
        "--center 20.50 (used by recon)",
        "--center 35.50",
    ]
    for line, status, cause in [
        ("", 1, "--force"),
        ("-o b.png --slice 99", 1, "give 0 to"),
        ("-o a.h5 --force", 2, ".png"),
        ("-o b.png --step nan", 2, "--step"),
    ]:
        (message,) = call(f"centers a.h5 {line}", tmp_path, status=status).stderr.splitlines()
        assert cause in message
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.h5", "a_centers.png"]
