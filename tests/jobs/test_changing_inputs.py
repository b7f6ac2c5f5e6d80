"""No volume passes for that of inputs which have changed, during its run or since."""

import json
import os
import shutil

import h5py
import pytest

from mpgrecon import read_volume
from mpgrecon.errors import InputError
from mpgrecon.io.read_options import ReadOptions
from mpgrecon.io.scans import ScanFile, inputs
from mpgrecon.io.scans.conversion import store_converted
from mpgrecon.jobs import recon
from tests.files import data_exchange, write
from tests.io.test_tiff_scans import M, save, usual
from tests.support import call

FRAMES = "recon s --geometry g.toml --config c.toml --spectrum b.txt --method fbp -o v.h5"
LINKED = "recon linked.h5 --flat-path flats.h5 --method fbp -o v.h5"


def append(path, text):
    path.write_text(path.read_text() + text)


def raise_a_reading(path, name):
    with h5py.File(path, "r+") as file:
        file[name][3, 2, 1] += 1


CHANGES = {
    "a frame": (FRAMES, "the scan", lambda at: save(at, "s/proj/p_007.tif", M.data[8])),
    "a flat": (FRAMES, "the scan", lambda at: save(at, "s/flats/f_2.tif", M.flats[3])),
    "a dark less": (FRAMES, "the scan", lambda at: (at / "s/dark_11.tif").unlink()),
    "the geometry": (FRAMES, "--geometry", lambda at: append(at / "g.toml", "roll = 0.1")),
    "the config": (FRAMES, "--config", lambda at: append(at / "c.toml", "epsilon = 2")),
    "the spectrum": (FRAMES, "--spectrum", lambda at: append(at / "b.txt", "90 1")),
    "linked frames": (LINKED, "the scan", lambda at: raise_a_reading(at / "frames.h5", "data")),
    "named flats": (
        LINKED,
        "--flat-path",
        lambda at: raise_a_reading(at / "flats.h5", "exchange/data_white"),
    ),
}


@pytest.fixture
def folder(tmp_path):
    usual(tmp_path / "s", "proj/p_{:03}.tif", "flats/f_{}.tif")
    (tmp_path / "g.toml").write_text("arc = 180\ncolumn_pitch = 0.05\n")
    (tmp_path / "c.toml").write_text("filter = 'hann'\n")
    (tmp_path / "b.txt").write_text("60 1\n70 2\n80 1\n")
    write(tmp_path / "frames.h5", {"data": M.data})
    data_exchange(tmp_path / "linked.h5", {"exchange/data": h5py.ExternalLink("frames.h5", "data")})
    data_exchange(tmp_path / "flats.h5")
    return tmp_path


@pytest.mark.parametrize(("flag", "small"), [("--resume", 0), ("--skip-existing", inputs.SMALL)])
@pytest.mark.parametrize("name", CHANGES)
def test_a_stale_volume_is_not_passed_off(folder, name, flag, small, monkeypatch):
    monkeypatch.setattr(inputs, "SMALL", small)
    line, label, change = CHANGES[name]
    call(line := f"{line} {flag}", folder)
    assert "skipped" in call(line, folder).stderr
    before = (folder / "v.h5").read_bytes()
    change(folder)
    result = call(line, folder, status=1)
    assert "stale" in result.stderr and label in result.stderr and not result.stdout
    assert (folder / "v.h5").read_bytes() == before
    assert "skipped" not in call(f"{line} --force", folder).stderr
    assert "skipped" in call(f"{line} --skip-existing", folder).stderr


def test_files_that_were_only_written_anew_moved_or_deleted_count_as_the_same(folder):
    call(line := f"{FRAMES} --skip-existing", folder)
    append(folder / "g.toml", "")
    (folder / "s").rename(folder / "t")
    assert "skipped" in call(line, folder).stderr
    log = call(line.replace("recon s", "recon t") + " --epsilon 3", folder).stderr
    assert "skipped" in log and "other options" in log


def test_a_report_without_stamps_is_judged_by_the_files_times(folder):
    call(line := f"{FRAMES} --resume", folder)
    report = json.loads((folder / "v.json").read_text())
    del report["input_stamps"]
    (folder / "v.json").write_text(json.dumps(report))
    assert "skipped" in call(line, folder).stderr
    os.utime(folder / "c.toml", (0, (folder / "v.h5").stat().st_mtime + 1))
    assert "--config" in call(line, folder, status=1).stderr


@pytest.mark.parametrize("when", ["before the fit", "after it"])
@pytest.mark.parametrize(
    ("scan", "change", "words"),
    [
        ("linked.h5", lambda at: os.truncate(at / "frames.h5", 9000), "frames.h5 changed"),
        ("flats.h5", lambda at: os.truncate(at / "flats.h5", 9000), "flats.h5 changed"),
        ("flats.h5", lambda at: shutil.copy(at / "linked.h5", at / "flats.h5"), "flats.h5 changed"),
        ("s", CHANGES["a frame"][2], "p_007.tif changed"),
        ("s", lambda at: (at / "s/proj/p_059.tif").unlink(), "p_059.tif vanished"),
    ],
)
def test_a_scan_that_changes_while_it_is_read_is_an_error(folder, scan, change, words, when):
    with ScanFile(folder / scan, ReadOptions(angles=(0, 177))) as file:
        if when == "after it":
            file.read()
        change(folder)
        for use in (file.read, lambda: store_converted(file, {}, folder / "c.h5")):
            with pytest.raises(InputError, match=words):
                use()


def test_a_frame_that_comes_during_the_solve_is_an_error_that_loses_nothing(folder, monkeypatch):
    write_result = recon.write_result

    def late(*arguments):
        save(folder, "s/proj/p_060.tif", M.data[0])
        return write_result(*arguments)

    monkeypatch.setattr(recon, "write_result", late)
    result = call(FRAMES, folder, status=1)
    assert "p_060.tif appeared" in result.stderr and not result.stdout
    assert read_volume(folder / "v.h5").data.any()
