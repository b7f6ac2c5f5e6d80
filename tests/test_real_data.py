"""Public scans with known answers, read with no options."""

import h5py
import numpy as np
import pytest

from mpgrecon import read_scan, read_volume, reconstruct


def test_tooth(real_data):
    scan = read_scan(real_data / "tooth.h5")
    gain = scan.provenance["found"]["values"]["gain"]["value"]
    assert 295 <= scan.geometry.center_column <= 296.2
    assert (gain, scan.sigma * gain) == pytest.approx((0.65, 3.1), rel=0.07)
    for method in ("fbp", "mpg"):
        volume = reconstruct(read_scan(real_data / "tooth.h5", center=295.6), method, device="cpu")
        assert volume.units == "1/pixel"
        assert volume.data.sum(axis=(1, 2)) == pytest.approx([289, 289], rel=0.03)


def test_diamond(real_data):
    scan = read_scan(real_data / "diamond_i13.nxs")
    assert scan.geometry.center_column == pytest.approx(85.8, abs=0.5)
    assert np.isnan(scan.counts[:, 0, 0]).all()
    assert np.nanmean((scan.counts / scan.I0)[..., [1, 2, 3, -3, -2, -1]]) == pytest.approx(
        1, abs=0.03
    )


def test_thorax(real_data):
    scan = read_scan(real_data / "thorax_low_count.h5", pixel_size=3.375)
    assert scan.geometry.center_column == pytest.approx(80.1, abs=0.5)
    assert (scan.sigma, scan.I0.shape, (scan.counts == 0).sum()) == (0, (192, 1, 160), 134)
    image = reconstruct(scan, "exact", device="cpu").data
    assert np.median(image[image > 0.007]) == pytest.approx(0.0096, rel=0.1)


def test_chest(real_data):
    chest = read_volume(real_data / "chest.nii.gz")
    assert chest.grid.voxel_size == pytest.approx((2.5, 0.7, 0.7), abs=0.01)
    assert chest.data.min() == 0
    # In patient axes the heart lies in front (small y) and to the left (large x).
    assert (
        chest.data[60, 190:230, 300:340].mean() > 0.02 > 3 * chest.data[60, 300:340, 150:190].mean()
    )


def test_a_scanning_probes_small_readings_are_counts(real_data):
    with h5py.File(path := real_data / "real/scanning_probe.h5") as file:
        readings = file["exchange/data"][()]
    integrals = np.log(readings[..., -5:].mean() / readings).sum(axis=2).mean()
    for kind in (None, "counts"):
        volume = reconstruct(read_scan(path, data_kind=kind), "fbp", device="cpu")
        assert volume.data.sum(axis=(1, 2)).mean() == pytest.approx(integrals, rel=0.1)
