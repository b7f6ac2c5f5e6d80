"""One model, fitted alike to a file and to arrays, and stored with what comes of it."""

import dataclasses
import json
from dataclasses import replace

import h5py
import numpy as np
import pytest

from mpgrecon import Scan, Spectrum, read_scan, read_volume, write_scan, write_volume
from mpgrecon.errors import InputError
from mpgrecon.fitting import corrected
from mpgrecon.jobs import plan
from mpgrecon.reconstruction.memory import PROGRAM
from tests.files import data_exchange, measurement
from tests.jobs.test_checkpoints import at_iteration
from tests.rods import GAIN, OFFSET, SIGMA, Rods, flaws_of, scanner, solved
from tests.support import call, run

STOP = "os.kill(os.getpid(), signal.SIGTERM)"
NEVER_FIT = """
from mpgrecon.io.scans import file
from mpgrecon.jobs import slab_start
file.fit_model = slab_start.sample_pilot = None
"""


def flawed(rows=4):
    rods = Rods(I0=1e5, geometry=scanner(rows=rows))
    rods.beam *= np.linspace(1, 0.9, 120)[:, None, None]
    rods.beam[:, :, 22] *= 1.04
    rods.beam[30:70, :, 5] *= 1.05
    rods.record().data[[23, 40], [3, 1], 30] += 1e6
    rods.data[7], rods.data[:, 2, 50] = 0, 7e4
    return rods


def in_memory(rods, **more):
    return Scan(
        (rods.data - OFFSET) / GAIN, rods.geometry, **{"I0": rods.I0, "sigma": SIGMA} | more
    )


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"I0": 1e5 * np.linspace(1, 0.9, 120)[:, None, None] ** 8},
        {"background": 40.0, "spectrum": Spectrum.of_hardening(0.01)},
    ],
    ids=["plain", "I0 for each view", "a beam"],
)
def test_arrays_and_their_file_give_the_same_image(tmp_path, more):
    scan = in_memory(flawed(), **more)
    write_scan(scan, tmp_path / "scan.h5")
    read, fitted = read_scan(tmp_path / "scan.h5"), corrected(scan)
    assert flaws_of(read) == flaws_of(fitted) and fitted.model.bad[2, 50]
    assert np.array_equal(solved(scan, iterations=3).data, solved(read, iterations=3).data)


def test_arrays_lose_their_rings():
    model = solved(in_memory(flawed()), "fbp").model
    assert np.median(model.pattern[:, 22] / model.pattern[:, 21]) == pytest.approx(1.04, abs=0.005)
    assert solved(in_memory(flawed()), "fbp", corrections=False).model is None


def test_levels_that_differ_by_view_survive_a_file(tmp_path):
    rods, levels = Rods(), np.where(np.arange(120) < 30, 3e4, 1e4)[:, None, None]
    rods.beam[:] = levels
    write_scan(in_memory(rods.record(), I0=levels), tmp_path / "scan.h5")
    found = read_scan(tmp_path / "scan.h5", drift=False).I0
    assert found == pytest.approx(np.broadcast_to(levels, found.shape), rel=1e-6)


def test_arrays_without_noise_or_mostly_masked_are_left_alone():
    rods = Rods(rods=((1, -1, 26, 1.0),))
    counts = rods.I0 * np.exp(-rods.integrals)
    masked = np.where(np.abs(np.arange(64) - 32) < 6, counts, np.nan)
    for given in (counts, masked, 1e-3 * counts):
        scan = Scan(
            given, rods.geometry, np.nanmax(given[..., 0], initial=rods.I0 * (given is masked))
        )
        assert np.array_equal(corrected(scan).counts, scan.counts, equal_nan=True)


def test_text_in_the_provenance_steers_nothing():
    scan = in_memory(flawed())
    fitted, expected = corrected(scan), solved(scan, iterations=3)
    flaw = {"cause": "begun by 0.2.0", "size": 1, "unit": "", "message": "", "severity": "poor"}
    text = {"found": {"flaws": [flaw]}}
    for each in (
        replace(scan, provenance=text),
        replace(fitted, provenance=text),
        replace(fitted, provenance={}),
    ):
        volume = solved(each, iterations=3)
        assert np.array_equal(volume.data, expected.data)
        assert volume.provenance["fit"] == expected.provenance["fit"]


def assert_same(one, other):
    if dataclasses.is_dataclass(one):
        for field in dataclasses.fields(one):
            assert_same(getattr(one, field.name), getattr(other, field.name))
    elif isinstance(one, np.ndarray):
        assert one.dtype == other.dtype and np.array_equal(one, other)
    elif isinstance(one, tuple | list):
        assert len(one) == len(other)
        for pair in zip(one, other, strict=True):
            assert_same(*pair)
    else:
        assert one == other


def test_a_volume_keeps_the_whole_model(tmp_path):
    scan = flawed().read(tmp_path, hardening=0.01)
    model = scan.model
    assert all(each is not None for each in (model.drift, model.pattern, model.passing))
    write_volume(solved(scan, "fbp"), tmp_path / "v.h5")
    assert_same(model, read_volume(tmp_path / "v.h5").model)
    with pytest.raises(ValueError, match="read-only"):
        model.blank[0, 0] = 1
    with h5py.File(tmp_path / "v.h5", "r+") as file:
        del file["model/dark"]
    with pytest.raises(InputError, match=r"/model in .* is damaged"):
        read_volume(tmp_path / "v.h5")


@pytest.fixture(params=["whole", "slabs"])
def stopped(request, tmp_path, monkeypatch):
    """A line whose run was stopped, and the prelude that it needs."""
    rods, line, prelude = flawed(rows=24), "recon scan.h5 --iterations 3 --tol 0 --resume", ""
    rods.save(tmp_path / "scan.h5")
    if request.param == "slabs":
        prelude = (
            "from mpgrecon.jobs import plan; plan.reading_needs = lambda _: 0; plan.MARGIN = 1"
        )
        line += f" --center 32.7 --gain 2 --sigma 5 --max-memory {PROGRAM // 1024 + 12000}K"
        monkeypatch.setattr(plan, "reading_needs", lambda _: 0)
        monkeypatch.setattr(plan, "MARGIN", 1)
    count = 2 if request.param == "whole" else 5
    run(line, tmp_path, status=75, prelude=prelude + at_iteration(count, STOP))
    assert (tmp_path / "scan_mpg.slabs").exists() == (request.param == "slabs")
    return line, prelude


def test_a_resumed_run_fits_nothing_and_refuses_other_inputs(tmp_path, stopped):
    line, prelude = stopped
    for options, cause in (
        ("--sigma 6", "sigma"),
        ("--center 30", "center_column"),
        ("--no-drift", "drift"),
        ("--views 1:", "views"),
        ("--no-cap", "cap"),
    ):
        assert cause in call(f"{line} {options}", tmp_path, status=1).stderr.splitlines()[-1]
    for name, cause in (
        ("data_white", "flats"),
        ("data_dark", "darks"),
        ("data", "readings"),
        ("theta", "angles"),
    ):
        with h5py.File(tmp_path / "scan.h5", "r+") as file:
            before = file[f"exchange/{name}"][()]
            file[f"exchange/{name}"][(-1,) * (before.ndim - 1) + (9,)] += 1
        assert f"other {cause}" in call(line, tmp_path, status=1).stderr
        with h5py.File(tmp_path / "scan.h5", "r+") as file:
            file[f"exchange/{name}"][...] = before
    run(line, tmp_path, prelude=prelude + NEVER_FIT)
    call(f"{line} -o straight.h5", tmp_path)
    resumed, straight = (read_volume(tmp_path / name) for name in ("scan_mpg.h5", "straight.h5"))
    assert np.array_equal(resumed.data, straight.data)
    assert_same(resumed.model, straight.model)
    reports = [
        json.loads((tmp_path / name).read_text()) for name in ("scan_mpg.json", "straight.json")
    ]
    assert reports[0]["scan"] == reports[1]["scan"] and reports[0]["fit"] == reports[1]["fit"]
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".h5"] * 3 + [".json"] * 2


@pytest.mark.parametrize("scale", [2.0**-30, 2.0**-12, 1.1e-3, 2.0**20])
@pytest.mark.parametrize("has_flats", [True, False])
def test_counts_of_any_scale_give_one_image(tmp_path, scale, has_flats):
    m = measurement()
    stacks = {"data": m.data - 100.0, "data_white": m.flats - 100.0, "data_dark": m.darks - 100.0}
    stacks["data_white"][3], stacks["data_white"][5, 2, 9] = stacks["data_dark"][0], 3e4

    def image(factor):
        changes = {
            f"exchange/{name}": np.float32(frames * factor) if has_flats or name == "data" else None
            for name, frames in stacks.items()
        }
        return solved(read_scan(data_exchange(tmp_path / "scan.h5", changes))).data

    expected = image(1)
    assert np.abs(image(scale) - expected).max() < 2e-3 * expected.max()


def test_stated_counts_are_never_refused_and_line_integrals_still_are(tmp_path):
    m, alone = measurement(), {"exchange/data_white": None, "exchange/data_dark": None}
    passed = data_exchange(tmp_path / "t.h5", alone | {"exchange/data": (m.data - 100.0) / 7700})
    for data in (m.integrals, m.integrals + 3):  # the second as if the object were wider
        with pytest.raises(InputError, match="line-integrals"):
            read_scan(data_exchange(tmp_path / "p.h5", alone | {"exchange/data": data}))
    with pytest.raises(InputError, match="--data-kind counts"):
        read_scan(passed)
    call("convert t.h5 --data-kind counts -o c.h5", tmp_path)
    assert np.array_equal(
        read_scan(passed, data_kind="counts").counts, read_scan(tmp_path / "c.h5").counts
    )
