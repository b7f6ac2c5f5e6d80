"""OME-Zarr, MetaImage, a TIFF for each slice, and 16 bits, each read back by another library."""

import json
import shutil

import h5py
import nibabel
import numpy as np
import pytest
import SimpleITK
import tifffile
import zarr
from ome_zarr_models.v04.image import Image
from skimage.transform import downscale_local_mean

from mpgrecon import Grid, Volume, read_volume, write_volume
from mpgrecon.errors import InputError, MpgreconError
from tests.files import garbled
from tests.support import ROOT, call

NAMES = {"zarr": "v.zarr", "mha": "v.mha", "tiff-slices": "v"}
ALL = NAMES | {"tiff": "v.tif", "hdf5": "v.h5", "nifti": "v.nii.gz"}


def volume_of(shape=(5, 6, 7)):
    data = np.random.default_rng(0).uniform(-0.01, 0.05, shape).astype(np.float32)
    grid = Grid(shape, (2.5, 0.5, 0.25), (-7.0, 3.0, 11.0))
    return Volume(data, grid, mu_water=0.019, provenance={"method": "a = b \n" * 60})


@pytest.fixture
def folder(tmp_path):
    shutil.copy(ROOT / "sample_data/v1/scan.h5", tmp_path)
    return tmp_path


@pytest.mark.parametrize("shape", [(5, 6, 7), (1, 9, 4)])
@pytest.mark.parametrize("format", NAMES)
def test_a_volume_comes_back_as_it_was(tmp_path, format, shape):
    volume = volume_of(shape)
    write_volume(volume, tmp_path / NAMES[format], format)
    found = read_volume(tmp_path / NAMES[format])
    assert np.array_equal(found.data, volume.data) and found.grid.matches(volume.grid)
    assert (found.mu_water, found.provenance) == (0.019, volume.provenance)


def test_the_pyramid_is_valid_and_holds_block_means_in_their_places(tmp_path):
    volume = volume_of((36, 40, 301))
    write_volume(volume, tmp_path / "v.zarr")
    group = zarr.open_group(tmp_path / "v.zarr", mode="r")
    datasets = Image.from_zarr(group).attributes.multiscales[0].datasets
    assert [group[each.path].shape for each in datasets] == [
        (36, 40, 301),
        (18, 20, 151),
        (9, 10, 76),
    ]
    for level, dataset in enumerate(datasets):
        side, (scale, shift) = 2**level, dataset.coordinateTransformations
        means = downscale_local_mean(volume.data[..., :300], side)
        assert group[dataset.path][..., : 300 // side] == pytest.approx(means, abs=1e-7)
        centres = [axis[:side].mean() for axis in volume.grid.coordinates()]
        assert shift.translation == pytest.approx(centres)
        assert scale.scale == pytest.approx(np.multiply(volume.grid.voxel_size, side))
    assert group["1"][0, 0, -1] == pytest.approx(volume.data[:2, :2, -1].mean())
    (tmp_path / "v.zarr/0/1/0/1").unlink()
    with pytest.raises(InputError, match="lost some of its chunks"):
        read_volume(tmp_path / "v.zarr")


def test_another_programs_ome_zarr_in_micrometres(tmp_path):
    axes = [{"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    steps = [{"type": "scale", "scale": [1, 30, 20, 10]}]
    pyramid = {"axes": axes, "datasets": [{"path": "s0", "coordinateTransformations": steps}]}
    group = zarr.create_group(tmp_path / "a.zarr", attributes={"ome": {"multiscales": [pyramid]}})
    group["s0"] = np.array([-1000, 0, 1000], "i2").repeat(4).reshape(1, 3, 2, 2)
    found = read_volume(tmp_path / "a.zarr")
    assert found.data[:, 0, 0] == pytest.approx([0, 0.02, 0.04])
    assert found.grid.voxel_size == pytest.approx((0.03, 0.02, 0.01))


def test_itk_reads_our_metaimage_and_we_read_its_mirrored_one(tmp_path):
    volume = volume_of()
    write_volume(volume, tmp_path / "v.mha")
    image = SimpleITK.ReadImage(tmp_path / "v.mha")
    assert np.array_equal(SimpleITK.GetArrayFromImage(image), volume.data)
    assert (image.GetSpacing(), image.GetOrigin()) == ((0.25, 0.5, 2.5), (11, 3, -7))
    turned = SimpleITK.PermuteAxes(SimpleITK.Flip(image, (True, False, False)), (1, 2, 0))
    SimpleITK.WriteImage(turned, tmp_path / "turned.mhd", useCompression=True)
    found = read_volume(tmp_path / "turned.mhd")
    assert np.array_equal(found.data, volume.data) and found.grid.matches(volume.grid)


def test_a_garbled_metaimage_is_read_or_refused_in_one_line(tmp_path):
    write_volume(volume_of(), path := tmp_path / "v.mha")
    header, mark, voxels = path.read_bytes().partition(b"LOCAL\n")
    for data in garbled(header + mark, 300):
        path.write_bytes(data + voxels)
        try:
            assert read_volume(path).data.size <= 5 * 6 * 7
        except MpgreconError as error:
            assert error.remedy and "\n" not in str(error)


def test_each_slice_is_a_tiff_in_its_own_place_and_a_lost_one_is_noticed(tmp_path):
    volume = volume_of()
    write_volume(volume, tmp_path / "v", "tiff-slices")
    assert np.array_equal(tifffile.imread(sorted((tmp_path / "v").iterdir())), volume.data)
    assert read_volume(tmp_path / "v/slice_00003.tif").grid.start == (0.5, 3, 11)
    (tmp_path / "v/slice_00003.tif").unlink()
    with pytest.raises(InputError, match="not numbered one by one"):
        read_volume(tmp_path / "v")


def stored_levels(path, format):
    if format == "hdf5":
        with h5py.File(path) as file:
            return file["volume"][()]
    return {
        "zarr": lambda: zarr.open_group(path, mode="r")["0"][...],
        "mha": lambda: SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(path)),
        "tiff": lambda: tifffile.imread(path),
        "tiff-slices": lambda: tifffile.imread(sorted(path.iterdir())),
        "nifti": lambda: nibabel.load(path).dataobj.get_unscaled().T,
    }[format]()


@pytest.mark.parametrize("format", ALL)
def test_whole_numbers_span_the_stated_range_and_the_clipped_share_is_told(tmp_path, format):
    volume, path = volume_of(), tmp_path / ALL[format]
    ends = (-1000, 1000) if format == "nifti" else (0, 0.038)
    write_volume(volume, path, format, dtype="uint16", range=ends)
    levels, clipped = stored_levels(path, format), volume.data.clip(0, 0.038)
    assert levels.dtype == np.uint16
    assert levels == pytest.approx(clipped / 0.038 * 65535, abs=0.51)
    found = read_volume(path)
    assert found.data == pytest.approx(clipped, abs=0.038 / 65535)
    told = found.provenance["encoding"]
    assert told["clipped_below"] == np.mean(volume.data < 0) > 0
    assert told["clipped_above"] == np.mean(volume.data > 0.038) > 0


def test_with_no_range_nothing_is_clipped(tmp_path):
    write_volume(volume := volume_of(), tmp_path / "v.tif", dtype="uint16")
    levels = tifffile.imread(tmp_path / "v.tif")
    assert (levels.min(), levels.max()) == (0, 65535)
    assert read_volume(tmp_path / "v.tif").data == pytest.approx(volume.data, abs=1e-6)


def test_a_volume_of_format_version_5_opens():
    found = read_volume(ROOT / "sample_data/v5/volume.h5")
    assert found.data == pytest.approx(
        read_volume(ROOT / "sample_data/v1/volume.h5").data, abs=1e-6
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--dtype uint16 --format dicom", "cannot be written as uint16"),
        ("--range 0,1", "with dtype uint16"),
        ("--dtype uint16 --range 1,1", "LOW below HIGH"),
        ("--dtype uint16 --range 0,nan", "is nan"),
    ],
)
def test_an_encoding_that_cannot_be_is_refused_before_any_work(folder, options, message):
    assert message in call(f"recon scan.h5 {options}", folder, status=2).stderr


@pytest.mark.parametrize("format", NAMES)
def test_an_output_is_scored_protected_and_replaced_like_any_other(folder, format):
    name = NAMES[format]
    line = f"recon scan.h5 --method fbp --format {format} -o {name} --dtype uint16 --range 0,0.2"
    assert "were clipped below" in call(line, folder).stderr
    report = json.loads((folder / "v.json").read_text())
    assert 0 < report["encoding"]["clipped_below"] < 1
    scored = json.loads(call(f"evaluate {name} --format json", folder).stdout)
    assert scored["method"] == "fbp" and scored["rmse_hu"] < report["rmse_hu"]  # nothing is below 0
    assert "exists" in call(line, folder, status=1).stderr
    call(f"{line} --force", folder)
    refused = call(f"recon scan.h5 --init {name} -o {name} --force", folder, status=1)
    assert "is an input" in refused.stderr
    assert not [path for path in folder.iterdir() if path.name.startswith(".")]


def test_a_zarr_or_a_metaimage_of_another_program_is_never_replaced(folder):
    zarr.create_group(folder / "raw.zarr", zarr_format=2)["0"] = np.ones((2, 2, 2))
    SimpleITK.WriteImage(SimpleITK.Image(4, 4, 4, SimpleITK.sitkFloat32), folder / "raw.mha")
    write_volume(volume_of(), folder / "kept.zarr")
    (folder / "kept.zarr/labels").mkdir()
    for name in ("raw.zarr", "raw.zarr/", "raw.mha", "kept.zarr"):
        assert "never replaced" in call(f"recon scan.h5 -o {name} --force", folder, status=1).stderr
