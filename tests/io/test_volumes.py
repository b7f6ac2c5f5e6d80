"""Volumes are read back with SimpleITK, which shares no code with the libraries that write them."""

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
import tifffile

from mpgrecon import Grid, MpgreconError, Volume, read_volume, write_volume

GRID = Grid((5, 7, 9), (2.5, 0.8, 0.6), (-3.0, 10.0, -20.0))
# (x, y, z) in mm, and attenuation.
BEADS = {(-15.8, 10.8, 4.5): 0.04, (-19.4, 14.0, -3.0): 0.01}
FORMATS = {"hdf5": "v.h5", "tiff": "v.tif", "nifti": "v.nii.gz", "dicom": "v"}


@pytest.fixture
def volume():
    data = np.zeros(GRID.shape, np.float32)
    for place, value in BEADS.items():
        data[
            tuple(np.rint((np.array(place[::-1]) - GRID.origin) / GRID.voxel_size).astype(int))
        ] = value
    return Volume(
        data,
        GRID,
        provenance={
            "method": "mpg",
            "settings": {"lambda": 2.5, "delta": None},
            "history": [{"iteration": 1, "passes": 2.5}],
        },
    )


@pytest.mark.parametrize(
    ("format", "name"), [("nifti", "v.nii"), ("nifti", "v.nii.gz"), ("dicom", "v")]
)
def test_beads_lie_at_their_patient_coordinates_in_hu(tmp_path, volume, format, name):
    write_volume(volume, tmp_path / name, format)
    image = sitk.ReadImage(
        sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(tmp_path / name))
        if format == "dicom"
        else tmp_path / name
    )
    for place, value in BEADS.items():
        index = image.TransformPhysicalPointToIndex(place)
        assert image.TransformIndexToPhysicalPoint(index) == pytest.approx(place, abs=1e-4)
        assert image[index] == pytest.approx(1000 * (value / 0.02 - 1), abs=1e-3)
    assert image[0, 0, 2] == -1000


def test_tiff_has_imagej_voxel_sizes(tmp_path, volume):
    from PIL import Image

    write_volume(volume, tmp_path / "v.tif")
    assert np.array_equal(sitk.GetArrayFromImage(sitk.ReadImage(tmp_path / "v.tif")), volume.data)
    with Image.open(tmp_path / "v.tif") as image:
        fields = dict(line.split("=") for line in image.tag_v2[270].splitlines())
        sizes = [
            1 / float(image.tag_v2[282]),
            1 / float(image.tag_v2[283]),
            float(fields["spacing"]),
        ]
    assert fields["unit"] == "mm"
    for place, value in BEADS.items():
        index = [
            round(p / size + float(fields[f"{axis}origin"]))
            for p, size, axis in zip(place, sizes, "xyz", strict=True)
        ]
        assert volume.data[tuple(index[::-1])] == np.float32(value)


def test_hdf5_follows_the_manual(tmp_path, volume):
    write_volume(volume, tmp_path / "v.h5")
    with h5py.File(tmp_path / "v.h5") as file:
        attributes = file["volume"].attrs
        assert (
            file.attrs["format_version"],
            file["volume"].dtype,
            attributes["units"],
            attributes["mu_water"],
        ) == (1, np.float32, "1/mm", 0.02)
        assert (tuple(attributes["voxel_size"]), tuple(attributes["origin"])) == (
            GRID.voxel_size,
            GRID.origin,
        )
        assert file["provenance/history"]["passes"] == [2.5]


@pytest.mark.parametrize("slices", [1, 3, 5])
@pytest.mark.parametrize("format", FORMATS)
def test_round_trip(tmp_path, volume, format, slices):
    original = Volume(
        volume.data[:slices], GRID.slab(0, slices), "1/pixel", 0.01, volume.provenance
    )
    for _ in range(2):
        write_volume(original, tmp_path / FORMATS[format], format)
    again = read_volume(tmp_path / FORMATS[format])
    assert again.data == pytest.approx(original.data, abs=1e-7)
    assert again.grid.matches(original.grid)
    assert (again.units, again.mu_water, again.provenance) == ("1/pixel", 0.01, original.provenance)
    assert [path.name for path in tmp_path.iterdir()] == [FORMATS[format]]


@pytest.mark.parametrize("orientation", ["LAS", "RAI", "PIL", "SRA"])
def test_foreign_nifti_in_any_orientation(tmp_path, volume, orientation):
    image = sitk.GetImageFromArray(np.rint(volume.data * 5e4 - 1000).astype(np.int16))
    image.SetSpacing(GRID.voxel_size[::-1])
    image.SetOrigin(GRID.origin[::-1])
    image[0, 0, 2] = -2048
    sitk.WriteImage(sitk.DICOMOrient(image, orientation), tmp_path / "ct.nii")
    found = read_volume(tmp_path / "ct.nii")
    assert found.grid.matches(GRID)
    assert found.data == pytest.approx(volume.data, abs=1e-7)


def test_dense_objects_fit_dicom_and_a_missing_slice_is_noticed(tmp_path, volume):
    write_volume(Volume(volume.data * 100, GRID), tmp_path / "v", "dicom")
    assert read_volume(tmp_path / "v" / "slice_00002.dcm").data == pytest.approx(
        volume.data * 100, abs=1e-4
    )
    assert pydicom.dcmread(tmp_path / "v" / "slice_00000.dcm").Modality == "CT"
    (tmp_path / "v" / "slice_00002.dcm").unlink()
    with pytest.raises(MpgreconError, match="not evenly spaced"):
        read_volume(tmp_path / "v")


def test_foreign_tiff_in_hu_and_unreadable_files(tmp_path, volume):
    metadata = {"axes": "ZYX", "spacing": 2500, "unit": "micron"}
    tifffile.imwrite(
        tmp_path / "hu.tif",
        volume.data * 5e4 - 1000,
        imagej=True,
        resolution=(1 / 600, 1 / 800),
        metadata=metadata,
    )
    found = read_volume(tmp_path / "hu.tif")
    assert found.grid.voxel_size == pytest.approx(GRID.voxel_size)
    assert found.data == pytest.approx(volume.data, abs=1e-7)

    tifffile.imwrite(tmp_path / "grey.tif", np.full((5, 6), 200, np.uint8))
    tilted = np.eye(4)
    tilted[0, 1] = 0.3
    nibabel.Nifti1Image(volume.data, tilted).to_filename(tmp_path / "tilted.nii")
    (tmp_path / "cut.nii.gz").write_bytes(b"\x1f\x8b")
    for name, message in (
        ("grey.tif", "neither HU"),
        ("tilted.nii", "oblique"),
        ("cut.nii.gz", "cannot be read"),
        ("none.h5", "does not exist"),
    ):
        with pytest.raises(MpgreconError, match=message):
            read_volume(tmp_path / name)


def test_a_slice_that_cannot_be_opened_is_not_left_out(tmp_path, volume, monkeypatch):
    write_volume(volume, tmp_path / "v", "dicom")
    last, real_open = max((tmp_path / "v").iterdir()), open

    def guarded(path, *arguments, **keywords):  # since permissions do not stop root
        if str(path) == str(last):
            raise PermissionError(13, "Permission denied", str(path))
        return real_open(path, *arguments, **keywords)

    monkeypatch.setattr("builtins.open", guarded)
    with pytest.raises(MpgreconError, match="Permission denied"):
        read_volume(tmp_path / "v")
