"""Folders, patterns and stacks of TIFF frames, sinograms, and Nikon's scans."""

import h5py
import numpy as np
import pytest
import tifffile

from mpgrecon import Grid, Volume, read_scan, read_volume, write_volume
from mpgrecon.errors import InputError
from mpgrecon.io.read_options import ReadOptions
from mpgrecon.io.scans import ScanFile
from tests import tables
from tests.files import GAIN, data_exchange, measurement
from tests.support import call, geometry_of

M = measurement()
AS_STORED = {"angles": (0, 177), "up": "last-row"}


def save(folder, name, frames, first=0, **keywords):
    """A file for each frame if the name has a place for its number, and else one stack."""
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    files = enumerate(frames, first) if "{" in name else [(0, frames)]
    for number, image in files:
        tifffile.imwrite(folder / name.format(number), image, photometric="minisblack", **keywords)


def usual(folder, data="proj_{:03}.tif", flats="flat_{}.tif", darks="dark_{}.tif", **keywords):
    for name, frames in ((data, M.data), (flats, M.flats), (darks, M.darks)):
        save(folder, name, frames, **keywords)
    return folder


def stored(path, **options):
    with ScanFile(path, ReadOptions(**AS_STORED | options)) as file:
        stacks = file.raw.readings, file.raw.flats, file.raw.darks
        return [frames and frames.read_stored(range(frames.shape[1])) for frames in stacks]


def assert_whole(path, **options):
    for found, expected in zip(stored(path, **options), (M.data, M.flats, M.darks), strict=True):
        assert np.array_equal(found, expected)


def test_frames_give_the_scan_that_the_same_hdf5_does(tmp_path):
    expected = read_scan(data_exchange(tmp_path / "scan.h5"))
    found = read_scan(usual(tmp_path / "frames"), **AS_STORED)
    assert np.array_equal(found.counts, expected.counts) and np.array_equal(found.I0, expected.I0)
    assert found.geometry.center_column == expected.geometry.center_column
    assert np.array_equal(stored(tmp_path / "frames", up=None)[0], M.data[:, ::-1])


@pytest.mark.parametrize(
    "names",
    [
        ("p{}.TIF", "Flat{}.TIFF", "DARK{}.tif"),
        ("scan_{:06}.tif", "io{:06}.tif", "di{:06}.tif"),
        ("run2_{}.tif", "run2_white_{}.tif", "run2_DarkField_{}.tif"),
        ("white_oak_{}.tif", "white_oak_flat_{}.tif", "white_oak_dark_{}.tif"),
        ("flatworm{}.tif", "open_beam_{}.tif", "darks.tif"),
        ("t_{0}_{0}deg.tif", "flats/a{}.tif", "Darks/a{}.tif"),
        ("projections/{}.tif", "flat/{}.tif", "dark_{}.tif"),
        ("tomo.tif", "flats.tif", "dark.tif"),
    ],
)
def test_usual_names_are_found_in_natural_order_among_strays(tmp_path, names):
    usual(tmp_path, *names, first=1)
    save(tmp_path, "preview.tif", np.zeros((9, 9), "u1"))
    for stray in ("notes.txt", "Thumbs.db", "._p1.TIF"):
        (tmp_path / stray).write_text("stray")
    assert_whole(tmp_path)


def test_each_stack_of_a_folder_gets_its_own_flats(tmp_path):
    usual(tmp_path, "scan1.tif", "scan1_flat_{}.tif", "dark.tif")
    save(tmp_path, "scan2_flat_{}.tif", M.flats // 2)
    write_volume(
        Volume(np.ones((40, 64, 64), "f4"), Grid((40, 64, 64), (1, 1, 1))), tmp_path / "v.tif"
    )
    assert_whole(tmp_path)
    with pytest.raises(InputError, match="is a reconstructed volume"):
        stored(tmp_path / "v.tif")


@pytest.mark.parametrize("seed", range(8))
def test_any_type_compression_and_part_reads_back(tmp_path, seed):
    random = np.random.default_rng(seed)
    kind = ["u1", ">u2", "i2", "u4", ">f4", "f8", "i4", "u2"][seed]
    packing = [None, "lzw", "zlib", "packbits", None, "zstd", "lzma", "lzw"][seed]
    frames = (
        random.random((11, 19, 37)) * (200 if kind == "u1" else 3e4 if "2" in kind else 2e9)
    ).astype(kind)
    layout = {"tile": (16, 16)} if seed % 3 == 2 else {"rowsperstrip": 4}
    name = "f{}.tif" if seed % 2 else "stack.tif"
    save(tmp_path, name, frames, compression=packing, bigtiff=seed == 4, **layout)
    with ScanFile(tmp_path, ReadOptions(angles=(0, 180))) as file:
        for _ in range(3):  # the later times come from the spool
            views, rows = (
                np.sort(random.choice(11, 5, False)),
                range(*random.integers((0, 9, 1), (9, 20, 4))),
            )
            found = file.raw.readings.select(views).read_stored(rows)
            assert np.array_equal(found, frames[views, ::-1][:, rows])


def test_patterns_stacks_and_named_flats(tmp_path):
    usual(tmp_path, flats="light/x{}.tif", darks="shut.tif")
    save(tmp_path, "other_{}.tif", M.data[:40])
    with pytest.raises(InputError, match=r"several series.*proj_\*\.tif \(60\), other_\*"):
        stored(tmp_path)
    assert_whole(tmp_path / "PROJ_*", flat_path=tmp_path / "light", dark_path="shut.tif")
    hdf5 = data_exchange(tmp_path / "scan.h5")
    save(tmp_path, "imagej/all.tif", M.data, imagej=True, truncate=True)
    assert_whole(
        tmp_path / "imagej/all.tif", flat_path=hdf5, dark_path=f"{hdf5}::/exchange/data_dark"
    )
    assert_whole(hdf5, flat_path=tmp_path / "light/x*.tif", dark_path=tmp_path / "shut.tif")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: (f / "proj_017.tif").unlink(), "proj_017.tif is missing between proj_016"),
        (lambda f: save(f, "proj_17.tif", M.data[0]), "have the same number"),
        (lambda f: save(f, "proj_000.tif", M.data[0, :5]), "proj_000.tif has 5 x 64 pixels"),
        (lambda f: save(f, "proj_009.tif", M.data[0].astype("u1")), "proj_009.tif .* of uint8"),
        (lambda f: save(f, "flat_{}.tif", M.flats[:, :5]), "flat_.* has frames of 5 x 64"),
        (lambda f: (f / "proj_030.tif").write_bytes(b""), "proj_030.tif is damaged"),
        (
            lambda f: (f / "proj_030.tif").write_bytes((f / "proj_031.tif").read_bytes()[:-99]),
            "proj_030.tif is damaged",
        ),
        (lambda f: tifffile.imwrite(f / "proj_002.tif", np.zeros((6, 64, 3), "u1")), "colours"),
    ],
)
def test_a_spoilt_frame_is_refused_by_name(tmp_path, spoil, message):
    spoil(usual(tmp_path))
    with pytest.raises(InputError, match=message):
        stored(tmp_path)


def test_a_stack_that_breaks_off_is_refused(tmp_path):
    save(tmp_path, "all.tif", M.data, compression="zlib", metadata=None)
    path = tmp_path / "all.tif"
    path.write_bytes(path.read_bytes()[:20000])
    with pytest.raises(InputError, match="damaged"):
        stored(path)


def test_a_sinogram_whose_flats_are_means_gets_the_noise_of_a_view(tmp_path):
    m = measurement(views=360, rows=1, columns=192, frames=200)
    save(tmp_path, "sinogram.tif", m.data[:, 0])
    save(tmp_path, "flat{}.tif", m.flats.reshape(2, 100, 1, -1).mean(1).round().astype("u2"), 1)
    save(tmp_path, "dark.tif", m.darks.mean(0).round().astype("u2"))
    save(tmp_path, "reconstruction.tif", np.zeros((300, 300), "f4"))
    (tmp_path / "angles.csv").write_text(
        "n;angle\n" + "".join(f"{n};{n / 2}\n" for n in range(360)).replace(".", ",")
    )
    for path in (tmp_path, tmp_path / "sinogram.tif"):
        scan = read_scan(path, theta_path=tmp_path / "angles.csv")
        assert scan.counts.shape == (360, 1, 192) and np.array_equal(scan.geometry.angles, m.theta)
        assert scan.provenance["found"]["values"]["gain"]["value"] == pytest.approx(GAIN, rel=0.15)
        assert scan.provenance["found"]["counts"]["frames_in_a_flat"] == pytest.approx(
            100, rel=0.35
        )


def test_on_the_command_line(tmp_path):
    usual(tmp_path / "my.scan")
    (tmp_path / "g.toml").write_text("arc = 180\ncolumn_pitch = 0.05\n")
    assert "--geometry" in call("recon my.scan", tmp_path, status=1).stderr
    one = call("recon my.scan/proj_001.tif --geometry g.toml", tmp_path, status=1)
    assert "'my.scan/proj_*.tif' in quotes" in one.stderr
    line = "recon 'my.scan/proj_*' --geometry g.toml --method fbp"
    assert call(line, tmp_path).stdout == "my.scan_fbp.h5\n"
    assert np.median(
        read_volume(tmp_path / "my.scan_fbp.h5").data[:, 28:36, 28:36]
    ) == pytest.approx(0.5, rel=0.05)
    assert "holds no truth" in call("evaluate my.scan_fbp.h5", tmp_path, status=1).stderr
    for frame in ("proj_003.tif", "flat_1.tif"):
        assert (
            "never replaced"
            in call(f"{line} -o my.scan/{frame} --force", tmp_path, status=1).stderr
        )
    for _ in range(2):  # a volume among the frames is a stray, and may be replaced
        call("recon my.scan --geometry g.toml --method fbp -o my.scan/out.tif --force", tmp_path)


BALLS = [(0.01, (0, 0, 0), (150, 120, 170)), (0.03, (80, 40, 50), (25, 25, 25))]
BALLS += [(0.02, (-70, 20, z), (30, 30, 14)) for z in (-90, -40, 10, 70)]


def nikon(folder, sense=1, rise=0.0, extra="", tilt=0.0):
    cone = {"source_to_axis": 600, "source_to_detector": 960, "center_row": 19.5 + rise}
    geometry = geometry_of("cone-flat", 90, 40, 64, width=420, center_column=33.9, **cone)
    real = geometry.replaced(angles=sense * geometry.angles, tilt=tilt)
    passed = np.exp(-tables.line_integrals(real.vectors, 40, 64, BALLS))
    frames = np.random.default_rng(0).poisson(3e4 * passed) * 2
    save(folder, "Part 7_{:04}.tif", frames[:, ::-1].astype("u2"), first=1)
    save(folder, "Part 7_shading{}.tif", frames[:2, 3:].astype("u2"))
    pitch = geometry.column_pitch
    text = f"""[XTekCT]
        Name=Part 7
        InputSeparator=_
        InputFolderName=
        SrcToObject=600
        SrcToDetector=960
        DetectorPixelsX=64
        DetectorPixelsY=40
        DetectorPixelSizeX={pitch}
        DetectorPixelSizeY={pitch}
        DetectorOffsetX={2.4 * pitch}
        DetectorOffsetY={abs(rise) * pitch}
        WhiteLevel=60000.0
        Projections=90
        InitialAngle=17
        AngularStep=4
        Units=mm
        {extra}
        [Xrays]
        Name=<a b="c">"""
    (folder / "Part 7.xtekct").write_text(text, newline="\r\n")
    return real


@pytest.mark.slow
@pytest.mark.parametrize(("tilt", "sense"), [(1.5, 1), (-1.5, -1), (-25, 1), (25, -1)])
def test_nikons_tilt_is_taken_with_the_sign_that_the_data_show(tmp_path, tilt, sense):
    true = nikon(tmp_path, sense, extra=f"ObjectTilt={abs(tilt)}", tilt=tilt)
    found = read_scan(tmp_path).geometry
    assert found.tilt == tilt and found.angles == pytest.approx(true.angles)
    assert found.center_column == pytest.approx(true.center_column, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("sense", "rise"), [(1, 0), (-1, 0), (1, 5), (-1, -5)])
def test_nikons_signs_come_from_the_data(tmp_path, sense, rise):
    true = nikon(tmp_path / "scan", sense, rise)
    call("convert scan", tmp_path)
    for path in ("scan", "scan.h5"):
        scan = read_scan(tmp_path / path)
        found = scan.geometry
        assert found.angles == pytest.approx(true.angles) and found.center_row == true.center_row
        assert found.center_column == pytest.approx(true.center_column, abs=0.2)
        assert found.column_pitch == true.column_pitch and found.source_to_axis == 600
        assert np.median(scan.I0) == pytest.approx(3e4, rel=0.2)
    with h5py.File(tmp_path / "scan.h5") as file:
        assert np.array_equal(
            file["exchange/data"][3][::-1], tifffile.imread(tmp_path / "scan/Part 7_0004.tif")
        )


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("Projections=92", "92 projections, and there are 90 frames"),
        ("DetectorPixelsX=128", "says 40 x 128"),
        ("SrcToObject=", "no SrcToObject"),
        ("AngularStep=four", "AngularStep=four"),
    ],
)
def test_a_nikon_header_that_does_not_fit_is_refused(tmp_path, extra, message):
    nikon(tmp_path, extra=extra)
    with pytest.raises(InputError, match=message):
        ScanFile(tmp_path / "Part 7.xtekct")


def test_a_real_nikon_header(real_data, tmp_path):
    text = (real_data / "headers/settings.xtekct").read_text()
    small = text.replace("PixelsX=2000", "PixelsX=8").replace("PixelsY=2000", "PixelsY=2")
    (tmp_path / "a.xtekct").write_text(small.replace("=3142", "=200"))
    save(tmp_path, "SNO20160707_R02_01_Cu025_{:04}.tif", np.ones((201, 2, 8), "u2"), first=1)
    with ScanFile(tmp_path) as file:
        found = file.nominal_geometry
    # The header's own VoxelSizeX.
    assert found.column_pitch / found.magnification == pytest.approx(0.0136091712918298, rel=1e-5)
    assert found.views == 200 and found.angles[1] == pytest.approx(5.9620765)
