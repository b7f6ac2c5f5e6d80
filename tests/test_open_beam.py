"""I0 as its factors, against the I0 of each ray."""

from dataclasses import replace

import numpy as np
import pytest

from mpgrecon import read_scan, read_volume, reconstruct, write_scan
from mpgrecon.io.scans import ScanFile
from mpgrecon.open_beam import Factors
from tests.jobs.test_estimate import estimated_mib
from tests.jobs.test_memory import in_slabs, measured_mib
from tests.support import call, rms_hu, run, small_scan


def modulated(scan, by_row=0.0):
    """With a tube current that swings, and a bowtie whose shadow moves."""
    views, rows, columns = np.indices(scan.counts.shape, sparse=True)
    factor = 1 + 0.4 * np.sin(views / 5) + 0.2 * np.cos(columns / 9 + views / 7)
    factor = factor + by_row * (views == 20) * (rows == 1) * (columns == 3)
    return replace(scan, counts=scan.counts * factor, I0=1e4 * factor)


def test_factors_index_like_their_product():
    random = np.random.default_rng(0)
    frame, across, along = (random.random(shape, np.float32) for shape in ((4, 5), (7, 5), (7, 4)))
    factors, whole = Factors(frame, across, along), np.einsum("rc,vc,vr->vrc", frame, across, along)
    for index in (3, np.s_[1:5], np.array([6, 0]), np.s_[[2, 4], 1:3], np.s_[0, 1:]):
        assert factors[index] == pytest.approx(whole[index], rel=1e-6)
    assert np.asarray(factors.of_views(np.s_[2:])) == pytest.approx(whole[2:], rel=1e-6)
    assert factors.mean() == pytest.approx(whole.mean(dtype=float), rel=1e-6)


@pytest.mark.parametrize("by_row", [0.0, 1e-3])
def test_a_file_gives_factors_only_if_they_hold_for_every_ray(tmp_path, by_row):
    scan = modulated(small_scan("helical-arc"), by_row)
    scan.counts[:, 0, 0] = np.nan
    write_scan(scan, tmp_path / "scan.h5")
    with ScanFile(tmp_path / "scan.h5") as file:
        found, plain = file.read(factored=True), file.read()
    assert isinstance(found.I0, Factors) == (not by_row) and isinstance(plain.I0, np.ndarray)
    usable = ~np.isnan(plain.counts)
    assert np.array_equal(found.counts, plain.counts, equal_nan=True)
    assert np.asarray(found.I0)[usable] == pytest.approx(plain.I0[usable], rel=2e-6)


@pytest.mark.parametrize("method", ["fbp", "mpg"])
def test_a_job_with_factors_gives_the_same_image(tmp_path, method):
    write_scan(modulated(small_scan("helical-arc")), tmp_path / "scan.h5")
    call(f"recon scan.h5 --method {method} -o whole.h5", tmp_path)
    run(f"recon scan.h5 --method {method} -o slabs.h5", tmp_path, prelude=in_slabs(2))
    expected = reconstruct(read_scan(tmp_path / "scan.h5"), method)
    assert rms_hu(read_volume(tmp_path / "whole.h5"), expected) < 0.1
    assert rms_hu(read_volume(tmp_path / "slabs.h5"), expected) < 5


@pytest.mark.slow
def test_a_modulated_tube_takes_no_more_memory_than_a_steady_one(tmp_path):
    steady = small_scan("cone-arc", views=8, rows=128, columns=128)[np.arange(1000) % 8]
    write_scan(steady, tmp_path / "steady.h5")
    write_scan(modulated(steady), tmp_path / "scan.h5")
    # The repeated views would start a search for motion, which has a peak of its own.
    options = "--method fbp --shape 4,8,8 --no-align"
    lines = [f"recon {name}.h5 {options}" for name in ("steady", "scan")]
    for mib in (measured_mib, estimated_mib):
        less, more = (mib(line, tmp_path) for line in lines)
        assert more - less < steady.counts.nbytes / 2**20 / 2
