"""Every remedy that names an option is followed here. It must help, and must not be repeated."""
# ruff: noqa: E501

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from mpgrecon import read_volume, write_scan
from mpgrecon.audit import causes
from mpgrecon.remedies import OPTION
from tests import test_dense_matter as dense
from tests.rods import BODY, CENTER, Rods, scanner
from tests.support import call

GRAINS = (*BODY, (-4, 10, 2, 1.0), (6, -11, 2.5, -0.8))
SPECTRUM = "40 1\n80 1\n"  # keV and photons


def rods(level=0.04, I0=1e5, kind="parallel", rods=GRAINS):
    return Rods(level, I0, scanner(kind, rows=1), rods)


def lit(scan, light):
    """The scan with some function of its transmissions in their place."""
    scan.integrals = -np.log(light(np.exp(-scan.integrals)))
    return scan


def scaled(scan, factor):
    scan.beam = scan.beam * factor
    return scan


def jittered():
    shifts, scan = np.random.default_rng(0).integers(-1, 2, 120), rods()
    scan.integrals = np.array(
        [np.roll(view, by) for view, by in zip(scan.integrals, shifts, strict=True)]
    )
    scan.stated = f"detector_shifts = {np.c_[-shifts, 0 * shifts].tolist()}"
    return scan


def spoilt_start():
    return scaled(rods(), 1 - 0.5 * (VIEWS < 2) * (COLUMNS < 32))


def hardened(scan):
    """A beam of 40 and 80 keV through water, which has 0.0268 and 0.0184 per mm."""
    return lit(scan, lambda t: (t ** (0.0268 / 0.0226) + t ** (0.0184 / 0.0226)) / 2)


ROUND, VIEWS, COLUMNS = ((0, 0, 24, 1.0),), np.arange(120)[:, None, None], np.arange(64)
PAIR = (-12, 0, 13, 1.0), (13, 2, 11, 1.0)
KNOWN = f"--center {CENTER}"
RINGS = 1 + 0.04 * np.isin(COLUMNS, (20, 27, 35)) - 0.04 * np.isin(COLUMNS, (16, 24, 52))
# The cause, the scan, the options of the first run, and what the second run has in their place.
CASES = [
    ("negative contrast", lambda: rods(0.02, rods=((10, 4, 5, 1.0), (-8, -9, 7, -1.0))), KNOWN, "--allow-negative"),
    ("phase contrast", lambda: lit(rods(0.004), lambda t: t - 8 * gaussian_filter1d(t, 0.9, order=2, truncate=8)), KNOWN, "--allow-negative"),
    ("phase contrast", lambda: lit(rods(0.004), lambda t: t - 8 * gaussian_filter1d(t, 0.9, order=2, truncate=8)), KNOWN, "--paganin 1.6e6 --energy 20 --distance 1000 --pixel-size 1"),
    ("the bias of the logarithm", lambda: rods(0.15, 1e3), f"{KNOWN} --method pwls", "--method mpg"),
    ("the bias of the logarithm", lambda: rods(0.15, 1e3), f"{KNOWN} --method fbp", "--method mpg"),
    ("centre of rotation", rods, f"--center {CENTER + 4}", "--center auto"),
    ("sense of rotation", lambda: rods(kind="cone"), f"{KNOWN} --reverse-rotation", ""),
    ("misplaced views", jittered, f"{KNOWN} --no-align", "--geometry stated.toml"),
    ("misplaced views", jittered, f"{KNOWN} --no-align", "--align"),
    ("convergence", rods, f"{KNOWN} --iterations 0", "--iterations 50"),
    ("convergence", rods, f"{KNOWN} --iterations 2", "--iterations 50"),
    ("flat changed", lambda: scaled(rods(), 0.6), KNOWN, "--rescale-flat"),
    ("flat level", lambda: scaled(rods(), 1.3), f"{KNOWN} --no-rescale-flat", "--rescale-flat"),
    ("flat changed", lambda: rods(0.02, rods=(*GRAINS, (0, 0, 400, 0.02))), KNOWN, "--no-rescale-flat"),
    ("interior scan", lambda: scaled(rods(), 0.5 - 0.1 * (1 - (COLUMNS / 31.5 - 1) ** 2)), KNOWN, "--rescale-flat"),
    ("interior scan", lambda: scaled(rods(), np.where(abs(COLUMNS - 32) > 28, 0.02, 1)), KNOWN, "--columns 4:61"),
    ("a few bad views", spoilt_start, f"{KNOWN} --no-lost-frames --no-drift", "--views 2:"),
    ("beam drift", lambda: scaled(rods(), 1 - VIEWS / 1200), f"{KNOWN} --no-drift", "--drift"),
    ("rings left", lambda: scaled(rods(rods=BODY[:1]), RINGS), f"{KNOWN} --no-rings", "--rings"),
    ("noise model", rods, f"{KNOWN} --I0 1e6", "--gain 2"),
    ("a few bad views", lambda: scaled(rods(), 1 - 0.9 * (VIEWS == 40) * (COLUMNS < 32)), f"{KNOWN} --no-lost-frames --no-drift", "--lost-frames"),
    ("beam hardening", lambda: lit(rods(0.06, rods=PAIR), lambda t: (1 - 0.2 * np.log(t)) ** -5), KNOWN, "--hardening auto"),
    ("cupping", lambda: hardened(rods(0.1, rods=ROUND)), KNOWN, "--spectrum spectrum.txt"),
    ("cupping", lambda: lit(rods(0.05, rods=ROUND), lambda t: (t + 0.03) / 1.03), KNOWN, "--background auto"),
]  # fmt: skip


def findings(line, folder):
    call(f"recon scan.h5 -o out.h5 --force --threads 1 {line}", folder)
    fit = json.loads((folder / "out.json").read_text())["fit"]
    return {each["cause"]: each for each in fit["findings"] if each["severity"] != "note"}


@pytest.mark.parametrize(
    ("cause", "make", "first", "advised"), CASES, ids=[case[0] for case in CASES]
)
def test_a_remedy_helps_and_is_not_repeated(tmp_path, cause, make, first, advised):
    scan = make().record()
    scan.save(tmp_path / "scan.h5")
    (tmp_path / "stated.toml").write_text(getattr(scan, "stated", ""))
    (tmp_path / "spectrum.txt").write_text(SPECTRUM)
    before = findings(first, tmp_path)
    assert cause in before
    assert advised.split(" ")[0] in before[cause]["remedy"]
    after = findings(f"{KNOWN} {advised}", tmp_path)
    assert cause not in after and all(each["severity"] != "poor" for each in after.values())
    for given, found in ((first, before), (advised, after)):
        named = {option for each in found.values() for option in OPTION.findall(each["remedy"])}
        # These two are asked for with another value.
        assert not named & set(OPTION.findall(given)) - {"--center", "--iterations"}


def test_an_option_that_did_not_help_is_not_advised_again(tmp_path):
    scan = rods()
    scan.integrals *= 1 + 0.03 * np.cos(2.1 * (COLUMNS - CENTER))  # like matter, on both sides
    scan.record().save(tmp_path / "scan.h5")
    assert "--rings" in findings(f"{KNOWN} --no-rings", tmp_path)["rings left"]["remedy"]
    for line in (KNOWN, f"{KNOWN} --rings"):
        assert findings(line, tmp_path)["rings left"]["remedy"].startswith("take more flats")


def test_the_model_of_metal_helps_and_is_not_repeated(tmp_path):
    """The doubt stays, since no model brings back the photons that metal has stopped."""
    write_scan(dense.rods("steel", 7), tmp_path / "scan.h5")
    found, bands = [], []
    for line in ("--no-metal", "--metal"):
        found.append(findings(line, tmp_path)["metal"])
        bands.append(dense.band(read_volume(tmp_path / "out.h5"), 7))
    assert [each["severity"] for each in found] == ["poor", "doubtful"] and bands[1] < bands[0] / 2
    assert "--metal" in found[0]["remedy"] and "--metal" not in found[1]["remedy"]


def test_every_option_that_the_audit_advises_is_followed_above():
    advised = set(OPTION.findall(Path(causes.__file__).read_text()))
    assert advised <= {"--metal", *(name for case in CASES for name in OPTION.findall(case[3]))}
