"""Files of each released format version must open, whole, for good. Never regenerate them."""

import json
import re
import shutil

import h5py
import numpy as np
import pytest

from mpgrecon import Settings, evaluate, read_scan, read_volume
from mpgrecon.backend import CpuBackend
from mpgrecon.distributed.local_scan import LocalScan
from mpgrecon.io import checkpoint
from mpgrecon.reconstruction import Reconstruction, Resume
from tests import tables
from tests.jobs.test_checkpoints import at_iteration
from tests.support import ROOT, call, rms_hu, run

V1 = ROOT / "sample_data" / "v1"


def test_scans_of_version_2():
    folder = ROOT / "sample_data" / "v2"
    scan = read_scan(folder / "scan.h5")
    assert scan.geometry.source_offsets[:2].tolist() == [[0, 0, 0], [20, 4, -5]]
    assert scan.geometry.detector_shifts[:3].tolist() == [[0, 0], [8, 0], [0, -6]]
    assert scan.spectrum.hardening == pytest.approx(0.02, rel=1e-3)
    assert scan.background.shape == (1, 3, 32) and (scan.background == 15).all()
    logged = read_scan(folder / "logged.h5")
    with h5py.File(folder / "scan.h5") as file, h5py.File(folder / "logged.h5") as other:
        assert file.attrs["format_version"] == other.attrs["format_version"] == 2
        assert np.array_equal(scan.counts, file["exchange/data"])
        assert logged.counts == pytest.approx(1e4 * np.exp(-other["exchange/data"][()]), rel=1e-5)


def test_a_scan_of_version_3():
    scan = read_scan(ROOT / "sample_data" / "v3" / "scan.h5")
    chords = 2 * np.sqrt((120**2 - scan.geometry.axis_distances() ** 2).clip(0))
    found = scan.spectrum.linearised(-np.log(scan.counts / scan.I0)).mean(axis=0)[0]
    assert found[8:-8] / scan.mu_water == pytest.approx(chords[8:-8], rel=0.005)


@pytest.mark.parametrize("name", ["tilted", "vectors"])
def test_a_scan_of_version_4(name):
    scan = read_scan(ROOT / "sample_data" / "v4" / f"{name}.h5")
    ball = [(0.02, (2, -1, 1), (5, 5, 5))]
    expected = tables.line_integrals(scan.geometry.vectors, 16, 20, ball)
    assert -np.log(scan.counts / scan.I0) == pytest.approx(expected, abs=0.005)
    assert scan.geometry.kind == {"tilted": "tilted cone", "vectors": "general cone"}[name]


def test_scan():
    scan = read_scan(V1 / "scan.h5")
    with h5py.File(V1 / "scan.h5") as file:
        assert np.array_equal(scan.counts, file["exchange/data"])
        assert np.array_equal(scan.truth.data, file["truth/volume"])
    geometry = scan.geometry
    assert (geometry.kind, geometry.detector, geometry.shape) == (
        "helical cone",
        "arc",
        (40, 3, 32),
    )
    assert (geometry.source_to_axis, geometry.magnification, geometry.column_pitch) == (
        1000,
        1.6,
        25,
    )
    assert (np.diff(geometry.angles), np.diff(geometry.source_z)) == (
        pytest.approx(18),
        pytest.approx(1.5),
    )
    assert (scan.I0.mean(), scan.sigma, scan.grid.voxel_size) == (1e4, 60, (20, 21, 21))


@pytest.mark.parametrize("name", ["volume.h5", "volume.tif", "volume.nii.gz", "volume"])
def test_volume(name):
    volume = read_volume(V1 / name)
    with h5py.File(V1 / "volume.h5") as file:
        assert volume.data == pytest.approx(file["volume"][()], abs=1.1e-5)  # DICOM has whole HU
    assert volume.grid.origin == pytest.approx((-20, -241.5, -241.5))
    assert (volume.provenance["method"], len(volume.provenance["history"])) == ("mpg", 12)


def test_checkpoint(tmp_path):
    for name in ("scan.h5", "scan_mpg.checkpoint.h5"):
        shutil.copy(V1 / name, tmp_path)
    run("recon scan.h5 --iterations 12 --tol 0 --lambda 500 --resume", tmp_path)
    resumed, whole = read_volume(tmp_path / "scan_mpg.h5"), read_volume(V1 / "volume.h5")
    assert resumed.provenance["history"][:5] == whole.provenance["history"][:5]
    truth = read_scan(V1 / "scan.h5").truth
    assert evaluate(resumed, truth)["rmse_hu"] < 1.05 * evaluate(whole, truth)["rmse_hu"]


def test_checkpoint_is_restored_whole():
    """The run above goes on with today's steps, so only this can ask for the same bits."""
    path = V1 / "scan_mpg.checkpoint.h5"
    local, settings = (
        LocalScan.whole(read_scan(V1 / "scan.h5")),
        Settings(iterations=0, lambda_=500),
    )
    solver, restored = Reconstruction(local, None, settings, CpuBackend(1)), []

    def restore(state, rays):
        checkpoint.restore(path, state, rays)
        restored.append(state)

    next(solver.volumes(resume=Resume(0, restore, checkpoint.saved_bounds(path))))
    (state,) = restored
    with h5py.File(path) as file:
        for name in (*checkpoint.VOLUMES, "trail"):
            assert np.array_equal(getattr(state, name), file[name]), name
        for block, found in zip(solver.problem.rays.blocks, state.ray_multipliers, strict=True):
            assert np.array_equal(found, file["ray_multipliers"][()][block.views])


def test_checkpoint_with_bounds(tmp_path):
    shutil.copytree(V1 / "bounds", tmp_path, dirs_exist_ok=True)
    bounds = checkpoint.saved_bounds(tmp_path / "scan_mpg.checkpoint.h5")
    assert (bounds.radius, *bounds.x) == pytest.approx((136.714, -112.117, 112.117), abs=1e-3)
    assert "resuming" in run("recon scan.h5 --iterations 12 --tol 0 --resume", tmp_path).stderr
    resumed, whole = (read_volume(tmp_path / name) for name in ("scan_mpg.h5", "volume.h5"))
    assert resumed.provenance["settings"]["solved_shape"] == [4, 28, 24]
    assert resumed.provenance["history"][:5] == whole.provenance["history"][:5]
    assert rms_hu(resumed, whole) < 0.1  # other processors round otherwise


def test_checkpoint_of_tv2(tmp_path):
    for path in (V1 / "bounds/scan.h5", V1 / "tv2/scan_mpg.checkpoint.h5"):
        shutil.copy(path, tmp_path)
    assert "resuming" in call("recon scan.h5 --iterations 12 --tol 0 --resume", tmp_path).stderr
    resumed, whole = read_volume(tmp_path / "scan_mpg.h5"), read_volume(V1 / "tv2/volume.h5")
    assert resumed.provenance["history"][:5] == whole.provenance["history"][:5]
    assert rms_hu(resumed, whole) < 0.1


def test_slabs_go_on_as_they_were_cut_under_any_budget(tmp_path):
    shutil.copytree(V1 / "slabs", tmp_path, dirs_exist_ok=True)
    line = "recon scan.h5 --iterations 4 --tol 0 --object-radius 0"
    refusal = call(f"{line} --resume --shape 7,12,12", tmp_path, status=1).stderr
    assert "another scan or grid" in refusal
    log = run(f"{line} --resume -v", tmp_path).stderr
    assert "slab 1/3" not in log
    assert re.findall(r"slab 2/3, mpg: (\d)", log) == ["3", "4"]
    resumed, first = (
        read_volume(tmp_path / "scan_mpg.h5"),
        read_volume(V1 / "slabs/scan_mpg.slabs/slab_00000_0.h5"),
    )
    assert np.array_equal(resumed.data[:20], first.data)
    run(f"{line} --prior l1 -o whole.h5", tmp_path)
    scores = [
        json.loads((tmp_path / name).read_text())["rmse_hu"]
        for name in ("scan_mpg.json", "whole.json")
    ]
    assert scores[0] == pytest.approx(scores[1], rel=0.05)
    assert not (tmp_path / "scan_mpg.slabs").exists()


def test_a_measured_scan_goes_on_with_the_calibration_that_it_began_with(tmp_path):
    shutil.copytree(V1 / "measured", tmp_path, dirs_exist_ok=True)
    line = "recon scan.h5 --gain 2 --sigma 5 --iterations 12 --tol 0 --resume"
    run(line, tmp_path, status=75, prelude=at_iteration(3, "os.kill(os.getpid(), signal.SIGTERM)"))
    assert "start it afresh" in json.dumps(read_volume_after(line, tmp_path).provenance["fit"])
    resumed, whole = (read_volume(tmp_path / name) for name in ("scan_mpg.h5", "volume.h5"))
    assert resumed.provenance["history"][:5] == whole.provenance["history"][:5]
    assert rms_hu(resumed, whole) < 0.5
    assert rms_hu(read_volume_after(f"{line} --force", tmp_path), whole) > 20


def read_volume_after(line, folder):
    call(line, folder)
    return read_volume(folder / "scan_mpg.h5")


def test_slabs_of_0_3_0_keep_the_lambda_that_they_began_with(tmp_path):
    shutil.copytree(V1 / "slabs_tv2", tmp_path, dirs_exist_ok=True)
    shutil.copy(V1 / "slabs/scan.h5", tmp_path)
    line = "recon scan.h5 --iterations 4 --tol 0 --resume"
    run(line, tmp_path, status=75, prelude=at_iteration(1, "os.kill(os.getpid(), signal.SIGTERM)"))
    resumed, whole = read_volume_after(line, tmp_path), read_volume(tmp_path / "volume.h5")
    lambdas = [each.provenance["settings"]["lambda"] for each in (resumed, whole)]
    assert lambdas[0] == pytest.approx(lambdas[1], rel=1e-4)
    assert rms_hu(resumed, whole) < 0.5


def test_a_stored_model_is_used_in_place_of_a_fit(tmp_path, monkeypatch):
    shutil.copytree(V1 / "model", tmp_path, dirs_exist_ok=True)
    shutil.copy(V1 / "measured/scan.h5", tmp_path)
    monkeypatch.delattr("mpgrecon.io.scans.file.fit_model")
    resumed = read_volume_after("recon scan.h5 --iterations 12 --tol 0 --bin 2 --resume", tmp_path)
    whole = read_volume(tmp_path / "volume.h5")
    assert rms_hu(resumed, whole) < 0.1
    assert np.array_equal(resumed.model.pattern, whole.model.pattern)
    assert whole.model.outliers.shape == (3, 1) and whole.model.gain == pytest.approx(2, rel=0.05)


def test_a_run_of_0_3_0_keeps_the_zingers_that_it_began_with(tmp_path):
    shutil.copytree(V1 / "noisy_darks", tmp_path, dirs_exist_ok=True)
    line, whole = "recon scan.h5 --iterations 12 --tol 0", read_volume(tmp_path / "volume.h5")
    resumed = read_volume_after(f"{line} --resume", tmp_path)
    lambdas = [each.provenance["settings"]["lambda"] for each in (resumed, whole)]
    assert lambdas[0] == pytest.approx(lambdas[1], rel=0.01)
    assert np.sqrt(np.mean((resumed.data - whole.data) ** 2)) < 0.01 * whole.data.max()
    afresh = read_volume_after(f"{line} --force", tmp_path)
    zingers = [
        each.provenance["scan"]["counts"]["zingers_in_darks"] for each in (whole, resumed, afresh)
    ]
    assert zingers[0] == zingers[1] > zingers[2] == 0


@pytest.mark.parametrize("narrower", [False, True])
def test_a_corrected_run_of_0_3_0_goes_on_from_its_image(tmp_path, narrower):
    shutil.copytree(V1 / "corrected", tmp_path, dirs_exist_ok=True)
    shutil.copy(V1 / "measured/scan.h5", tmp_path)
    line, whole = "recon scan.h5 --tol 0 --resume --iterations", read_volume(tmp_path / "volume.h5")
    assert "other iterations" in call(f"{line} 11", tmp_path, status=1).stderr
    with h5py.File(tmp_path / "scan_mpg.checkpoint.h5", "r+") as file:
        x = file.pop("x")[()]
        file["x"] = x[1:-1, 1:-1] if narrower else x
    spy = "from mpgrecon.solvers import Admm\niterate = Admm.iterate\ndef first(self, state):\n"
    spy += "    print(state.x.max()); iterate(self, state)\nAdmm.iterate = first"
    result = run(f"{line} 12", tmp_path, prelude=spy)
    assert "goes on from its image under today's model" in result.stderr
    assert float(result.stdout.split()[0]) == pytest.approx(x.max())
    resumed = read_volume(tmp_path / "scan_mpg.h5")
    old, new = (each.provenance["settings"] for each in (whole, resumed))
    assert (new["lambda"], new["delta"]) == (pytest.approx(old["lambda"], rel=0.02), None)
    assert np.sqrt(np.mean((resumed.data - whole.data) ** 2)) < 0.02 * whole.data.max()


@pytest.mark.parametrize(
    ("name", "options"), [("metal", "12"), ("moved", "12 --voxel 2"), ("cone_slabs", "4")]
)
def test_runs_of_0_4_0_go_on_with_their_models(tmp_path, monkeypatch, name, options):
    shutil.copytree(V1 / "0.4.0" / name, tmp_path, dirs_exist_ok=True)
    monkeypatch.delattr("mpgrecon.io.scans.file.fit_model")
    resumed = read_volume_after(f"recon scan.h5 --tol 0 --resume --iterations {options}", tmp_path)
    whole = read_volume(tmp_path / "volume.h5")
    assert rms_hu(resumed, whole) < 0.5  # other processors round otherwise
    found = whole.model.metal, whole.model.pose is not None
    assert found == (name == "metal", name == "moved")
    assert resumed.model.geometry.vectors == pytest.approx(whole.model.geometry.vectors)


@pytest.mark.parametrize("name", ["volume.zarr", "volume.mha", "slices", "uint16.tif", "noise.h5"])
def test_volumes_of_0_4_0(name):
    volume = read_volume(V1 / "0.4.0" / "formats" / name)
    with h5py.File(V1 / "volume.h5") as file:
        assert volume.data[:] == pytest.approx(file["volume"][()], abs=1e-6)
    assert volume.grid.origin == pytest.approx((-20, -241.5, -241.5))
    assert volume.provenance["method"] == "mpg"
    assert name != "noise.h5" or volume.noise[:] == pytest.approx(volume.data / 100)
