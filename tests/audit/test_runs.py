"""Every kind of run is audited alike, and one that is not audited is never good."""

import json
from dataclasses import replace

import numpy as np
import pytest

from mpgrecon import Grid, Scan, read_scan, read_volume, write_scan
from mpgrecon.audit.checks import CHECKS
from mpgrecon.audit.pictures import unpacked_slice
from mpgrecon.finding import unmodelled
from mpgrecon.fitting import corrected
from mpgrecon.report.beside import Beside
from tests.jobs.test_memory import budget_for_slabs
from tests.jobs.test_mpi import MPIEXEC, ranks
from tests.rods import BODY, CENTER, Rods, scanner, solved
from tests.support import call, run, small_scan


def fit_of(scan, method="mpg", **settings):
    return solved(scan, method, **settings).provenance["fit"]


def having(fit, status):
    return {name for name, entry in fit["checks"].items() if entry["status"] == status}


def causes_in(fit):
    return [each["cause"] for each in fit["findings"] if each["severity"] != "note"]


def swapped(kind, rows=4):
    """A rod comes and goes every quarter of a turn, which no image can explain."""
    rods = Rods(0.03, 1e5, scanner(kind, rows=rows))
    other = Rods(0.03, 1e5, rods.geometry, (*BODY, (-5, 9, 5, 2.0))).integrals
    present = (rods.geometry.angles // 70 % 2)[:, None, None]
    mean = 1e5 * np.exp(-np.where(present, other, rods.integrals))
    return Scan(np.random.default_rng(0).poisson(mean), rods.geometry, 1e5)


@pytest.mark.parametrize("kind", ["parallel", "cone", "helical"])
@pytest.mark.parametrize("method", ["mpg", "pwls", "fbp"])
def test_every_method_and_geometry_is_checked(tmp_path, kind, method):
    fit = fit_of(Rods(0.03, 1e5, scanner(kind)).record().read(tmp_path), method)
    spared = (
        {"unexplained", "misfit", "noise", "grain", "convergence"} if method == "fbp" else set()
    )
    assert (fit["verdict"], having(fit, "passed")) == ("good", CHECKS.keys() - spared)
    assert having(fit, "does not apply") == spared
    assert (fit["misfit"] is None) == (fit["unexplained"] is None) == (method == "fbp")
    wrong = fit_of(swapped(kind), method)
    assert wrong["verdict"] != "good" and {"consistency", "alignment"} & having(wrong, "failed")
    assert "unknown" in causes_in(wrong)


def test_a_close_up_by_fbp_is_checked_on_the_whole_field():
    scan, grid = swapped("cone"), Grid((1, 16, 16), (0.2, 0.2, 0.2))
    whole, close = (
        fit_of(scan, "fbp", grid=each)["checks"]["consistency"] for each in (None, grid)
    )
    assert close["value"] == pytest.approx(whole["value"], rel=0.1)


def test_a_scan_too_small_to_check_is_not_good():
    fit = fit_of(small_scan("parallel", I0=1e6, views=30, rows=2, columns=12))
    assert (fit["verdict"], fit["unexplained"]) == ("doubtful", None)
    assert "16 columns" in fit["checks"]["consistency"]["reason"]
    assert having(fit, "could not run") >= {"unexplained", "rings"}


def test_an_offset_detector_needs_a_full_turn():
    whole = Rods(
        0.02, 1e5, scanner("cone", rows=1, center_column=8.0), ((0, 0, 40, 1.0), *BODY[1:])
    )
    scan = Scan(
        np.random.default_rng(0).poisson(1e5 * np.exp(-whole.integrals)), whole.geometry, 1e5
    )
    assert "coverage" in having(fit_of(scan), "passed")
    assert "missing views" in causes_in(fit_of(scan[:75]))


def test_saturated_and_clipped_readings_are_named(tmp_path):
    rods = Rods(0.1, 4000.0, scanner(rows=2))
    rods.beam *= 2.5
    rods.record()
    rods.data = rods.data.round().clip(max=2**14 - 1)
    found = causes_in(fit_of(rods.read(tmp_path, center=CENTER)))
    assert "saturation" in found and not {"interior scan", "negative contrast"} & set(found)
    rods = Rods(0.15, 1000.0, scanner(rows=2)).record()
    rods.data, rods.flats, rods.darks = (
        (a - 100).round().clip(0) for a in (rods.data, rods.flats, rods.darks)
    )
    assert "clipping" in causes_in(fit_of(rods.read(tmp_path, center=CENTER, censored=False)))


def test_what_a_header_states_and_the_model_lacks_raises_a_doubt():
    scan = small_scan("parallel")
    model = corrected(scan).model
    model = replace(model, found=model.found + unmodelled(1, "feed", "the stage rises"))
    fit = fit_of(replace(scan, model=model), "fbp")
    assert "header" in having(fit, "failed") and "not modelled" in causes_in(fit)


@pytest.mark.parametrize("kind", ["parallel", "cone-flat", "helical-arc"])
def test_the_slice_beside_the_result_is_fbps(tmp_path, kind):
    scan = small_scan(kind, I0=1e6, views=60, rows=12)
    volume, fbp = solved(scan, iterations=2), solved(scan, "fbp").data
    expected = fbp[len(fbp) // 2]
    found = unpacked_slice(volume.provenance["audit"]["fbp"])
    assert np.abs(found - expected).max() < 0.02 * expected.max()
    assert Beside.of(volume).result.place.startswith(f"slice {len(fbp) // 2},")
    for junk in (
        None,
        1,
        {"z": "a"},
        volume.provenance["audit"] | {"fbp": {"shape": [2], "data": 3}},
    ):
        volume.provenance["audit"] = junk
        assert Beside.of(volume) is None


def report_of(folder, name):
    return json.loads((folder / name).read_text())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mpg", "fbp"])
def test_one_bad_slab_counts_and_slabs_of_air_do_not(tmp_path, method):
    bad, rods = swapped("parallel", rows=1), Rods(0.03, 1e5, scanner(rows=48))
    rods.integrals[:, :24] = 0
    counts = np.random.default_rng(0).poisson(1e5 * np.exp(-rods.integrals))
    scan = Scan(counts, rods.geometry, 1e5, grid=rods.geometry.default_grid())
    budget, prelude = budget_for_slabs(scan, 70 if method == "mpg" else 4)
    for verdict_is_good in (True, False):
        write_scan(scan, tmp_path / "scan.h5")
        run(
            f"recon scan.h5 {budget} --method {method} -o out.h5 --force", tmp_path, prelude=prelude
        )
        report = report_of(tmp_path, "out.json")
        assert report["slabs"] > 2 and (report["fit"]["verdict"] == "good") == verdict_is_good
        scan.counts[:, 40:] = bad.counts


@pytest.mark.slow
@pytest.mark.skipif(MPIEXEC is None, reason="the mpich wheel is not installed")
@pytest.mark.parametrize(("kind", "method"), [("cone", "mpg"), ("helical", "fbp")])
def test_ranks_find_the_figures_of_one_process(tmp_path, kind, method):
    write_scan(swapped(kind)[1:], tmp_path / "scan.h5")
    line = f"recon scan.h5 --method {method} --iterations 6 --tol 0"
    call(f"{line} -o alone.h5", tmp_path)
    ranks(3, f"{line} -o ranks.h5", tmp_path)
    alone, shared = (
        read_volume(tmp_path / name).provenance["audit"] for name in ("alone.h5", "ranks.h5")
    )
    assert shared["figures"] == pytest.approx(alone["figures"], rel=0.05, abs=0.005)
    for name in alone.keys() & {"fbp", "unexplained"}:
        assert unpacked_slice(shared[name]) == pytest.approx(unpacked_slice(alone[name]), abs=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("swapped_mid_scan_200mAs", "unknown"),
        ("hips_200mAs", "metal"),
        ("pelvis_10mAs", None),
    ],
)
def test_scans_from_xcist(real_data, name, cause):
    fit = fit_of(read_scan(real_data / "xcist" / f"{name}.h5", views=slice(None, None, 3)))
    assert causes_in(fit) == ["bowtie", *[cause] * bool(cause)]
    assert not any("zingers" in each["cause"] for each in fit["findings"])


def test_a_flaw_in_a_few_rows_counts_as_much_as_in_all():
    bad, rods = swapped("parallel", rows=2), Rods(0.03, 1e5, scanner(rows=16))
    counts = np.random.default_rng(0).poisson(1e5 * np.exp(-rods.integrals))
    counts[:, 6:8] = bad.counts
    few, whole = (
        fit_of(scan, corrections=False)["checks"]["consistency"]["value"]
        for scan in (Scan(counts, rods.geometry, 1e5), bad)
    )
    assert few == pytest.approx(whole, rel=0.3) and whole > 10
