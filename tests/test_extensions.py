"""A likelihood, a prior and a reader, each added in Python alone."""

import platform
import sys
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy import optimize

from mpgrecon import Grid, Volume, read_scan, read_volume, reconstruct, registry
from mpgrecon.backend import CpuBackend
from mpgrecon.io.formats import VolumeFormat
from mpgrecon.io.read_options import ReadOptions
from mpgrecon.io.scans import Reader
from mpgrecon.io.scans.reader import reader_for
from mpgrecon.likelihoods import LIKELIHOODS, Likelihood, MixedPoissonGaussian
from mpgrecon.priors import PRIORS, Differences, Prior
from mpgrecon.raw import ArrayFrames, Header, RawScan
from tests.cuda import fake_cupy
from tests.files import data_exchange, measurement
from tests.formulas import difference_matrix
from tests.solvers.test_admm import BLANK, DELTA, LAMBDA, SIGMA, problem
from tests.support import call, rms_hu, run, small_scan


class LeastSquares(Likelihood):
    """D = (z - ȳ)² / (2 (|z| + σ²)), which is not convex."""

    name = "squares"

    def terms(self, u, counts, blank):
        xp = self.backend.xp
        mean, weight = blank * xp.exp(-u), 1 / (xp.abs(counts) + self.variance)
        error = counts - mean
        return weight * error**2 / 2, weight * error * mean, weight * mean * (mean - error)


class Hyperbola(Prior):
    name = "hyperbola"
    delta_share = 0.02

    def potential(self, t):
        root = self.differences.backend.xp.sqrt(t * t + self.delta**2)
        return root - self.delta, t / root


class Arrays(Reader):
    def recognises(self):
        return self.path.suffix == ".npz"

    def read(self):
        with np.load(self.path) as file:
            frames = [ArrayFrames(file[name], name) for name in ("data", "flats", "darks")]
            return RawScan("NumPy", *frames, Header(angles=file["theta"]))


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(LIKELIHOODS, "squares", LeastSquares)
    monkeypatch.setitem(PRIORS, "hyperbola", Hyperbola)
    monkeypatch.setitem(registry.READERS, "arrays", Arrays)


@pytest.mark.parametrize("solver", ["fast", "paper"])
def test_they_reach_the_minimiser_of_their_cost(solver):
    scan, matrix, inside = problem()
    differences, beta, _ = difference_matrix(scan.grid, 3)
    counts = scan.counts.ravel().astype(float)

    def cost(x):
        data = (counts - BLANK * np.exp(-matrix @ x)) ** 2 / (2 * (np.abs(counts) + SIGMA**2))
        return data.sum() + LAMBDA * beta @ np.hypot(differences[:, inside] @ x, DELTA)

    start = np.full(inside.sum(), 0.5)
    expected = optimize.minimize(
        cost, start, jac="3-point", bounds=[(0, None)] * start.size, tol=1e-14
    ).x
    settings = {
        "lambda_": LAMBDA,
        "delta": DELTA,
        "object_radius": 0,
        "tol": 1e-4,
        "iterations": 999,
    }
    volume = reconstruct(
        scan, "squares", prior="hyperbola", solver=solver, device="cpu", threads=1, **settings
    )
    assert volume.data.ravel()[inside] == pytest.approx(expected, abs=1e-3)
    assert (volume.provenance["method"], volume.provenance["converged"]) == ("squares", True)


def test_array_code_does_what_the_kernels_do():
    """With the kernels' own formulas, a gap in the readings, and a weight for each pair."""

    class Mpg(MixedPoissonGaussian):
        def terms(self, u, counts, blank):
            return super().terms(u, counts, blank)

    class L1(Prior):
        name = "l1 by bisection"

        def potential(self, t):
            return np.abs(t), np.sign(t)

    backend, random = CpuBackend(1), np.random.default_rng(0)
    u, b, mu = random.uniform(0.5, 4, (3, 4, 5, 6)).astype(np.float32)
    blank = np.full((1, 5, 6), 90, np.float32)
    counts = (random.poisson(blank * np.exp(-u)) + random.normal(0, 5, u.shape)).astype(np.float32)
    counts[1, 2, 3] = np.nan
    for steps in (1, 60):
        found = [(u.copy(), b.copy()) for _ in range(2)]
        for kind, (rays, multipliers) in zip((Mpg, MixedPoissonGaussian), found, strict=True):
            kind(backend, 5.0).update(rays, multipliers, mu, counts, blank, steps)
        np.testing.assert_allclose(*found, atol=1e-3)
        assert found[0][0][1, 2, 3] == 0

    differences, found = Differences(Grid((6, 4, 5), (2, 1, 1)), 13, backend), []
    for kind in (L1, PRIORS["l1"]):
        multipliers, misfit = backend.zeros((13, *u.shape)), backend.empty(u.shape)
        for _ in range(2):
            kind(differences, 0.2, 0, mu).update(u, multipliers, 0.7, misfit)
        found.append([*multipliers, misfit])
    np.testing.assert_allclose(*found, atol=1e-4)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the emulation is written for x86-64")
def test_they_run_on_a_gpu_too(monkeypatch, tmp_path_factory):
    monkeypatch.setitem(sys.modules, "cupy", fake_cupy)
    monkeypatch.setenv("FAKE_CUPY_CACHE", str(tmp_path_factory.getbasetemp()))
    scan = small_scan("fan-flat", views=24, columns=16)
    for solver in ("fast", "paper"):
        gpu, cpu = (
            reconstruct(
                scan, "squares", prior="hyperbola", solver=solver, iterations=2, device=device
            )
            for device in ("cuda", "cpu")
        )
        assert gpu.provenance["device"].startswith("cuda")
        assert rms_hu(gpu, cpu) < 0.2


def test_subclasses_that_override_update_as_in_0_2_0(monkeypatch):
    class Pwls(Likelihood):
        name = "own"

        def update(self, rays, multipliers, mu, counts, blank, steps):
            clipped = np.maximum(counts, 1)
            weight = clipped**2 / (clipped + self.variance)
            rays[...] = (
                mu * (weight * (rays - np.log(blank / clipped)) - multipliers) / (weight + mu)
            )
            multipliers += rays

        def information(self, mean, counts):
            return super().information(np.maximum(counts, 1), counts)

    class Doubled(Prior):
        name = "l1"

        def update(self, x, multipliers, mu, misfit, steps=1):
            Prior.update(replace(self, lambda_=2 * self.lambda_), x, multipliers, mu, misfit)

    monkeypatch.setitem(LIKELIHOODS, "own", Pwls)
    monkeypatch.setitem(PRIORS, "doubled", Doubled)
    scan, common = small_scan("fan-flat"), {"iterations": 5, "device": "cpu"}
    found = reconstruct(scan, "own", prior="doubled", lambda_=100, **common)
    assert rms_hu(found, reconstruct(scan, "pwls", lambda_=200, **common)) < 0.1


def test_a_reader_gets_the_calibration_the_options_and_the_protection(tmp_path):
    m, path = measurement(), tmp_path / "scan.npz"
    np.savez(path, data=m.data, flats=m.flats, darks=m.darks, theta=m.theta)
    options = {"rows": (1, 5), "views": slice(None, None, 2), "bin": 2, "pixel_size": 0.05}
    found, expected = (
        read_scan(file, **options) for file in (path, data_exchange(tmp_path / "scan.h5"))
    )
    assert np.array_equal(found.counts, expected.counts)
    assert np.array_equal(found.I0, expected.I0)
    assert (found.sigma, found.geometry.center_column) == (
        expected.sigma,
        expected.geometry.center_column,
    )

    prelude = "from tests.test_extensions import *; registry.READERS['arrays'] = Arrays\n"
    prelude += "LIKELIHOODS['squares'] = LeastSquares"
    run("recon scan.npz --method squares --iterations 1", tmp_path, prelude=prelude)
    assert read_volume(tmp_path / "scan_squares.h5").provenance["scan"]["format"] == "NumPy"
    refusal = run(
        "evaluate scan_squares.h5 --html scan.npz --force", tmp_path, status=1, prelude=prelude
    )
    assert "raw scan" in refusal.stderr


def test_a_registered_reader_of_hdf5_comes_before_the_plain_one(tmp_path, monkeypatch):
    class Beamline(Arrays):
        def recognises(self):
            return self.path.name == "ours.h5"

    monkeypatch.setitem(registry.READERS, "beamline", Beamline)
    for name, kind in (("ours.h5", Beamline), ("other.h5", registry.READERS["plain_hdf5"])):
        with h5py.File(tmp_path / name, "w") as file:
            file["frames"] = np.ones((4, 2, 8))
        assert type(reader_for(tmp_path / name, ReadOptions())) is kind


def test_a_registered_volume_format_is_written_and_read(tmp_path, monkeypatch):
    class Npz(VolumeFormat):
        endings = (".vol.npz",)

        def store(self, volume, name, path):
            with open(path, "wb") as file:
                np.savez(file, data=volume.data[:], voxel=volume.grid.voxel_size)

        def read(self, path):
            with np.load(path) as file:
                return Volume(file["data"], Grid(file["data"].shape, file["voxel"]))

    monkeypatch.setitem(registry.FORMATS.data, "npz", Npz)
    data_exchange(tmp_path / "scan.h5")
    for name in ("v.vol.npz", "v.h5"):
        call(f"recon scan.h5 --method fbp -o {name}", tmp_path)
    assert np.array_equal(*(read_volume(tmp_path / name).data for name in ("v.vol.npz", "v.h5")))
