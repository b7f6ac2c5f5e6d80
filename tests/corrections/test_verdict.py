"""The verdict, from the residuals to the log, the report, the page and the exit status."""

import json

import numpy as np
import pytest

from mpgrecon import Scan, read_volume
from mpgrecon.audit.pictures import unpacked_residuals as unpacked
from mpgrecon.report.fit import verdicts
from tests.rods import CENTER, Rods, scanner, solved
from tests.support import call, small_scan


def serious(volume):
    return [f["cause"] for f in volume.provenance["fit"]["findings"] if f["severity"] != "note"]


@pytest.mark.parametrize("kind", ["parallel", "cone-flat"])
def test_a_right_result_at_a_high_dose_is_good(kind):
    record = solved(small_scan(kind, I0=1e7, views=60, rows=4)).provenance
    assert record["residuals"]["spread"] > 3
    assert record["fit"]["verdict"] == "good"


def spoilt(change, rods=None, noise=1.0):
    rods = rods or Rods(I0=1e5, geometry=scanner("cone", rows=1))
    mean = change(rods.I0 * np.exp(-rods.integrals))
    counts = mean + noise * np.sqrt(mean) * np.random.default_rng(0).normal(size=mean.shape)
    return solved(Scan(counts, rods.geometry, rods.I0), corrections=False)


def test_the_residuals_alone_name_what_the_checks_were_not_asked_to_find():
    views, columns = np.arange(120)[:, None, None], np.arange(64)
    assert serious(spoilt(lambda mean: mean)) == []
    assert serious(spoilt(lambda mean: mean, noise=3)) == ["noise model"]
    assert serious(spoilt(lambda mean: 1.3 * mean))[-1] == "a flat that does not match"
    assert serious(spoilt(lambda mean: mean * (1 - 0.5 * (views // 2 == 20)))) == [
        "a few bad views"
    ]
    assert "rings left" in serious(spoilt(lambda mean: mean * (1 + 0.01 * (-1) ** columns)))
    shifted = spoilt(lambda mean: np.roll(mean, 5, axis=2))
    assert shifted.provenance["fit"]["verdict"] == "poor"


@pytest.mark.parametrize("kind", ["parallel", "cone-flat"])
def test_the_bias_of_pwls_is_not_blamed_on_the_scanner(kind):
    starved = small_scan(kind, I0=5e3, sigma=100, views=90, rows=4, columns=96)
    assert serious(solved(starved, method="pwls")) == ["the bias of the logarithm"]
    assert serious(solved(starved)) == []
    bright = small_scan(kind, I0=1e6, views=90, rows=4, columns=96)
    wrong = Scan(bright.counts, bright.geometry, 0.8 * bright.I0, bright.sigma)
    causes = serious(solved(wrong, method="pwls", corrections=False))
    assert causes and "the bias of the logarithm" not in causes


def test_the_picture_has_a_bad_view_in_its_place():
    volume = spoilt(lambda mean: mean * np.where(np.arange(120) == 40, 1.05, 1)[:, None, None])
    picture = unpacked(volume.provenance["fit"]["picture"])
    step = 120 // len(picture)
    place = np.argsort(scanner("cone").view_order)[40]
    assert place % step == 0
    assert picture.mean(axis=1).argmax() == place // step


def test_strict_writes_the_volume_and_fails(tmp_path):
    Rods(geometry=scanner(rows=2)).record().save(tmp_path / "scan.h5")
    good = call("recon scan.h5 --strict -o good.h5", tmp_path)
    assert good.stderr.splitlines()[-1] == "verdict: good"
    line = f"recon scan.h5 --center {CENTER + 5} -o poor.tif"
    assert (
        "verdict: poor, as the readings put the centre"
        in call(line, tmp_path).stderr.splitlines()[-1]
    )
    assert call(f"{line} --strict --force", tmp_path, status=1).stdout == "poor.tif\n"
    call(f"{line} --strict --skip-existing", tmp_path, status=1)
    fit = json.loads((tmp_path / "poor.json").read_text())["fit"]
    assert fit == read_volume(tmp_path / "poor.tif").provenance["fit"]
    assert fit["findings"][-1]["size"] == pytest.approx(5, abs=0.2)
    stored = read_volume(tmp_path / "good.h5").provenance["fit"]
    assert stored == json.loads((tmp_path / "good.json").read_text())["fit"]

    call("evaluate good.h5 poor.tif --html page.html", tmp_path)
    page = (tmp_path / "page.html").read_text()
    assert page.count('alt="residuals"') == 2
    assert page.count('alt="FBP"') == page.count('alt="unexplained') == 2
    assert page.count("<td>consistency</td>") == 2
    assert "poor.tif: poor</h3>" in page
    assert "<code>--center</code> auto" in page


def test_a_foreign_fit_stays_text():
    fit = {"verdict": "<b>", "findings": [{"cause": "<script>", "message": "<i>"}, 3], "picture": 1}
    fit["checks"] = {"<i>": {"status": "<script>", "value": "<i>", "unit": "<x>"}, "junk": 1}
    section = verdicts([("<x>", fit), ("none", None), ("junk", {"verdict": 1, "findings": 2})])
    assert not any(tag in section for tag in ("<script>", "<i>", "<x>", "<img"))
    assert "&lt;script&gt;" in section


@pytest.mark.parametrize(
    ("flaw", "cause"),
    [
        ("none", None),
        ("zingers=0.001", "outliers"),
        ("lost-frames", "lost frames"),
        ("drift", "beam drift"),
        ("flat-shape", "flat shape"),
        ("rings", "rings"),
        ("interior", "interior scan"),
        ("negative", "negative contrast"),
        ("roll=2", "detector roll"),
        ("center", "centre of rotation"),
        ("reversed", "sense of rotation"),
    ],
)
def test_simulate_makes_each_flaw_and_info_finds_it(tmp_path, flaw, cause):
    (tmp_path / "g.toml").write_text(
        "columns = 64\nrows = 8\nviews = 90\narc = 360\ncolumn_pitch = 15\n"
        "source_to_axis = 1000\nsource_to_detector = 1600\n"
    )
    call(f"simulate --geometry g.toml --I0 1e6 --sigma 5 --density 0.05 --flaw {flaw}", tmp_path)
    found = json.loads(call("info scan.h5 --json", tmp_path).stdout)
    causes = {each["cause"] for each in found["flaws"]}
    assert (found["counts"]["ring_corrected_pixels"] > 5) == (cause == "rings")
    assert cause in causes if cause else causes <= {"rings", "outliers"}


@pytest.mark.parametrize(
    ("flaw", "words"),
    [
        ("zinger", "zingers"),
        ("drift=2", "from 0 to 0.9"),
        ("reversed=1", "no size"),
        ("roll=x", "NAME"),
    ],
)
def test_a_bad_flaw_is_refused(tmp_path, flaw, words):
    assert words in call(f"simulate --flaw {flaw}", tmp_path, status=2).stderr
