"""--columns reads a scan as if its file had no others."""

import json

import numpy as np
import pytest

from mpgrecon import read_scan, write_scan
from mpgrecon.errors import InputError
from tests.files import CENTER, data_exchange, measurement
from tests.support import call, small_scan

M, KEPT = measurement(), slice(7, 62)


@pytest.mark.parametrize("options", [{}, {"bin": 2}, {"rows": (1, 5), "views": slice(0, None, 2)}])
def test_it_equals_a_file_that_was_cut(tmp_path, options):
    stacks = {"data": M.data, "data_white": M.flats, "data_dark": M.darks}
    spoiled = {f"exchange/{name}": frames.copy() for name, frames in stacks.items()}
    spoiled["exchange/data"][..., :7] = 0
    columns = slice(7, 61) if "bin" in options else KEPT
    cut = {name: frames[..., columns] for name, frames in spoiled.items()}
    found = read_scan(data_exchange(tmp_path / "a.h5", spoiled), columns=KEPT, **options)
    expected = read_scan(data_exchange(tmp_path / "b.h5", cut), **options)
    assert np.array_equal(found.counts, expected.counts) and np.array_equal(found.I0, expected.I0)
    assert found.geometry.center_column == pytest.approx(expected.geometry.center_column)
    center = found.provenance["found"]["values"]["center_column"]["value"]
    assert center == pytest.approx(CENTER, abs=0.5)


def test_a_stated_centre_counts_the_files_columns(tmp_path):
    path = data_exchange(tmp_path / "scan.h5")
    assert read_scan(path, columns=KEPT, center=33.25).geometry.center_column == 26.25
    with pytest.raises(InputError, match=r"column 33\.25, is outside --columns 40:60"):
        read_scan(path, columns=(40, 60), center=33.25)
    for wrong, status in (("0:65", 1), ("9:9", 1), ("::2", 2)):
        assert "columns" in call(f"info scan.h5 --columns {wrong}", tmp_path, status=status).stderr
    found = json.loads(call("info scan.h5 --columns 7:62 --center 37 --json", tmp_path).stdout)
    assert "put the centre at column 33." in found["warnings"][0]


def test_rays_keep_their_places_through_convert(tmp_path):
    whole = small_scan("cone-arc", views=24, rows=3, columns=24)
    write_scan(whole, tmp_path / "scan.h5")
    call("convert scan.h5 --columns 2:-4 -o cut.h5", tmp_path)
    for scan in (read_scan(tmp_path / "scan.h5", columns=(2, 20)), read_scan(tmp_path / "cut.h5")):
        assert np.array_equal(scan.counts, whole.counts[..., 2:20])
        assert scan.geometry.fan_angles() == pytest.approx(whole.geometry.fan_angles()[2:20])
