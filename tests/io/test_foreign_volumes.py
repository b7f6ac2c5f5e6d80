"""Volumes as ImageJ and scanners leave them."""

import numpy as np
import pydicom
import pytest
import tifffile

from mpgrecon import Grid, Volume, read_volume, write_volume
from mpgrecon.errors import InputError

DATA = np.random.default_rng(0).uniform(0, 0.04, (5, 8, 10)).astype("f4")
OURS = Volume(DATA, Grid(DATA.shape, (2.0, 0.3, 0.3), (4.0, -1.2, 0.9)), mu_water=0.019)


def imagej(path, data, per_mm=2, **metadata):
    metadata = {"axes": "ZYX", "unit": "mm"} | metadata
    tifffile.imwrite(path, data, imagej=True, resolution=(per_mm, per_mm), metadata=metadata)
    return read_volume(path)


def test_imagej_leaves_out_a_spacing_of_one_and_an_origin_of_zero(tmp_path):
    grid = imagej(tmp_path / "a.tif", DATA, xorigin=4).grid
    assert (grid.voxel_size, grid.origin) == ((1, 0.5, 0.5), (0, 0, -2))


def test_a_calibrated_stack_is_in_hu(tmp_path):
    stored = np.resize([31768, 32768, 33268], DATA.shape).astype("u2")
    found = imagej(tmp_path / "a.tif", stored, cf=0, c0=-32768.0, c1=1.0)
    assert found.data.ravel()[:3] == pytest.approx([0, 0.02, 0.03])
    with pytest.raises(InputError, match="no straight line"):
        imagej(tmp_path / "a.tif", stored, cf=1, c0=0, c1=1, c2=1)


def test_a_file_of_ours_that_imagej_has_edited(tmp_path):
    path = tmp_path / "a.tif"
    write_volume(OURS, path)
    assert read_volume(path).grid == OURS.grid
    with tifffile.TiffFile(path) as file:
        kept = {
            key: file.imagej_metadata[key]
            for key in ("Info", "spacing", "xorigin", "yorigin", "zorigin")
        }
    cropped = imagej(path, DATA[:, 2:, 3:], 1 / 0.3, **kept | {"xorigin": -6, "yorigin": 2})
    assert cropped.grid.origin == pytest.approx((4, -0.6, 1.8)) and cropped.mu_water == 0.019
    halved = imagej(path, DATA[:, ::2, ::2], 1 / 0.6, **kept | {"xorigin": -1.5, "yorigin": 2})
    assert halved.grid.voxel_size == pytest.approx((2, 0.6, 0.6))
    assert imagej(path, DATA / 0.019 * 1000 - 1000, 1 / 0.3, **kept).data == pytest.approx(
        DATA, abs=1e-7
    )
    whole = np.round(DATA * 1e6).astype("u2")
    assert imagej(path, whole, 1 / 0.3, cf=0, c0=0, c1=1e-6, **kept).data == pytest.approx(
        DATA, abs=1e-6
    )
    with pytest.raises(InputError, match="neither HU"):
        imagej(path, whole, 1 / 0.3, **kept)


def test_an_mr_series_is_not_hu(tmp_path):
    write_volume(OURS, tmp_path / "series", "dicom")
    for path in (tmp_path / "series").iterdir():
        image = pydicom.dcmread(path)
        image.Modality = "MR"
        del image.RescaleType
        image.save_as(path)
    with pytest.raises(InputError, match="MR images, not in HU"):
        read_volume(tmp_path / "series")
