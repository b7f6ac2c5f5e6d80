"""Frames as PNG, EDF, FITS, MRC, NumPy and MetaImage, each written by its own library."""

import sys

import fabio
import imagecodecs
import mrcfile
import numpy as np
import pytest
import SimpleITK
import tifffile
from astropy.io import fits

from mpgrecon import evaluate, read_volume
from mpgrecon.errors import InputError, MpgreconError, ResourceError
from mpgrecon.io.read_options import ReadOptions
from mpgrecon.io.scans import ScanFile
from tests.files import garbled
from tests.support import ROOT, call, small_scan

FRAMES = np.random.default_rng(0).integers(100, 60000, (12, 5, 9)).astype("u2")
ANGLES = ReadOptions(angles=(0, 165))


def edf(path, frames):
    first, *others = np.reshape(frames, (-1, *frames.shape[-2:]))
    image = fabio.edfimage.EdfImage(first)
    for frame in others:
        image.append_frame(data=frame)
    image.write(str(path))


def itk(path, frames, compress=False):
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(frames), str(path), compress)


# The ending, the writer, and whether the format has the top row first.
WRITERS = {
    "png": (".png", lambda path, frame: path.write_bytes(imagecodecs.png_encode(frame)), True),
    "edf": (".edf", edf, True),
    "fits": (".fits", fits.writeto, False),
    "packed fits": (".fit", lambda path, frames: fits.CompImageHDU(frames).writeto(path), False),
    "mrc": (".mrc", mrcfile.write, False),
    "npy": (".npy", np.save, False),
    "fortran": (
        ".npy",
        lambda path, frames: np.save(path, np.asfortranarray(frames, ">f4")),
        False,
    ),
    "mha": (".mha", itk, False),
    "mhd": (".mhd", itk, False),
    "packed mha": (".mha", lambda path, frames: itk(path, frames, True), False),
}
STACKS = [kind for kind in WRITERS if kind != "png"]


def stored(path, options=ANGLES, part="readings"):
    with ScanFile(path, options) as file:
        frames = getattr(file.raw, part)
        whole = frames.read(range(frames.shape[1]))
        assert np.array_equal(frames.select([0, 1]).read(range(1, 4, 2)), whole[:2, 1:4:2])
        return whole


@pytest.mark.parametrize("kind", WRITERS)
def test_a_folder_of_frames_with_its_flats_and_angles_needs_no_option(tmp_path, kind):
    ending, write, is_top_first = WRITERS[kind]
    for name, frames in (("view", FRAMES), ("flat", FRAMES[:2] + 1)):
        for number, frame in enumerate(frames):
            write(tmp_path / f"{name}_{number}{ending}", frame)
    tifffile.imwrite(tmp_path / "preview.tif", FRAMES[0, :2, :2])
    np.savetxt(tmp_path / "angles.txt", 15 * np.arange(12))
    expected = FRAMES[:, :: -1 if is_top_first else 1]
    assert np.array_equal(stored(tmp_path, None), expected)
    assert np.array_equal(stored(tmp_path, None, "flats"), expected[:2] + 1)


@pytest.mark.parametrize("kind", STACKS)
def test_a_stack_is_read_by_views_or_by_sinograms(tmp_path, kind):
    ending, write, _ = WRITERS[kind]
    for name, axes, order in (("a", None, (0, 1, 2)), ("b", "y:theta:x", (1, 0, 2))):
        write(path := tmp_path / f"{name}{ending}", np.ascontiguousarray(FRAMES.transpose(order)))
        options = ReadOptions(angles=(0, 165), axes=axes, up="last-row")
        assert np.array_equal(stored(path, options), FRAMES)


def test_pictures_beside_a_tiff_scan_are_not_taken_for_it(tmp_path):
    tifffile.imwrite(tmp_path / "scan.tif", FRAMES)
    np.save(tmp_path / "result.npy", np.zeros((40, 40, 40)))
    assert np.array_equal(stored(tmp_path), FRAMES[:, ::-1])


@pytest.mark.parametrize("array", [np.zeros((2, 3, 4, 5)), np.zeros((4, 4), complex), np.zeros(9)])
def test_an_array_that_is_no_scan_is_refused(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match="give frames of grey values"):
        ScanFile(tmp_path / "a.npy", ANGLES)


def test_a_missing_library_names_its_extra(tmp_path, monkeypatch):
    fits.writeto(tmp_path / "a.fits", FRAMES)
    monkeypatch.setitem(sys.modules, "astropy.io.fits", None)
    with pytest.raises(ResourceError, match=r"mpgrecon\[fits\]"):
        ScanFile(tmp_path / "a.fits", ANGLES)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_cut_file_is_refused_and_a_garbled_one_is_read_or_refused(tmp_path, kind):
    ending, write, _ = WRITERS[kind]
    write(path := tmp_path / f"a{ending}", FRAMES[:, 0] if kind == "png" else FRAMES)
    whole = path.read_bytes()

    def read():
        with ScanFile(path, ANGLES) as file:
            file.raw.readings.read(range(file.raw.readings.shape[1]))

    # FITS pads its end, and an EDF's frames each have a header, between which no cut would show.
    path.write_bytes(whole[: len(whole) - (2400 if "fits" in kind else 40)])
    with pytest.raises(InputError):
        read()
    for data in garbled(whole[:400], 60 if "mh" in kind else 12):
        path.write_bytes(data + whole[400:])
        try:
            read()
        except MpgreconError as error:
            assert error.remedy and "\n" not in str(error)


@pytest.mark.parametrize("signs", [(1, 1), (-1, 1), (1, -1)])
def test_rtks_projections_lie_where_its_matrices_and_itk_put_them(tmp_path, signs):
    text = (ROOT / "sample_data/rtk/cone.xml").read_text()
    (tmp_path / "geometry.xml").write_text(text)
    blocks = [block.partition("</Matrix>")[0] for block in text.split("<Matrix>")[1:]]
    matrices = [np.array(block.split(), float).reshape(3, 4) for block in blocks]
    image = SimpleITK.GetImageFromArray(np.zeros((len(matrices), 60, 80), "f4"))
    image.SetSpacing((2, 3, 1))
    image.SetOrigin((-70 * signs[0], -95 * signs[1], 0))
    image.SetDirection(np.diag([*signs, 1.0]).ravel().tolist())
    point = np.array([9.0, -12.0, 15.0])
    for view, matrix in enumerate(matrices):
        u, v, w = matrix @ [*point, 1]
        image[image.TransformPhysicalPointToIndex((u / w, v / w, view))] = 1
    SimpleITK.WriteImage(image, str(tmp_path / "projections.mha"))
    with ScanFile(tmp_path / "projections.mha") as file:
        assert file.raw.header.data_kind == "line-integrals"
        frames, vectors = file.stored.readings.read(range(60)), file.nominal_geometry.vectors
    for frame, (source, middle, across, up) in zip(frames, vectors.reshape(-1, 4, 3), strict=True):
        ray = point[[0, 2, 1]] * (1, -1, 1) - source
        column, row, _ = np.linalg.solve(np.transpose([across, up, -ray]), source - middle)
        assert np.argwhere(frame)[0] == pytest.approx([row + 29.5, column + 39.5], abs=0.51)


def test_a_stack_and_its_sidecars_are_reconstructed_and_protected(tmp_path):
    scan = small_scan("fan-flat", I0=1e6)
    keys = "beam", "column_pitch", "source_to_axis", "source_to_detector", "center_column"
    lines = [f"{key} = {getattr(scan.geometry, key)!r}" for key in keys]
    (tmp_path / "lab.toml").write_text("\n".join([*lines, "first_angle = 17", "arc = 360"]))
    itk(tmp_path / "lab.mhd", scan.counts)
    call("recon lab.mhd --method fbp --I0 1e6 --sigma 20", tmp_path)
    assert evaluate(read_volume(tmp_path / "lab_fbp.h5"), scan.truth)["snr_db"] > 12
    for name in ("lab.mhd", "lab.raw", "lab.toml"):
        refused = call(f"recon lab.mhd --format hdf5 --force -o {name}", tmp_path, status=None)
        assert refused.returncode and (tmp_path / name).read_bytes()[:4] != b"\x89HDF"
