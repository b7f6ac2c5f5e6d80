import numpy as np
import pytest

from mpgrecon import MpgreconError, read_scan
from mpgrecon.io.geometry_file import read_geometry
from tests.files import data_exchange
from tests.support import ROOT

SAMPLE = (ROOT / "sample_data" / "geometry.toml").read_text()


def geometry_from(folder, text):
    (folder / "g.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_geometry(folder / "g.toml")


@pytest.mark.parametrize(
    "text",
    [
        SAMPLE,
        SAMPLE.encode("utf-8-sig"),
        SAMPLE.replace("\n", "\r\n").encode("utf-16"),
        ("# 50 µm\n" + SAMPLE).encode("cp1252"),
        "[geometry]\n" + SAMPLE.replace('"cone"', '" Cone "'),
    ],
)
def test_sample_as_editors_save_it(tmp_path, text):
    geometry, grid = geometry_from(tmp_path, text)
    assert (geometry.shape, geometry.magnification, geometry.center_column, grid.shape) == (
        (120, 12, 96),
        1.5,
        48.25,
        (10, 96, 96),
    )
    assert geometry.angles == pytest.approx(3 * np.arange(120))


@pytest.mark.parametrize("arc", [720, -720])
def test_units_and_feed(tmp_path, arc):
    geometry, grid = geometry_from(
        tmp_path,
        SAMPLE.replace('"mm"', '"µm"').replace("arc = 360.0", f"arc = {arc}\nfeed_per_turn = 6"),
    )
    assert (geometry.source_to_axis, grid.voxel_size[0]) == pytest.approx((0.3, 0.0008))
    assert geometry.source_z == pytest.approx(0.006 * (np.arange(120) - 59.5) / 60)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "source_to_axis",
            "source_to_axes",
            "unknown key 'source_to_axes'; did you mean 'source_to_axis'",
        ),
        ("voxel_size", "voxels", "unknown key 'voxels'"),
        ("1.2", "1,2", "line 12"),
        ("300.0", '"300"', "without quotes"),
        ("views = 120", "views = 1e9", "select a part"),
        ("columns = 96", "", "lacks columns"),
        ("450.0", "200.0", "less than source_to_axis"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    with pytest.raises(MpgreconError, match=message):
        geometry_from(tmp_path, SAMPLE.replace(old, new))


def test_it_overrides_a_scan_of_the_same_size_only(tmp_path):
    (tmp_path / "g.toml").write_text(
        "source_to_axis = 100\nsource_to_detector = 250\ncolumn_pitch = 0.1\ncenter_column = 30"
    )
    geometry = read_scan(data_exchange(tmp_path / "scan.h5"), geometry=tmp_path / "g.toml").geometry
    assert (geometry.kind, geometry.row_pitch, geometry.center_column, geometry.unit) == (
        "axial cone",
        0.1,
        30,
        "mm",
    )
    with pytest.raises(MpgreconError, match="views = 120 and the scan has 60"):
        read_scan(tmp_path / "scan.h5", geometry=ROOT / "sample_data" / "geometry.toml")
