"""Slabs get the λ and the radius of a whole solve, wherever the object is wide or dense."""

import numpy as np
import pytest

from mpgrecon import Geometry, Scan, read_volume, write_scan
from mpgrecon.backend import CpuBackend
from mpgrecon.distributed import Communicator, LocalScan
from mpgrecon.jobs import plan
from mpgrecon.tuning import whole_height
from mpgrecon.tuning.pilot import make_pilot
from tests.support import call

ROWS = 120


def pin_with(radius, mu, rows):
    """A pin of 10 mm and 0.02/mm, with a disc in some rows. The field's radius is 32 mm."""
    geometry = Geometry(np.arange(72) * 2.5, ROWS, 64)
    radii, mus = np.full((ROWS, 1), 10.0), np.full((ROWS, 1), 0.02)
    radii[rows], mus[rows] = radius, mu
    miss = geometry.column_offsets() - np.cos(np.radians(geometry.angles))[:, None, None]
    integrals = 2 * mus * np.sqrt((radii**2 - miss**2).clip(0))
    return Scan(np.random.default_rng(0).poisson(1e4 * np.exp(-integrals)), geometry, 1e4)


@pytest.mark.parametrize("sample", [whole_height.SAMPLE, 1 << 15])
@pytest.mark.parametrize(
    "disc",
    [
        (52, 0.02, slice(46, 54)),
        (25, 0.1, slice(0, 4)),
        (0, 0, slice(0, 90)),
        (38, 0.005, slice(None)),
    ],
)
def test_the_statistics_are_those_of_a_whole_pilot(disc, sample, monkeypatch):
    monkeypatch.setattr(whole_height, "SAMPLE", sample)
    scan, backend = pin_with(*disc), CpuBackend(1)

    def read(rows):
        assert len(rows) <= 12
        part = scan.geometry.window(rows, range(64))
        return Scan(scan.counts[:, rows], part, 1e4)

    found = whole_height.whole_height_pilot(read, scan.geometry, backend, False, Communicator())
    whole = make_pilot(LocalScan.whole(scan), backend)
    for name in ("object_radius", "attenuation", "usable", "work", "height"):
        assert getattr(found, name) == pytest.approx(getattr(whole, name), rel=0.02), name
    assert found.information(0, -0.5) == pytest.approx(whole.information(0, -0.5), rel=0.05)


@pytest.mark.slow
def test_a_wide_plate_in_a_few_rows_reads_the_same_in_slabs(tmp_path, monkeypatch):
    write_scan(pin_with(52, 0.02, slice(46, 54)), tmp_path / "scan.h5")
    monkeypatch.setattr(plan, "reading_needs", lambda geometry: 0)
    # No reading fixes the level of what is cut off, so it creeps for as long as a solve goes on.
    line = "recon scan.h5 --iterations 20 --tol 0"
    call(f"{line} -o whole.h5", tmp_path)
    call(f"{line} -o slabs.h5 --max-memory 160M", tmp_path)
    whole, slabs = (read_volume(tmp_path / name) for name in ("whole.h5", "slabs.h5"))
    assert slabs.provenance["slabs"] > 1 and "slabs" not in whole.provenance
    settings = [each.provenance["settings"] for each in (whole, slabs)]
    assert settings[1]["lambda"] == pytest.approx(settings[0]["lambda"], rel=0.02)
    inside = whole.grid.radii() < 30
    assert slabs.data[48:52, inside].mean() == pytest.approx(0.02, rel=0.1)
    assert np.sqrt(np.mean((slabs.data - whole.data)[:, inside] ** 2, axis=1)).max() < 0.01 * 0.02
