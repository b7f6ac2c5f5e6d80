"""No traceback, and nothing ignored in silence."""

import json
import os
import pty
import re
import signal
import subprocess

import nibabel
import pydicom
import pytest

from mpgrecon import read_volume, write_scan, write_volume
from tests.files import data_exchange
from tests.jobs.test_checkpoints import at_iteration
from tests.support import call, command, environment, run, small_scan


@pytest.fixture
def folder(tmp_path):
    write_scan(small_scan("cone-flat", views=24, rows=3, columns=24), tmp_path / "scan.h5")
    return tmp_path


def warnings_of(line, folder):
    return re.findall(r"^warning: (.*)", call(line, folder).stderr, re.MULTILINE)


@pytest.mark.parametrize(
    "option",
    [
        "sigma",
        "I0",
        "gain",
        "saturation",
        "mu-water",
        "pixel-size",
        "center",
        "epsilon",
        "lambda",
        "strength",
        "delta",
        "mu1",
        "mu2",
        "mu3",
        "tol",
        "object-radius",
        "voxel",
    ],
)
def test_extreme_numbers_work_or_get_one_line(folder, option):
    method = "pwls --prior qggmrf" if option in ("epsilon", "delta") else "mpg"
    for value in ("1e308", "1e38", "1e30", "1e15", "1e9", "1e-9", "1e-30", "1e-300"):
        line = f"recon scan.h5 -q --force --iterations 1 --max-memory 200M --method {method}"
        result = call(f"{line} --{option} {value}", folder, status=None)
        assert re.fullmatch(r"error: .*; .*\n" if result.returncode else "", result.stderr), value


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("recon scan.h5 --sigma 1e30", 2, "sigma is 1e+30"),
        ("recon scan.h5 --I0 1e38", 2, "I0 is 1e+38"),
        ("recon scan.h5 --gain 1e-30", 1, "with a gain of 1e-30"),
        ("recon .", 1, "is a folder, not a scan"),
        ("recon scan.h5 --init plot", 1, "did you mean pilot?"),
        (
            "recon scan.h5 --angles 0,3.14159",
            1,
            "looks like radians, and --angles takes degrees; give 0,180",
        ),
        ("recon scan.h5 --voxel 1,2", 2, "SIZE|DZ,DY,DX"),
        ("evaluate scan.h5 --roi-slices 0:3:0", 2, "step"),
    ],
)
def test_the_real_cause_is_named(folder, line, status, cause):
    assert cause in call(line, folder, status=status).stderr


def test_one_number_is_a_cubic_voxel(folder):
    call("recon scan.h5 --method fbp --voxel 25", folder)
    assert read_volume(folder / "scan_fbp.h5").grid.voxel_size == (25, 25, 25)


@pytest.mark.parametrize(
    ("options", "unused"),
    [
        ("--method fbp --prior huber --iterations 3 --filter hann", ["--prior", "--iterations"]),
        (
            "--filter hann --epsilon 5 --cg-steps 3 --delta 1",
            ["--delta", "--filter", "--epsilon", "--cg-steps"],
        ),
        ("--lambda 3 --prior l1 --strength 2", ["--strength"]),
        ("--method pwls --epsilon 5 --prior huber --delta 1e-3 --subsets 2", []),
        ("--solver paper --filter hann --epsilon 5 --cg-steps 1", []),
    ],
)
def test_typed_options_that_have_no_effect_are_named(folder, options, unused):
    found = warnings_of(f"recon scan.h5 --dry-run {options}", folder)
    assert [warning.split(" has no effect with --")[0] for warning in found] == unused


def test_options_from_a_site_config_are_not(folder):
    (folder / "site.toml").write_text("prior = 'huber'")
    assert warnings_of("recon scan.h5 --method fbp --config site.toml", folder) == []
    assert warnings_of("evaluate scan_fbp.h5 --window 0,9", folder) == [
        "--window has no effect without --html"
    ]
    assert "will be HDF5" in warnings_of("simulate --scale 8 -o x.tif", folder)[0]
    assert warnings_of("simulate --scale 8 -o x.hdf5", folder) == []


def test_a_stall_is_not_called_convergence(folder):
    (warning,) = warnings_of("recon scan.h5 --mu2 1e12 --iterations 60", folder)
    assert warning.startswith("not converged: the solver stalled")
    assert json.loads((folder / "scan_mpg.json").read_text())["converged"] is False


def test_a_scan_with_no_pixel_size_claims_no_hu(tmp_path, caplog):
    data_exchange(tmp_path / "real.h5")
    line = "recon real.h5 --method fbp --force"
    for output in ("v.nii", "v --format dicom"):
        (warning,) = warnings_of(f"{line} -o {output}", tmp_path)
        assert re.search("--pixel-size.*--mu-water", warning)
    assert b"Hounsfield" not in nibabel.load(tmp_path / "v.nii").header["descrip"].item()
    assert pydicom.dcmread(tmp_path / "v" / "slice_00000.dcm").RescaleType == "US"
    assert json.loads((tmp_path / "v.json").read_text())["mu_water"] is None
    assert warnings_of(f"{line} -o v.h5", tmp_path) == []
    assert (
        "not true HU"
        in warnings_of("evaluate v.nii --truth v.h5 --html r.html --window 0,0.05", tmp_path)[0]
    )
    words = re.sub(r'(src=|"data": )"[^"]*"', "", (tmp_path / "r.html").read_text())
    assert "HU" not in words
    assert "to 0.05 per pixel (white)" in words
    write_volume(read_volume(tmp_path / "v.h5"), tmp_path / "w.nii")
    assert "not be in true HU" in caplog.text

    for remedy in ("--pixel-size 0.05", "--mu-water 0.02"):
        assert warnings_of(f"{line} -o v.nii {remedy}", tmp_path) == []
        assert b"Hounsfield" in nibabel.load(tmp_path / "v.nii").header["descrip"].item()


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("info scan.h5 >&-", 1, "error: .*standard output is closed.*\n"),
        ("info scan.h5 >/dev/full", 1, "error: .*No space left.*\n"),
        ("recon - <&-", 1, "error: no paths.*\n"),
        ("recon scan.h5 --iterations 1 >&- 2>&- && test -f scan_mpg.h5", 0, ""),
    ],
)
def test_closed_and_full_streams(folder, line, status, message):
    result = subprocess.run(
        f"mpgrecon {line}",
        shell=True,
        cwd=folder,
        env=environment(),
        capture_output=True,
        text=True,
    )
    assert result.returncode == status
    assert re.fullmatch(message, result.stderr)


def on_import(module, name):
    return f"""
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
def hook(event, details):
    if event == "import" and details[0] == {module!r}:
        signal.raise_signal(signal.{name})
sys.addaudithook(hook)
"""


@pytest.mark.parametrize(
    ("line", "module"),
    [
        ("recon scan.h5", "click"),
        ("info scan.h5", "numpy._core._multiarray_umath"),
        ("simulate -o x.h5", "h5py.h5t"),
    ],
)
def test_ctrl_c_during_start_up_is_quiet(folder, line, module):
    assert run(line, folder, status=130, prelude=on_import(module, "SIGINT")).stderr.strip() == ""


@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGTERM", -signal.SIGTERM)])
def test_a_signal_in_the_middle_of_a_write_leaves_nothing(folder, name, status):
    prelude = f"""
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
from mpgrecon.io import atomic
write, once = atomic._ForgivingFile.write, [1]
def interrupted(*given):
    if once and once.pop():
        signal.raise_signal(signal.{name})
    return write(*given)
atomic._ForgivingFile.write = interrupted
"""
    assert (
        run("simulate --scale 8 -q -o x.h5", folder, status=status, prelude=prelude).stderr.strip()
        == ""
    )
    assert [path.name for path in folder.iterdir()] == ["scan.h5"]


def test_losing_the_terminal_saves_a_checkpoint_unless_under_nohup(folder):
    ours, theirs = pty.openpty()
    line = "recon scan.h5 --iterations 100000 --tol 0"
    take_terminal = "import fcntl, termios; fcntl.ioctl(2, termios.TIOCSCTTY)\n"
    take_terminal += "import signal; signal.signal(signal.SIGHUP, signal.SIG_DFL)\n"
    process = subprocess.Popen(
        command(line, take_terminal + at_iteration(2, "os.write(1, b'solving')")),
        cwd=folder,
        env=environment(),
        stdout=theirs,
        stderr=theirs,
        start_new_session=True,
    )
    seen = b""
    while b"solving" not in seen:
        seen += os.read(ours, 1024)
    os.close(ours)
    os.close(theirs)
    assert process.wait(60) == 75
    assert sorted(path.name for path in folder.iterdir()) == ["scan.h5", "scan_mpg.checkpoint.h5"]

    hang_up = at_iteration(1, "os.kill(os.getpid(), signal.SIGHUP)")
    run("recon scan.h5 --iterations 2 --force", folder, prelude=hang_up, launcher=["nohup"])


def test_a_fault_of_ours_is_one_line_and_spares_the_rest_of_a_batch(folder, monkeypatch):
    from mpgrecon.jobs import recon

    (folder / "other.h5").hardlink_to(folder / "scan.h5")
    faults = [ZeroDivisionError("odd")]

    def once(*arguments):
        if faults:
            raise faults.pop()

    monkeypatch.setattr(recon, "require_room", once)
    result = call("recon scan.h5 other.h5 --method fbp -q", folder, status=1, faulty=True)
    assert result.stderr.startswith("error: scan.h5: internal error (ZeroDivisionError: odd); ")
    assert result.stdout == "other_fbp.h5\n"


def test_a_decimal_comma_in_a_strength_is_not_passed_over(folder):
    line = "recon scan.h5 --dry-run --config site.toml"
    (folder / "site.toml").write_text('strength = "0,5"')
    assert "write 0.5 for one, or [0, 5] for two" in call(line, folder, status=2).stderr
    for value, count in (('"1,5"', 1), ("[0, 5]", 0), ('"0.5,1"', 0), ("0.5", 0)):
        (folder / "site.toml").write_text(f"[recon]\nstrength = {value}")
        assert len(warnings_of(line, folder)) == count
    assert "write 0.5" in warnings_of("recon scan.h5 --dry-run --strength 0,5", folder)[0]


def test_control_characters_in_a_name_reach_a_pipe_but_no_terminal(folder):
    (folder / "scan.h5").rename(folder / "a\x1b[31m.h5")
    result = call("recon 'a\x1b[31m.h5' --method fbp", folder)
    assert result.stdout == "a\x1b[31m_fbp.h5\n"
    assert "\x1b" not in result.stderr and r"a\x1b[31m.h5" in result.stderr
    reader, writer = pty.openpty()
    line = command("recon 'a\x1b[31m.h5' --dry-run")
    subprocess.run(line, cwd=folder, env=environment(), stdout=writer, check=True)
    assert rb"a\x1b[31m.h5" in os.read(reader, 4096)


@pytest.mark.parametrize("ending", ["h5", "tif"])
def test_a_name_that_is_not_utf_8_is_found_again(folder, ending):
    name = os.fsdecode(b"cr\xe2ne.h5")
    (folder / "scan.h5").rename(folder / name)
    call(f"recon {name} --method fbp -o v.{ending}", folder)
    assert "RMSE" in call(f"evaluate v.{ending}", folder).stdout
