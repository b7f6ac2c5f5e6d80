"""What the estimates of time rest on. benchmarks/large.py holds them against the clock."""

import re

import numpy as np
import pytest

from mpgrecon import Settings, write_scan
from mpgrecon.io.scans import ScanFile
from mpgrecon.jobs import duration
from mpgrecon.solvers import Record
from tests.jobs.test_memory import cylinder_scan
from tests.support import call, run, small_scan


def test_the_shadow_of_a_cylinder(tmp_path):
    """Its radius is √0.5 of the field's."""
    cylinder_scan(tmp_path / "scan.h5", 30, 4, 192)
    with ScanFile(tmp_path / "scan.h5") as file:
        assert duration.shadow_share(file.raw, file.selection) == pytest.approx(0.707, abs=0.05)


@pytest.mark.parametrize(("halving", "left"), [(4, 12), (10, 30), (1000, 188)])
def test_iterations_left_follow_a_slow_solves_own_rate(halving, left):
    """The residual is three halvings from the tolerance, and 200 iterations are the limit."""
    residuals = 0.0079 * 8 * 2 ** (np.arange(11, -1, -1) / halving)
    history = [Record(k + 1, k, each / 2, each) for k, each in enumerate(residuals)]
    assert duration.iterations_left(history, Settings()) == left
    assert duration.iterations_left(history, Settings(tol=0, iterations=20)) == 8


def test_times_in_words():
    found = map(duration.in_words, (0.2, 95, 150, 1000, 9000, 400_000))
    assert list(found) == ["1 s", "95 s", "2.5 min", "17 min", "2.5 h", "111 h"]


@pytest.mark.parametrize("kind", ["parallel", "fan-arc", "cone-flat", "helical-arc"])
def test_a_dry_run_counts_the_iterations(tmp_path, kind, monkeypatch):
    monkeypatch.setattr(duration, "_least_seconds", lambda call: (call(), 0.1)[1])
    monkeypatch.setattr("mpgrecon.jobs.recon.in_words", str)
    write_scan(small_scan(kind), tmp_path / "scan.h5")
    plans = (
        call(f"recon scan.h5 --dry-run --tol 0 --iterations {n}", tmp_path) for n in (9, 19, 39)
    )
    few, more, most = (float(re.search(r"time estimate: (.*)", each.stdout)[1]) for each in plans)
    assert most - more == pytest.approx(2 * (more - few)) and more > few


def test_progress_says_how_long_is_left(tmp_path):
    write_scan(small_scan("fan-arc"), tmp_path / "scan.h5")
    assert re.search(r"mpg: 3/200 .*; about \d+ s left", run("recon scan.h5 -v", tmp_path).stderr)
