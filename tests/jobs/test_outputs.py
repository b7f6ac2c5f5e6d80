"""No command loses a user's file, or another run's."""

import json
import os
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from threading import Barrier

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

from mpgrecon import MpgreconError, read_scan, read_volume, write_scan
from mpgrecon.io import atomic
from mpgrecon.jobs import locks
from mpgrecon.jobs.outputs import Outputs
from mpgrecon.jobs.protection import Inputs
from mpgrecon.jobs.targets import targets_for
from tests.files import data_exchange, measurement, nxtomo_fields, write
from tests.jobs.test_checkpoints import at_iteration
from tests.support import call, command, environment, run, small_scan

SCAN = small_scan("cone-arc", views=36, rows=4, columns=32)
FBP = "recon scan.h5 --method fbp"


@pytest.fixture
def folder(tmp_path):
    write_scan(SCAN, tmp_path / "scan.h5")
    return tmp_path


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    """A folder with every kind of file that must survive --force."""
    folder, m = tmp_path_factory.mktemp("crowded"), measurement()
    write_scan(SCAN, folder / "scan.h5")
    call(FBP, folder)
    call(f"{FBP} --format dicom -o series", folder)
    data_exchange(folder / "measured.h5")
    write(folder / "nexus.nxs", nxtomo_fields())
    write(folder / "frames.h5", {"entry/data/data": m.data})
    write_scan(read_scan(folder / "scan.h5"), folder / "converted.h5")
    (folder / "growing.h5").write_bytes((folder / "measured.h5").read_bytes()[:4000])
    (folder / "pointer.html").symlink_to("measured.h5")
    (folder / "again.h5").hardlink_to(folder / "scan_fbp.h5")
    for name in (
        "disguised.json",
        "hidden.checkpoint.h5",
        "work.slabs/slab_00000_0.h5",
        "raw/0.dcm",
    ):
        (folder / name).parent.mkdir(exist_ok=True)
        shutil.copy(folder / "measured.h5", folder / name)
    (folder / "means").mkdir()  # in floats, which no reader would take for raw frames
    tifffile.imwrite(folder / "means/mean.tif", np.ones(m.data.shape[1:], np.float32))
    (folder / "site.toml").write_text("threads = 1")
    (folder / "scanner.toml").write_text("views = 36\narc = 360\ncolumns = 32\ncolumn_pitch = 25")

    # Files that are read only through a link, and that no reader would take for scans.
    write(folder / "angles.h5", {"theta": m.theta})
    write(folder / "far.h5", {"theta": m.theta})
    layout = h5py.VirtualLayout(m.theta.shape, m.theta.dtype)
    layout[:] = h5py.VirtualSource("far.h5", "theta", m.theta.shape)
    with h5py.File(folder / "near.h5", "w") as file:
        file.create_virtual_dataset("theta", layout)
    data_exchange(folder / "linked.h5", {"exchange/theta": h5py.ExternalLink("near.h5", "theta")})
    return folder


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("evaluate scan_fbp.h5 --html scan.h5", "raw scan"),
        ("evaluate scan_fbp.h5 --html pointer.html", "raw scan"),
        ("evaluate scan_fbp.h5 --html again.h5", "is an input"),
        ("evaluate scan_fbp.h5 --html site.toml --config site.toml", "is an input"),
        ("evaluate series --html series/slice_00001.dcm", "is an input"),
        ("evaluate series/slice_00000.dcm --html series/slice_00001.dcm", "is an input"),
        *((f"{FBP} -o {name}", "raw scan") for name in ("measured.h5", "nexus.nxs", "frames.h5")),
        (f"{FBP} -o growing.h5", "still being written"),
        (f"{FBP} -o disguised.h5", "disguised.json holds a raw scan"),
        (f"{FBP} -o hidden.h5", "hidden.checkpoint.h5 holds a raw scan"),
        (f"{FBP} -o work.h5", "slab_00000_0.h5 holds a raw scan"),
        (f"{FBP} -o raw", "0.dcm holds a raw scan"),
        ("recon measured.h5 -o scan.h5", "raw scan"),
        ("recon scan.h5 --init again.h5 -o scan_fbp.h5", "is an input"),
        ("recon scan.h5 --init series/slice_00000.dcm -o series", "is an input"),
        ("recon measured.h5 --theta-path angles.h5::theta -o angles.h5", "is an input"),
        ("recon measured.h5 --flat-path means -o means/mean.tif", "is an input"),
        ("recon measured.h5 --dark-path 'means/m*.tif' -o means/mean.tif", "is an input"),
        ("recon measured.h5 --background means -o means/mean.tif", "is an input"),
        ("recon linked.h5 -o near.h5", "is an input"),
        ("recon linked.h5 -o far.h5", "is an input"),
        ("recon scan.h5 --config site.toml -o site.toml --format hdf5", "is an input"),
        ("simulate -o measured.h5", "raw scan"),
        ("simulate -o converted.h5", "raw scan"),
        ("simulate --phantom scan.h5", "is an input"),
        ("simulate --geometry scanner.toml -o scanner.toml", "is an input"),
    ],
)
def test_force_never_replaces_an_input_or_a_raw_scan(crowded, line, cause):
    before = contents(crowded)
    assert cause in call(f"{line} --force", crowded, status=1).stderr
    assert contents(crowded) == before


def test_force_still_replaces_results_and_simulations(folder):
    for line in (
        FBP,
        f"{FBP} --format dicom",
        "evaluate scan_fbp.h5 --html r.html",
        "simulate --scale 4",
    ):
        call(f"{line} --force", folder)
        assert "--force" in call(line, folder, status=1).stderr
        call(f"{line} --force", folder)
    assert read_scan(folder / "scan.h5").counts.shape == (62, 4, 56)
    assert not list(folder.glob(".*"))


def test_volumes_of_one_stem_keep_a_report_and_a_preview_each(folder):
    for option in ("-o two.h5", "-o two.tif", "-o two --format dicom", "-o two.tif --force"):
        call(f"{FBP} {option} --preview", folder)
    reports = {path.name: json.loads(path.read_text())["volume"] for path in folder.glob("*.json")}
    assert reports == {"two.json": "two.h5", "two.tif.json": "two.tif", "two.dicom.json": "two"}
    assert len(list(folder.glob("*.png"))) == 3
    shutil.copy(folder / "scan.h5", folder / "other.h5")
    assert (
        "was made from"
        in call("recon other.h5 -o two.tif --skip-existing", folder, status=1).stderr
    )


def test_only_our_own_leftovers_give_way_without_force(folder):
    call(f"{FBP} --preview", folder)
    (folder / "scan_fbp.h5").unlink()
    call(f"{FBP} --preview", folder)
    (folder / "scan_fbp.h5").unlink()
    Image.new("L", (3, 3)).save(folder / "scan_fbp.png")
    assert "scan_fbp.png exists" in call(f"{FBP} --preview", folder, status=1).stderr
    (folder / "notes.json").write_text("{}")
    assert "notes.json exists" in call(f"{FBP} -o notes.h5", folder, status=1).stderr
    (folder / "link.h5").symlink_to("unmounted/volume.h5")
    assert "link.h5 exists" in call(f"{FBP} -o link.h5", folder, status=1).stderr


def test_strengths_that_differ_get_names_that_differ(folder):
    (targets,) = targets_for(
        [folder / "a.h5"], "v.h5", None, "mpg", [1, 1.0000001, 1.0000002, 1 / 3]
    )
    assert [target.path.name for target in targets] == [
        "v_s1.h5",
        "v_s1.0000001.h5",
        "v_s1.0000002.h5",
        "v_s0.333333.h5",
    ]


def test_long_names_that_differ_only_at_their_ends(folder):
    stems = ["é" * 115 + letter for letter in "ab"]
    assert len({atomic.hidden(folder / stem, "lock") for stem in stems}) == 2
    call(f"{FBP} -o {stems[0]}.h5", folder)


def started(line, folder):
    """A run that waits in its first iteration until the file `go` appears."""
    wait = "import time; open('in', 'w')\n        while not os.path.exists('go'): time.sleep(0.02)"
    process = subprocess.Popen(
        command(line, at_iteration(1, wait)),
        cwd=folder,
        env=environment(),
        stderr=subprocess.PIPE,
        text=True,
    )
    while process.poll() is None and not (folder / "in").exists():
        time.sleep(0.02)
    return process


def test_a_second_run_is_refused_at_once_unless_its_volume_has_another_name(folder):
    first = started("recon scan.h5 --iterations 2 -o two.h5", folder)
    try:
        assert "another run is making two.h5" in call(f"{FBP} -o two.h5", folder, status=1).stderr
        call(f"{FBP} -o two.tif", folder)
    finally:
        (folder / "go").touch()
    assert first.wait() == 0
    assert read_volume(folder / "two.h5").provenance["method"] == "mpg"
    assert json.loads((folder / "two.json").read_text())["method"] == "mpg"
    assert names(folder) == ["go", "in", "scan.h5", "two.h5", "two.json", "two.tif", "two.tif.json"]


def test_a_file_that_appears_during_a_run_is_kept_and_so_is_the_volume(folder):
    appear = at_iteration(1, "open('out.h5', 'w').write('mine')")
    log = run("recon scan.h5 --iterations 2 -o out.h5", folder, status=1, prelude=appear).stderr
    (kept,) = folder.glob("out.kept-*.h5")
    assert f"kept as {kept.name}" in log
    assert ((folder / "out.h5").read_text(), read_volume(kept).data.shape) == (
        "mine",
        SCAN.grid.shape,
    )
    assert names(folder) == ["out.h5", kept.name, "scan.h5"]


@pytest.mark.parametrize("fault", ["none", "no hard links", "locks that do not exclude"])
@pytest.mark.parametrize("is_folder", [False, True])
def test_of_many_racing_runs_exactly_one_succeeds(tmp_path, monkeypatch, fault, is_folder):
    def refuse(*paths):
        raise PermissionError

    monkeypatch.setattr(locks, "HEARTBEAT", 0.01)
    monkeypatch.setattr(locks, "POLL", 0.01)
    if fault != "none":
        monkeypatch.setattr(locks.Locks, "take", lambda self, path: True)
        monkeypatch.setattr(atomic, "remove_partials", lambda path: None)
    if fault == "no hard links":
        monkeypatch.setattr(os, "link", refuse)

    def store(text, path):
        if is_folder:
            path.mkdir()
        (path / "0.dcm" if is_folder else path).write_text(text)

    def attempt(path, together, number):
        with Outputs(Inputs([]), force=False) as outputs:
            together.wait()
            try:
                outputs.reserve(path)
                outputs.claim(report := path.with_suffix(".json"))
                text = str(number)
                outputs.write(
                    path, partial(store, text), {report: partial(atomic.store_text, text)}
                )
            except MpgreconError:
                return []
        return [text]

    for race in range(10):
        path = tmp_path / f"{race}.h5"
        with ThreadPoolExecutor(4) as pool:
            (winner,) = [
                text
                for texts in pool.map(partial(attempt, path, Barrier(4)), range(4))
                for text in texts
            ]
        assert (path / "0.dcm" if is_folder else path).read_text() == winner
        assert path.with_suffix(".json").read_text() == winner
    assert not list(tmp_path.glob(".*"))


def test_the_lock_of_a_run_that_died_on_another_node_is_taken_over(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "PATIENCE", 0.3)
    monkeypatch.setattr(locks, "HEARTBEAT", 0.05)
    path, ours, theirs = tmp_path / "v.h5", locks.Locks(), locks.Locks()
    theirs.token = "1 abc another-node"
    assert theirs.take(path)
    assert not ours.take(path)
    theirs._released.set()  # its heart stops, and its lock stays
    time.sleep(0.1)
    assert ours.take(path)
    theirs.release()
    assert atomic.hidden(path, "lock").read_text() == ours.token
    ours.release()
    assert names(tmp_path) == []
