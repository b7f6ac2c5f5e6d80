"""Every image file of a folder is read in its place, or named with the reason."""

import logging
import os

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from mpgrecon import Grid, Volume, read_volume, write_volume
from mpgrecon.errors import InputError
from mpgrecon.io.read_options import ReadOptions
from mpgrecon.io.scans import ScanFile
from tests.io.test_tiff_scans import M, assert_whole, save, stored, usual
from tests.support import call

NAMES = {
    "fractions": lambda n: f"proj_{n * 0.5:.2f}",
    "padded fractions": lambda n: f"proj_{n * 1.25:07.3f}deg",
    "shortest fractions": lambda n: f"{n * 0.25:g}",
    "a dash before them": lambda n: f"img-{n * 0.5:.1f}",
    "p for the point": lambda n: f"s2_{n * 1.5:.1f}".replace(".", "p"),
    "a decimal comma": lambda n: f"Winkel {n * 0.5:.1f}".replace(".", ","),
    "an underscore": lambda n: f"ct_{n * 0.5:07.3f}".replace(".", "_"),
    "signed": lambda n: f"tilt_{n * 3 - 90}",
    "always signed": lambda n: f"tilt{n * 1.5 - 45:+.1f}",
    "an encoder's": lambda n: f"a_{n * 0.5 + 0.02 * np.sin(n) + 0.02:.3f}",
    "angle, then number": lambda n: f"20240131_ct_{n * 0.25:07.3f}_{n:04}".replace(".", "_"),
    "number, then angle": lambda n: f"p{n:04}_{30 - n * 1.5:g}",
    "shuffled angles": lambda n: f"p{n}_{n * 111.25 % 180:g}",
    "a clock": lambda n: f"p_{n:03}_12-{n // 7:02}-{n * 9 % 60:02}",
    "copies on Windows": lambda n: f"view ({n + 1})" if n else "view",
}


def others(folder):
    save(folder, "flat_{}.tif", M.flats)
    save(folder, "dark_{}.tif", M.darks)


@pytest.mark.parametrize("name", NAMES)
def test_frames_come_in_their_order_however_they_are_named(tmp_path, name, caplog):
    others(tmp_path)
    for number, frame in enumerate(M.data):
        tifffile.imwrite(tmp_path / f"{NAMES[name](number)}.tif", frame)
    with caplog.at_level(logging.INFO):
        assert_whole(tmp_path)
    assert "left out" not in caplog.text
    (tmp_path / f"{NAMES[name](31)}.tif").unlink()
    with pytest.raises(InputError, match="is missing between"):
        stored(tmp_path)


@pytest.mark.parametrize(
    "names",
    [
        ("s1_{:02}.tif", "s2_{:02}.tif"),
        ("scan_1_{}.tif", "scan_2_{}.tif"),
        ("a1.{:02}.tif", "a2.{:02}.tif"),
    ],
)
@pytest.mark.parametrize("second_starts", [0, 100])
def test_two_scans_are_not_taken_for_one(tmp_path, names, second_starts):
    frames = np.resize(M.data, (100, 6, 64))
    save(tmp_path, names[0], frames)
    save(tmp_path, names[1], frames, second_starts)
    with pytest.raises(InputError, match="several series"):
        stored(tmp_path)


@pytest.mark.parametrize("size", [10, 25, 40])
@pytest.mark.parametrize(
    ("first", "later", "start"),
    [
        ("scan.tif", "scan@{:04}.tif", 1),
        ("run_MMStack_Pos0.ome.tif", "run_MMStack_Pos0_{}.ome.tif", 1),
        ("scan7.tif", "scan7_X{}.tif", 2),
        ("scan.tif", "scan_{}.tif", 1),
        ("scan.tiff", "scan-file{:03}.tiff", 2),
    ],
)
def test_a_split_stack_is_joined(tmp_path, first, later, start, size, caplog):
    others(tmp_path)
    parts = np.split(M.data, range(size, 60, size))
    save(tmp_path, first, parts[0])
    for number, part in enumerate(parts[1:], start):
        save(tmp_path, later.format(number), part)
    assert_whole(tmp_path)
    assert len(stored(tmp_path / first)[0]) == size
    assert f"{later.format(start)} seems to go on" in caplog.text


def test_what_is_left_out_is_named_with_its_reason(tmp_path):
    folder = usual(tmp_path / "s", "a_{:03}.tif", "a_flat_{}.tif")
    save(folder, "a.tif", M.data[0])
    save(folder, "retake_{}.tif", M.data[:3])
    save(folder, "b_flat_{}.tif", M.flats)
    save(folder, "overview.tif", np.zeros((9, 9), "u1"))
    save(folder, "old/a_{}.tif", M.data[:5])
    Image.fromarray(M.data[0]).save(folder / "a_060.png")
    write_volume(Volume(np.ones((2, 6, 64), "f4"), Grid((2, 6, 64), (1, 1, 1))), folder / "v.tif")
    result = call("info s --angles 0,177", tmp_path)
    assert "60 views" in result.stdout and "files_left_out         24" in result.stdout
    for words in (
        "warning: s: left out s/retake_*.tif (3 files), s/a.tif, as the name is not",
        "s/b_flat_*.tif (12 files), as other flats",
        "s/overview.tif, as the name and the size",
        "s/old/ (5 files), as such a folder is no part",
        "s/a_060.png, as the frames are of another kind",
        "s/v.tif, as volumes",
    ):
        assert words in result.stderr
    log = call("info 's/a*' --angles 0,177", tmp_path).stderr
    assert "s/a.tif" in log and "retake" not in log


@pytest.mark.parametrize("closed", ["flats", "projections", "light"])
def test_a_folder_that_cannot_be_read_is_an_error(tmp_path, closed, monkeypatch):
    usual(tmp_path, "projections/{}.tif", "flats/{}.tif")
    save(tmp_path, "light/{}.tif", M.flats)
    scandir = os.scandir

    def refusing(path):  # root may read any folder
        if os.path.basename(path) == closed:
            raise PermissionError(13, "Permission denied", str(path))
        return scandir(path)

    monkeypatch.setattr(os, "scandir", refusing)
    with pytest.raises(InputError, match=f"{closed} cannot be read .Permission denied"):
        stored(tmp_path, flat_path=tmp_path / "light" if closed == "light" else None)


def test_stacks_behind_one_directory(tmp_path):
    others(tmp_path)
    with tifffile.TiffWriter(tmp_path / "scan.tif") as file:
        for part in (M.data[:35], M.data[35:]):
            file.write(part, truncate=True)
    assert_whole(tmp_path)
    claim = "ImageJ=1.53\nimages=2000000000\n"
    tifffile.imwrite(tmp_path / "scan.tif", M.data[0], description=claim, metadata=None)
    with pytest.raises(InputError, match="ends within its pixels"):
        stored(tmp_path)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("layout", [{}, {"compression": "zlib"}, {"truncate": True}])
def test_the_orientation_tag_turns_frames_as_pillow_does(tmp_path, orientation, layout):
    frames = np.random.default_rng(0).random((9, 5, 7), np.float32)
    save(tmp_path, "s.tif", frames, extratags=[(274, "H", 1, orientation)], **layout)
    images = [Image.fromarray(frame) for frame in frames]
    for image in images:
        image.getexif()[274] = orientation
    expected = np.array([ImageOps.exif_transpose(image) for image in images])
    with ScanFile(tmp_path, ReadOptions(angles=(0, 180), up="last-row")) as file:
        for rows in (range(1, 5, 2), range(expected.shape[1])):
            assert np.array_equal(file.raw.readings.read(rows), expected[:, rows])
    assert np.array_equal(read_volume(tmp_path / "s.tif").data, expected)
