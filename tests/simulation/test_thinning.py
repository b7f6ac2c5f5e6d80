import numpy as np
import pytest
from scipy import stats

from mpgrecon import Geometry, Scan, read_scan, write_scan
from mpgrecon.errors import InputError
from mpgrecon.simulation import lower_dose
from tests.files import data_exchange
from tests.support import call, small_scan


def even_scan(mean, sigma, I0=1000.0):
    geometry, random = Geometry(np.arange(100.0), 20, 100), np.random.default_rng(1)
    counts = random.poisson(mean, geometry.shape) + random.normal(0, sigma, geometry.shape)
    return Scan(counts, geometry, I0, sigma)


def test_counted_photons_stay_poisson():
    counts = lower_dose(even_scan(5, 0), 300).counts
    shares = np.bincount(counts.astype(int).ravel())[:6] / counts.size
    assert shares == pytest.approx(stats.poisson.pmf(np.arange(6), 1.5), abs=0.004)


@pytest.mark.parametrize(
    ("mean", "own", "I0", "sigma"), [(800, 20, 500, 10), (800, 20, 50, None), (3, 6, 200, 8)]
)
def test_the_scans_own_noise_is_counted_in(mean, own, I0, sigma):
    low = lower_dose(even_scan(mean, own), I0, sigma)
    expected, sigma = mean * I0 / 1000, sigma or own
    assert (low.sigma, low.I0.mean()) == pytest.approx((sigma, I0))
    assert low.counts.mean() == pytest.approx(expected, abs=0.2)
    assert low.counts.var() == pytest.approx(expected + sigma**2, rel=0.015)


def test_the_flat_keeps_its_shape_and_lost_readings_stay_lost():
    scan = even_scan(500, 3, np.linspace(500, 1500, 100))
    scan.counts[7] = np.nan
    low = lower_dose(scan, 100)
    assert np.allclose(low.I0, scan.I0 / 10)
    assert np.array_equal(np.isnan(low.counts), np.isnan(scan.counts))


@pytest.mark.parametrize(
    ("I0", "sigma", "words"),
    [(2000, 30, "only 1000 photons"), (500, 5, "10 photons of the scan's")],
)
def test_noise_cannot_be_taken_away(I0, sigma, words):
    with pytest.raises(InputError, match=words):
        lower_dose(even_scan(800, 20), I0, sigma)


def test_simulate_from_a_file(tmp_path):
    source = data_exchange(tmp_path / "measured.h5")
    before = source.read_bytes()
    for again in ("", "--force"):
        call(f"simulate --from measured.h5 --I0 50 --sigma 4 -o low.h5 {again}", tmp_path)
    full, low = read_scan(source), read_scan(tmp_path / "low.h5")
    assert (np.median(low.I0), low.sigma) == pytest.approx((50, 4), rel=0.01)
    assert (low.counts / low.I0).mean() == pytest.approx((full.counts / full.I0).mean(), rel=0.01)
    assert low.geometry.center_column == full.geometry.center_column

    assert "--I0" in call("simulate --from measured.h5", tmp_path, status=2).stderr
    call("simulate --from measured.h5 --I0 50 -o measured.h5 --force", tmp_path, status=1)
    assert source.read_bytes() == before


def test_a_simulated_scan_keeps_its_truth_and_its_sigma(tmp_path):
    write_scan(scan := small_scan("parallel"), tmp_path / "full.h5")
    call("simulate --from full.h5 --I0 500", tmp_path)
    low = read_scan(tmp_path / "scan.h5")
    assert np.array_equal(low.truth.data, scan.truth.data)
    assert low.sigma == scan.sigma
