"""Data that are already normalised or logged, parts of scans, and `convert`."""

import h5py
import numpy as np
import pytest

from mpgrecon import read_scan, read_volume, reconstruct, write_scan
from mpgrecon.errors import InputError
from tests.files import data_exchange, measurement, write
from tests.support import call, rms_hu, small_scan

SCAN = small_scan("parallel", I0=2e4, sigma=8.0, views=180, rows=6, columns=96, width=900.0)


def processed(path, kind, scan=SCAN):
    passed = scan.counts / scan.I0
    data = passed if kind == "transmission" else -np.log(passed.clip(1e-6))
    stated = {name: getattr(scan.geometry, name) for name in ("column_pitch", "center_column")}
    return write(
        path, {"exchange/data": data, "exchange/theta": scan.geometry.angles}, {"geometry": stated}
    )


@pytest.mark.parametrize("kind", ["transmission", "line-integrals"])
def test_the_refusal_names_the_option_that_takes_them(tmp_path, kind):
    path = processed(tmp_path / "s.h5", kind)
    with pytest.raises(InputError, match=f"--data-kind {kind}"):
        read_scan(path)
    stated = read_scan(path, data_kind=kind, I0=2e4, sigma=8, outliers=False)
    assert stated.counts.clip(1) == pytest.approx(SCAN.counts.clip(1), rel=1e-4)
    guessed = read_scan(path, data_kind=kind)
    assert np.median(guessed.I0) == pytest.approx(2e4, rel=0.15)
    volumes = [reconstruct(each, grid=SCAN.grid, device="cpu") for each in (guessed, SCAN)]
    assert rms_hu(volumes[0], SCAN.truth) < 1.1 * rms_hu(volumes[1], SCAN.truth)
    assert "lost" in volumes[0].provenance["fit"]["findings"][0]["message"]


def test_many_clipped_readings_make_the_verdict_doubtful(tmp_path):
    starved = small_scan("parallel", I0=1e3, sigma=20.0)
    scan = read_scan(processed(tmp_path / "s.h5", "logged", starved), data_kind="line-integrals")
    flaw = scan.provenance["found"]["flaws"][0]
    assert flaw["size"] == pytest.approx(100 * starved.share_not_positive(), rel=0.1)
    assert flaw["severity"] == "doubtful"


def test_the_wrong_kind_is_refused(tmp_path):
    with pytest.raises(InputError, match="give --data-kind line-integrals"):
        read_scan(processed(tmp_path / "s.h5", "logged"), data_kind="transmission")
    for kind in ("transmission", "line-integrals"):
        with pytest.raises(InputError, match="--data-kind"):
            read_scan(data_exchange(tmp_path / "raw.h5"), data_kind=kind)


@pytest.mark.parametrize("kind", ["u2", ">u4", "f8"])
def test_convert_changes_no_reading(tmp_path, kind):
    m = measurement()
    data = (m.data.astype(float) * (1 if kind == "u2" else 100_003)).astype(kind)
    data_exchange(tmp_path / "a.h5", {"exchange/data": data.transpose(1, 0, 2)})
    result = call("convert a.h5 -o b.h5 --axes y:theta:x --views 0:60:2 --rows 1:5", tmp_path)
    with h5py.File(tmp_path / result.stdout.strip()) as file:
        assert np.array_equal(file["exchange/data"], data[::2, 1:5])
        assert file["exchange/data"].dtype == data.dtype.newbyteorder("=")
        assert np.array_equal(file["exchange/data_white"], m.flats[:, 1:5])
        assert np.array_equal(file["exchange/theta"], m.theta[::2])
        assert file.attrs["format_version"] == 1


def test_a_converted_scan_remembers_its_kind_and_is_a_raw_scan(tmp_path):
    path = processed(tmp_path / "a.h5", "logged")
    call("convert a.h5 -o b.h5 --data-kind line-integrals --I0 2e4", tmp_path)
    expected = read_scan(path, data_kind="line-integrals", I0=2e4)
    assert np.array_equal(read_scan(tmp_path / "b.h5").counts, expected.counts, equal_nan=True)
    with h5py.File(path) as old, h5py.File(tmp_path / "b.h5") as new:
        assert np.array_equal(old["exchange/data"], new["exchange/data"])
        assert new.attrs["format_version"] == 2
    call("convert a.h5 -o b.h5 --force", tmp_path)
    processed(tmp_path / "other.h5", "transmission")
    for line in (
        "convert a.h5",
        "convert other.h5 -o b.h5",
        "recon a.h5 -o b.h5 --data-kind line-integrals",
    ):
        assert "never replaced" in call(f"{line} --force", tmp_path, status=1).stderr
    assert "--bin" in call("convert a.h5 -o c.h5 --bin 2", tmp_path, status=2).stderr


@pytest.mark.parametrize("kind", ["parallel", "cone-flat", "helical-arc"])
def test_a_range_of_z_gives_those_slices_of_the_whole(tmp_path, kind):
    scan = small_scan(
        kind, rows=8 if "hel" in kind else 24, **{"feed": 1.5} if "hel" in kind else {}
    )
    write_scan(scan, tmp_path / "s.h5")
    part = read_scan(tmp_path / "s.h5", z_range=(45, 70))
    assert part.counts.size < 0.7 * scan.counts.size
    call("recon s.h5 --method fbp --z-range 45,70 -o part.h5", tmp_path)
    found, whole = read_volume(tmp_path / "part.h5"), reconstruct(scan, "fbp", device="cpu")
    kept = whole.grid.slices_within(45, 70)
    assert found.grid.matches(whole.grid.slab(kept.start, kept.stop))
    assert np.std(found.data - whole.data[kept]) < 0.05 * np.std(whole.data[kept])
    with pytest.raises(InputError, match="outside the scan"):
        read_scan(tmp_path / "s.h5", z_range=(900, 1000))
