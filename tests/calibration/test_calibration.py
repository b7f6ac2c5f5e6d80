from dataclasses import replace

import numpy as np
import pytest

from mpgrecon import read_scan, reconstruct, simulate, write_scan
from mpgrecon.settings import METHODS
from tests.files import CENTER, DARK, GAIN, SIGMA, data_exchange, measurement
from tests.support import geometry_of


def found(scan, name):
    return scan.provenance["found"]["values"][name]


@pytest.mark.parametrize("drift", [0.0, 0.05])
@pytest.mark.parametrize("seed", range(3))
def test_gain_and_sigma_within_five_percent(tmp_path, drift, seed):
    scan = read_scan(
        data_exchange(tmp_path / "scan.h5", source=measurement(rows=16, drift=drift, seed=seed))
    )
    assert (found(scan, "gain")["value"], scan.sigma) == pytest.approx((GAIN, SIGMA), rel=0.05)


def test_one_flat_and_dark_fall_back_on_the_readings_and_say_so(tmp_path, caplog):
    scan = read_scan(
        data_exchange(tmp_path / "scan.h5", source=measurement(views=180, columns=128, frames=1))
    )
    assert found(scan, "gain") == {
        "value": pytest.approx(GAIN, rel=0.1),
        "origin": "estimated from the readings",
    }
    assert "too few flats or darks" in caplog.text


def test_sigma_of_a_starved_scan_without_darks(tmp_path):
    scan = simulate(geometry_of("parallel", 200, 4, 128), I0=2e3, sigma=30)
    changes = {
        "exchange/data": 3 * scan.counts,
        "exchange/data_white": 3 * scan.I0,
        "exchange/data_dark": None,
        "exchange/theta": scan.geometry.angles,
    }
    assert read_scan(data_exchange(tmp_path / "scan.h5", changes)).sigma == pytest.approx(
        30, rel=0.15
    )


@pytest.mark.parametrize("level", [0.7, 1.0, 1.2])
def test_a_flat_that_does_not_match_the_air_is_rescaled(tmp_path, level):
    m = measurement()
    path = data_exchange(
        tmp_path / "scan.h5",
        {"exchange/data_white": (m.flats - m.darks.mean(axis=0)) / level + m.darks.mean(axis=0)},
    )
    assert np.mean(read_scan(path, gain=GAIN).I0 / m.blank) == pytest.approx(1, abs=0.01)


def test_an_object_that_covers_the_detector_is_not_taken_for_air(tmp_path):
    m = measurement()
    frames = {
        f"exchange/{name}": array[..., 20:48]
        for name, array in (("data", m.data), ("data_white", m.flats), ("data_dark", m.darks))
    }
    scan = read_scan(data_exchange(tmp_path / "scan.h5", frames), gain=GAIN)
    assert np.mean(scan.I0 / m.blank[:, 20:48]) == pytest.approx(1, abs=0.01)
    assert scan.geometry.center_column == pytest.approx(CENTER - 20, abs=0.5)


@pytest.mark.parametrize("method", [method for method in METHODS if method != "gridrec"])
def test_bad_pixels_are_counted_and_leave_no_mark(tmp_path, method):
    m = measurement()
    data, flats = m.data.astype(np.float32), m.flats.copy()
    data[:, 1, 20], flats[:, 1, 20] = DARK, DARK
    data[:, 2, 40] = 5000
    data[5:9, 3, 30], data[9, 3, 31] = np.nan, np.inf
    data[10:17, 4, 25] = 16383
    damaged = read_scan(
        data_exchange(tmp_path / "bad.h5", {"exchange/data": data, "exchange/data_white": flats})
    )
    counts = damaged.provenance["found"]["counts"]
    assert [
        counts[name]
        for name in ("dead_pixels", "stuck_pixels", "nan_readings", "saturated_readings")
    ] == [1, 1, 5, 7]
    assert np.isnan(damaged.counts).sum() == 2 * 60 + 12

    sound = read_scan(data_exchange(tmp_path / "good.h5"))
    data[:, 1, 20], data[:, 2, 40] = DARK + np.arange(60), 900
    otherwise = read_scan(
        data_exchange(tmp_path / "worse.h5", {"exchange/data": data, "exchange/data_white": flats})
    )
    first, second, clean = (
        reconstruct(scan, method, device="cpu", threads=1, iterations=10).data
        for scan in (damaged, otherwise, sound)
    )
    assert np.array_equal(first, second)
    assert np.sqrt(np.mean((first - clean) ** 2)) < 0.01 * clean.max()


def test_ring_correction_moves_I0_and_not_the_readings(tmp_path):
    m = measurement(views=180, columns=256)
    errors = np.ones(256)
    errors[[100, 121, 140, 141, 230]] = 1.06, 0.95, 1.05, 1.05, 0.93
    path = data_exchange(
        tmp_path / "scan.h5", {"exchange/data_white": (m.flats - DARK) * errors + DARK}, source=m
    )
    plain, corrected = (read_scan(path, gain=GAIN, rings=rings) for rings in (False, None))
    assert np.array_equal(plain.counts, corrected.counts)
    before, after = (np.abs(scan.I0[0] / m.blank - 1) for scan in (plain, corrected))
    assert after[:, errors != 1].mean() < 0.3 * before[:, errors != 1].mean()
    assert after[:, errors == 1].mean() < 1.05 * before[:, errors == 1].mean()


@pytest.mark.parametrize(("I0", "sigma"), [(1e6, 5), (2e3, 30)])
@pytest.mark.parametrize(
    ("kind", "arc", "center"),
    [
        ("parallel", 180, 51.7),
        ("parallel", 181.5, 44.1),
        ("parallel", 360, 50.4),
        ("parallel", 360, 14.6),
        ("fan-arc", 360, 45.3),
        ("fan-flat", -230, 49.8),
        ("cone-flat", 360, 80.3),
        ("helical-arc", None, 50.2),
    ],
)
def test_centre_to_half_a_pixel(tmp_path, kind, arc, center, I0, sigma):
    geometry = geometry_of(kind, 120, 8, 96, width=560, center_column=center)
    geometry = replace(geometry, angles=np.arange(120) * arc / 120) if arc else geometry
    write_scan(simulate(geometry, I0=I0, sigma=sigma), tmp_path / "scan.h5")
    assert read_scan(tmp_path / "scan.h5", center="auto").geometry.center_column == pytest.approx(
        center, abs=0.5
    )
