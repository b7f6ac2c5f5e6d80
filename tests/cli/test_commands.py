"""The command line as a user types it."""

import json
import os
import pty
import re
import shutil
import subprocess
import sys
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

from mpgrecon import read_scan, read_volume, write_scan
from tests.files import data_exchange
from tests.support import ROOT, call, command, environment, run, small_scan

QUICK = "--iterations 2 --tol 0"


@pytest.fixture
def folder(tmp_path):
    write_scan(small_scan("cone-arc", views=36, rows=4, columns=32), tmp_path / "scan.h5")
    return tmp_path


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_mpg_beats_pwls_beats_fbp_on_the_default_scan(tmp_path):
    made = run("simulate --I0 1e4 --sigma 60", tmp_path)
    assert made.stdout == "scan.h5\n"
    assert re.search(r"[2-4]\.\d\d% of the readings are not positive", made.stderr)
    for method in ("mpg", "pwls", "fbp"):
        assert run(f"recon scan.h5 --method {method}", tmp_path).stdout == f"scan_{method}.h5\n"
    lines = run(
        "evaluate - --format json", tmp_path, stdin="scan_mpg.h5\nscan_pwls.h5\nscan_fbp.h5\n"
    ).stdout.splitlines()
    mpg, pwls, fbp = map(json.loads, lines)
    assert list(mpg) == ["volume", "method", "rmse_hu", "snr_db", "bias_hu", "ssim", "psnr_db"]
    assert mpg["rmse_hu"] < pwls["rmse_hu"] < fbp["rmse_hu"]
    report = json.loads((tmp_path / "scan_mpg.json").read_text())
    assert (report["rmse_hu"], report["converged"], len(report["history"])) == (
        mpg["rmse_hu"],
        True,
        report["iterations"],
    )
    assert report["command"] == "mpgrecon recon scan.h5 --method mpg"
    assert min(report["settings"][name] for name in ("lambda", "mu1", "mu2", "mu3")) > 0


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("recon missing.h5", 1, "does not exist"),
        ("recon notes.txt", 1, "not an HDF5 file"),
        ("recon cut.h5", 1, "damaged"),
        ("recon scan.h5 --center 500", 1, "off the detector"),
        ("recon scan.h5 --shape 0,4,4", 1, "whole numbers"),
        ("recon scan.h5 --origin 9999,0,0", 1, "outside the scanned region"),
        ("recon scan.h5 --voxel 0.02,0.02,0.02", 1, "of memory"),
        ("recon scan.h5 --rows 9:12", 1, "within 0:4"),
        ("recon scan.h5 -o scan.h5 --force", 1, "is an input"),
        ("recon scan.h5 -o notes.txt/out.h5", 1, "cannot write"),
        ("recon scan.h5 --method gridrec", 1, "parallel beams"),
        ("recon scan.h5 --device cuda:99", 1, "cuda|CuPy|driver"),
        ("recon scan.h5 --sigma -1", 2, "sigma is -1"),
        ("recon scan.h5 --lambda nan", 2, "lambda is nan"),
        ("recon scan.h5 --shape 4,4", 2, "NZ,NY,NX"),
        ("recon scan.h5 --method art", 2, "fbp"),
        ("recon scan.h5 -o out.tif --format nifti", 2, "ends like tiff"),
        ("recon -", 1, "no paths"),
        ("simulate -o new.h5 --I0 -5", 2, "I0 is -5"),
        ("simulate -o new.h5 --scale 0", 2, "scale is 0"),
        ("simulate -o new.h5 --phantom knee", 1, "torso"),
        ("simulate", 1, "--force"),
        ("evaluate scan.h5", 1, "no /volume"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(folder, line, status, cause):
    (folder / "notes.txt").write_text("notes")
    (folder / "cut.h5").write_bytes((folder / "scan.h5").read_bytes()[:5000])
    before = {path: path.read_bytes() for path in folder.iterdir()}
    result = call(line, folder, status=status)
    assert re.fullmatch(rf"error: .*({cause}).*\n", result.stderr)
    assert result.stdout == ""
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_batches_survive_bad_scans_and_namesakes(folder):
    for name in ("a", "b"):
        (folder / name).mkdir()
        shutil.copy(folder / "scan.h5", folder / name)
    line = "recon a/scan.h5 missing.h5 - --method fbp -o out/"
    result = run(line, folder, stdin="b/scan.h5\r\n\n./a/scan.h5\n", status=1)
    assert result.stdout.split() == ["out/a_scan_fbp.h5", "out/b_scan_fbp.h5"]
    assert "1 of 3 scans failed" in result.stderr

    written = (folder / "out/a_scan_fbp.h5").stat().st_mtime_ns
    assert (
        "--force" in call("recon a/scan.h5 b/scan.h5 --method fbp -o out", folder, status=1).stderr
    )
    assert (
        call("recon a/scan.h5 b/scan.h5 --method fbp -o out --skip-existing", folder).stdout
        == result.stdout
    )
    assert (folder / "out/a_scan_fbp.h5").stat().st_mtime_ns == written
    assert (
        "was made from"
        in call("recon b/scan.h5 -o out/a_scan_fbp.h5 --skip-existing", folder, status=1).stderr
    )


def test_command_line_beats_variables_which_beat_the_config(folder):
    (folder / "site.toml").write_text(
        'iterations = 1\nprior = "huber"\nI0 = 2e4\nseed = 3\nformat = "csv"\n[recon]\nshape = '
        "[2, 8, 8]\ntol = 0\nlambda = 5\npreview = true\nrings = false"
    )
    run(
        "recon scan.h5 --config site.toml --lambda 7 --quiet",
        folder,
        MPGRECON_ITERATIONS="2",
        MPGRECON_LAMBDA="6",
        MPGRECON_RECON_METHOD="sp",
    )
    report = json.loads((folder / "scan_sp.json").read_text())
    assert [report["settings"][key] for key in ("prior", "shape", "iterations", "lambda")] == [
        "huber",
        [2, 8, 8],
        2,
        7,
    ]
    assert report["scan"]["values"]["I0"] == {"value": 2e4, "origin": "option"}
    assert Image.open(folder / "scan_sp.png").width == 3 * 512 + 4 * 9  # beside FBP and the rest
    assert run("evaluate scan_sp.h5", folder, MPGRECON_CONFIG="site.toml").stdout.startswith(
        "volume,method,"
    )
    (folder / "site.toml").write_text("metod = 'sp'")
    assert (
        "did you mean 'method'" in call("recon scan.h5 --config site.toml", folder, status=2).stderr
    )


def test_several_strengths_write_a_volume_each(folder):
    paths = call("recon scan.h5 --strength 0.5,1,2", folder).stdout.split()
    assert paths == ["scan_mpg_s0.5.h5", "scan_mpg_s1.h5", "scan_mpg_s2.h5"]
    records = [read_volume(folder / path).provenance for path in paths]
    assert [
        record["settings"]["lambda"] / records[0]["settings"]["lambda"] for record in records
    ] == pytest.approx([1, 2, 4])
    assert (
        records[1]["history"][0]["dual_residual"] < 0.5 * records[0]["history"][0]["dual_residual"]
    )
    assert len(names(folder)) == 7


def test_formats_feed_evaluate_init_and_simulate(folder):
    paths = [
        call(f"recon scan.h5 --method fbp {option} --force", folder).stdout.strip()
        for option in ("", "-o v.tif", "--format nifti", "--format dicom")
    ]
    assert paths == ["scan_fbp.h5", "v.tif", "scan_fbp.nii.gz", "scan_fbp"]
    scores = [
        json.loads(line)["rmse_hu"]
        for line in call(f"evaluate {' '.join(paths)} --format json", folder).stdout.splitlines()
    ]
    assert scores == pytest.approx([scores[0]] * 4, abs=0.05)
    assert (
        call("evaluate v.tif --truth scan_fbp.h5 --roi-radius inf", folder).stdout.split()[-5]
        == "0.00"
    )
    call("recon scan.h5 --init v.tif --iterations 0", folder)
    assert read_volume(folder / "scan_mpg.h5").data[:, 12:20, 12:20] == pytest.approx(
        read_volume(folder / "v.tif").data[:, 12:20, 12:20].clip(0), abs=1e-6
    )
    call("simulate --phantom scan_fbp --scale 4 -o again.h5", folder)
    assert read_scan(folder / "again.h5").truth.data.max() > 0.015


def test_a_plain_stack_is_compared_voxel_for_voxel(folder):
    call("recon scan.h5 --method fbp", folder)
    volume = read_volume(folder / "scan_fbp.h5")
    for name, slices in (("plain", slice(None)), ("short", slice(2))):
        shifted = volume.data[slices] + np.float32(volume.mu_water / 100)
        tifffile.imwrite(folder / f"{name}.tif", shifted, photometric="minisblack")
    line = "evaluate scan_fbp.h5 --format json --truth"
    assert "--same-grid" in call(f"{line} plain.tif", folder, status=1).stderr
    found = json.loads(call(f"{line} plain.tif --same-grid", folder).stdout)
    assert (found["rmse_hu"], found["bias_hu"]) == pytest.approx((10, -10), abs=0.01)
    assert "one shape" in call(f"{line} short.tif --same-grid", folder, status=1).stderr


def test_evaluate_follows_moved_files_but_not_a_replaced_scan(folder):
    call("recon scan.h5 --method fbp", folder)
    expected = call("evaluate scan_fbp.h5", folder).stdout
    moved = folder.rename(folder.with_name(folder.name + "-moved"))
    assert call("evaluate scan_fbp.h5", moved).stdout == expected
    with h5py.File(moved / "scan.h5", "a") as file:
        file["truth/volume"][...] = 0.01
    assert "no longer holds" in call("evaluate scan_fbp.h5", moved, status=1).stderr


def test_real_scan_without_a_truth(tmp_path):
    data_exchange(tmp_path / "real.h5")
    found = json.loads(call("info real.h5 --json", tmp_path).stdout)
    assert found["values"]["gain"]["origin"] == "the scatter of 12 flats"
    assert re.search(
        r"center_column +33\.\d+ +found from the readings", call("info real.h5", tmp_path).stdout
    )
    assert "not converged" in call("recon real.h5 --iterations 3", tmp_path).stderr
    assert "--truth" in call("evaluate real_mpg.h5", tmp_path, status=1).stderr
    call("evaluate real_mpg.h5 --html report.html", tmp_path)
    assert (tmp_path / "report.html").read_text().count(
        "<img"
    ) == 3 + 3 + 1  # planes, a slice beside FBP, residuals


def test_a_simulated_toml_scanner(tmp_path):
    call(
        f"simulate --geometry {ROOT}/sample_data/geometry.toml --phantom shepp-logan --scale 2 -o "
        "out/",
        tmp_path,
    )
    scan = read_scan(tmp_path / "out" / "scan.h5")
    assert (scan.geometry.shape, scan.geometry.source_to_axis) == ((60, 6, 48), 300)
    assert np.median(scan.truth.data[:, 20:28, 20:28]) == pytest.approx(
        1.02 * scan.mu_water, rel=0.02
    )


def test_logs_are_a_bar_on_a_terminal_and_lines_elsewhere(folder):
    assert run(f"recon scan.h5 {QUICK} -q", folder).stderr == ""
    lines = run(f"-v recon scan.h5 {QUICK} --force", folder).stderr
    assert "mpg: 2/2 residual" in lines
    assert "\r" not in lines
    ours, theirs = pty.openpty()
    subprocess.run(["stty", "cols", "100", "rows", "30"], stdin=theirs, check=True)
    subprocess.run(
        command(f"recon scan.h5 {QUICK} --force"),
        cwd=folder,
        env=environment(),
        stderr=theirs,
        stdout=subprocess.DEVNULL,
        check=True,
    )
    assert re.search(rb"mpg: +50%\|", os.read(ours, 1 << 16))


def test_a_closed_pipe_ends_quietly(folder):
    reader, writer = os.pipe()
    os.close(reader)
    result = subprocess.run(
        command("recon scan.h5 --method fbp -q"),
        cwd=folder,
        env=environment(),
        stdout=writer,
        stderr=subprocess.PIPE,
    )
    assert (result.returncode, result.stderr) == (141, b"")


def test_help_and_completion_load_no_heavy_library(tmp_path):
    prelude = (
        "import atexit, sys; atexit.register(lambda: print({'numpy', 'h5py', 'scipy', 'cupy', "
        "'mpi4py'} & set(sys.modules)))"
    )
    assert run("recon --help", tmp_path, prelude=prelude).stdout.endswith("set()\n")
    words = {
        "_MPGRECON_COMPLETE": "bash_complete",
        "COMP_WORDS": "mpgrecon recon --method p",
        "COMP_CWORD": "3",
    }
    assert run("", tmp_path, prelude=prelude, **words).stdout == "plain,pwls\nset()\n"


def test_doctor(tmp_path):
    report = run("doctor", tmp_path).stdout
    assert sys.version.split()[0] in report
    for line in (
        "vector instructions",
        "threads +1",
        "MPI +",
        "GPU +",
        r"self-check +cpu .* passed",
    ):
        assert re.search(line, report)


def test_doctor_prints_no_nul_from_open_mpi(monkeypatch, tmp_path):
    library = SimpleNamespace(Get_library_version=lambda: "Open MPI v4.1.6, Sep 30, 2023\0")
    mpi4py = SimpleNamespace(MPI=library, rc=SimpleNamespace(), __version__="4.1.2")
    monkeypatch.setitem(sys.modules, "mpi4py", mpi4py)
    assert "Sep 30, 2023, through mpi4py" in call("doctor", tmp_path).stdout
