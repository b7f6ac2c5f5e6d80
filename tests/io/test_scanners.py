"""Zeiss, SkyScan, Phoenix, FleX-ray and the ESRF's EDF scans, each read with no option."""

from functools import cache

import fabio
import numpy as np
import olefile
import pytest
import tifffile

from mpgrecon import read_scan
from mpgrecon.errors import InputError, MpgreconError
from mpgrecon.io.read_options import ReadOptions
from mpgrecon.io.scans import ScanFile
from tests import tables
from tests.files import garbled
from tests.ole import write_ole
from tests.support import call, geometry_of

BALLS = [(0.01, (0, 0, 0), (150, 120, 170)), (0.03, (80, 40, 50), (25, 25, 25))]
BALLS += [(0.02, (-70, 20, z), (30, 30, 14)) for z in (-90, -40, 10, 70)]
VIEWS, ROWS, COLUMNS, AIR = 90, 40, 64, 40000
NEAR, FAR, PITCH = 600, 960, 10.5  # mm
VOXEL = PITCH * NEAR / FAR


def cone(sense=1, rise=0.0, views=VIEWS + 1, **changes):
    whole = geometry_of("cone-flat", VIEWS, ROWS, COLUMNS, width=420, center_column=33.9)
    angles, row = sense * 360 / VIEWS * np.arange(views), (ROWS - 1) / 2 + rise
    distances = {"source_to_axis": NEAR, "source_to_detector": FAR, "source_z": np.zeros(views)}
    return whole.replaced(angles=angles, center_row=row, **distances, **changes)


def frames_of(geometry):
    """With z rising along the rows."""
    integrals = tables.line_integrals(geometry.vectors, ROWS, COLUMNS, BALLS)
    return (np.random.default_rng(0).poisson(AIR / 2 * np.exp(-integrals)) * 2).astype("<u2")


@cache
def upright(sense, rise):
    return frames_of(cone(sense, rise))[:, ::-1]


def save(folder, pattern, frames, first=0):
    for number, frame in enumerate(frames, first):
        tifffile.imwrite(folder / pattern.format(number), frame)


def skyscan(folder, sense=1, rise=0.0):
    save(folder, "bone 2_{:08}.tif", upright(sense, rise))
    save(folder, "bone 2_arc.tif", upright(sense, rise)[:1])
    text = f"""[System]
        Camera Pixel Size (um)={500 * PITCH}
        [Acquisition]
        Filename Prefix=bone 2_
        Number Of Files=  {VIEWS + 1}
        Number of Rows= {ROWS}
        Number of Columns= {COLUMNS}
        Camera binning=2x2
        Optical Axis (line)= {ROWS // 2 + abs(rise)}
        Object to Source (mm)={NEAR}
        Camera to Source (mm)={FAR}
        Image Pixel Size (um)=  {1000 * VOXEL}
        Reference Intensity={AIR}
        Rotation Step (deg)=4.000
        Rotation Direction=CC
        Flat Field Correction=ON
        """
    (folder / "bone 2_rec.log").write_text(text + "[File name convention]\nFilename Prefix=rec")
    (folder / "slurm-7.log").write_text("started")
    (folder / "bone 2_.log").write_text(text, newline="\r\n")
    return folder / "bone 2_.log"


def phoenix(folder, sense=1, rise=0.0):
    save(folder, "plug 3{:05}.tif", upright(sense, rise), first=1)
    text = f"""[Geometry]
        FDD={FAR}.0
        FOD={NEAR}.0
        VoxelSizeX={VOXEL}
        VoxelSizeY={VOXEL}
        cx={(COLUMNS - 1) / 2}
        cy={(ROWS - 1) / 2 + abs(rise)}
        [CT]
        NumberImages={VIEWS}
        RotationSector=360.00000000
        [CalibValue]
        NumberImages=18
        [Image]
        DimX={COLUMNS}
        DimY={ROWS}
        FreeRay={AIR}
        [Helixscan]
        Active=0"""
    (folder / "plug 3.pca").write_text(text, newline="\r\n")
    return folder / "plug 3.pca"


def flexray(folder, sense=1, rise=0.0):
    save(folder, "scan_{:06}.tif", upright(sense, rise) + 300)
    flats = np.random.default_rng(1).poisson(AIR / 2, (2, ROWS, COLUMNS)) * 2 + 300
    save(folder, "io{:06}.tif", flats.astype("u2"))
    save(folder, "di{:06}.tif", np.full((1, ROWS, COLUMNS), 300, "u2"))
    text = f"""START
        date: 2/3/2019; time: 10:11:12
        SDD : {FAR}.000000
        SOD : {NEAR}.000000
        Voxel size : {1000 * VOXEL}
        ROI (LTRB) : 0,0,1943,1535
        ver_tube : 250.0
        ver_det : {244 + abs(rise) * PITCH}
        # projections: {VIEWS}
        Start angle : 0.000000
        Last angle : 360.000000"""
    (folder / "data settings XRE.txt").write_text(
        f'[CT]\nSOD = "{NEAR}"\nSDD = "{FAR}"\nVoxel size = "{VOXEL}"\nLast angle = "360"'
    )
    (folder / "scan settings.txt").write_text(text)
    return folder / "scan settings.txt"


def txrm_streams(frames, angles):
    count, each = len(frames), np.ones(len(frames), "<f4")
    wholes = {"ImageWidth": frames.shape[2], "ImageHeight": frames.shape[1], "DataType": 5}
    wholes |= {"NoOfImages": count, "ImagesTaken": count, "XrayGeometry": 1}
    numbers = {"PixelSize": 1000 * VOXEL, "Angles": angles, "ExpTimes": each}
    numbers |= {"StoRADistance": -NEAR * each, "DtoRADistance": (FAR - NEAR) * each}
    return {
        **{f"ImageInfo/{name}": np.array(value, "<u4") for name, value in wholes.items()},
        **{f"ImageInfo/{name}": np.array(value, "<f4") for name, value in numbers.items()},
        **{f"ImageData{k // 100 + 1}/Image{k + 1}": frame for k, frame in enumerate(frames)},
        "ReferenceData/Image": np.full(frames.shape[1:], AIR / 2, "<f4"),
        "ReferenceData/DataType": np.array(10, "<u4"),
        "ReferenceData/ExpTime": np.array(0.5, "<f4"),
    }


def zeiss(folder, sense=1, rise=0.0):
    streams = txrm_streams(upright(sense, rise)[:, ::-1], cone().angles)
    write_ole(folder / "rock_Drift.txrm", streams)
    write_ole(folder / "rock.txrm", streams)
    return folder / "rock.txrm"


def esrf(folder):
    geometry = geometry_of("parallel", VIEWS, ROWS, COLUMNS, width=420, center_column=33.9)
    geometry = geometry.replaced(angles=geometry.angles - geometry.angles[0])
    integrals = tables.line_integrals(geometry.vectors, ROWS, COLUMNS, BALLS, False)
    random = np.random.default_rng(0)
    views = random.poisson(AIR * np.exp(-integrals))[[*range(VIEWS), -1, VIEWS // 2, 0], ::-1]
    files = {f"tooth_{k:04}": view + 100 for k, view in enumerate(views)}
    files |= {f"ref{k:04}_0000": random.poisson(AIR, (ROWS, COLUMNS)) + 100 for k in range(8)}
    files |= {"refHST0000": files["ref0000_0000"], "darkend0000": np.full((ROWS, COLUMNS), 2000)}
    for name, frame in files.items():
        fabio.edfimage.EdfImage(frame.astype("u2")).write(str(folder / f"{name}.edf"))
    text = f"TOMO_N=  {VIEWS}\nDARK_N=  20\nScanRange=  180\nPixelSize=  {1000 * 420 / COLUMNS}\n"
    (folder / "tooth_.info").write_text(text + "Energy=  19\nDistance=  0")
    return folder / "tooth_.info"


CONES = skyscan, phoenix, flexray, zeiss


@pytest.mark.parametrize(
    ("write", "sense", "rise"),
    [*((write, -1, 5 * (write is not zeiss)) for write in CONES), (skyscan, 1, -5), (zeiss, 1, 0)],
)
def test_a_scanners_folder_gives_its_geometry_with_the_signs_that_the_data_show(
    tmp_path, write, sense, rise
):
    write(tmp_path, sense, rise)
    scan, true = read_scan(tmp_path), cone(sense, rise)
    found = scan.geometry
    assert found.views >= VIEWS and found.angles == pytest.approx(true.angles[: found.views])
    assert (found.source_to_axis, found.source_to_detector) == (NEAR, FAR)
    assert (found.column_pitch, found.row_pitch) == pytest.approx((PITCH, PITCH))
    assert found.center_row == pytest.approx(true.center_row, abs=0.2)
    assert found.center_column == pytest.approx(true.center_column, abs=0.2)
    expected = tables.line_integrals(true.vectors[:1], ROWS, COLUMNS, BALLS)[0]
    assert np.nanmedian(abs(np.log(scan.I0[0] / scan.counts[0]) - expected)) < 0.02


def test_the_esrfs_summed_dark_and_its_returning_views_are_understood(tmp_path):
    with ScanFile(esrf(tmp_path)) as file:
        assert file.raw.darks.read(range(ROWS)) == pytest.approx(100)
        assert file.raw.flats.shape[0] == 8 and file.raw.header.energy == 19
        assert file.geometry.angles == pytest.approx(2 * np.arange(VIEWS))
        assert file.geometry.column_pitch == pytest.approx(420 / COLUMNS)


@pytest.mark.parametrize("sign", [1, -1])
def test_zeisss_shifts_are_applied_with_the_sign_that_the_data_show(tmp_path, sign):
    shifts = np.random.default_rng(2).uniform(-2, 2, (VIEWS, 2))
    shifts -= np.median(shifts, axis=0)
    true = cone(views=VIEWS, detector_shifts=shifts * PITCH)
    streams = txrm_streams(frames_of(true), true.angles)
    for axis, values in zip("XY", shifts.T, strict=True):
        streams[f"Alignment/{axis}-Shifts"] = (sign * values).astype("<f4")
    write_ole(tmp_path / "a.txrm", streams)
    with ScanFile(tmp_path / "a.txrm") as file:
        assert file.nominal_geometry.detector_shifts == pytest.approx(shifts * PITCH, abs=1e-4)
        said = [each.done for each in file.raw.header.found.diagnoses]
    assert len(said) == 2 and all(("confirm" in each) == (sign == 1) for each in said)


@pytest.mark.parametrize("shape", [(120, 50, 130), (5, 6, 7)])
def test_any_rows_of_a_txrm_are_those_that_olefile_reads(tmp_path, shape):
    frames = np.random.default_rng(0).integers(0, 2**16, shape).astype("<u2")
    streams = txrm_streams(frames, np.linspace(0, 360, len(frames)))
    streams = {name: value for name, value in streams.items() if "Reference" not in name}
    streams |= {f"MultiReferenceData/Image{k}": frames[k] for k in (1, 2)}
    streams |= {"MultiReferenceData/DataType": np.array(5, "<u4")}
    write_ole(path := tmp_path / "a.txrm", streams)
    with olefile.OleFileIO(str(path)) as file:
        assert file.openstream("imagedata1/image4").read() == frames[3].tobytes()
    with ScanFile(path) as file:
        for rows in (range(shape[1]), range(3, shape[1] - 1), range(1, shape[1], 3)):
            assert np.array_equal(file.raw.readings.read(rows), frames[:, rows])
            assert np.array_equal(file.raw.flats.read(rows), frames[1:3, rows])


def test_a_stopped_microscope_scan_with_its_reference_beside_it(tmp_path):
    frames = upright(1, 0)
    streams = txrm_streams(frames, cone().angles)
    streams = {name: value for name, value in streams.items() if "Reference" not in name}
    write_ole(tmp_path / "air.xrm", txrm_streams(frames[7:8], [0]))
    streams["ImageInfo/ReferenceFile"] = b"D:\\data\\air.xrm".ljust(260, b"\0")
    streams["ImageInfo/ImagesTaken"], streams["ImageInfo/XrayGeometry"] = np.array([60, 2], "<u4")
    write_ole(tmp_path / "a.txrm", streams)
    with ScanFile(tmp_path / "a.txrm") as file:
        found = file.nominal_geometry
        assert (found.beam, found.views, found.column_pitch) == ("parallel", 60, VOXEL)
        assert np.array_equal(file.raw.flats.read(range(ROWS)), frames[7:8])
        assert "stopped after 60 of its 91" in file.raw.header.warnings[0]


def test_flexrays_other_settings_and_the_walnuts_vectors(tmp_path):
    flexray(tmp_path).unlink()
    with ScanFile(tmp_path) as file:
        assert file.nominal_geometry.column_pitch == pytest.approx(PITCH)
    frames, true = upright(1, 0)[:, ::-1], cone()
    for name in ("io000000", "io000001", "di000000"):
        tifffile.imwrite(tmp_path / f"{name}.tif", tifffile.imread(tmp_path / f"{name}.tif").T)
    # Its authors reverse the rows of each frame, and then transpose it.
    save(tmp_path, "scan_{:06}.tif", frames.transpose(0, 2, 1)[:, ::-1])
    np.savetxt(tmp_path / "scan_geom_corrected.geom", true.vectors[::-1])
    with ScanFile(tmp_path) as file:
        assert np.array_equal(file.raw.readings.read(range(ROWS)), frames)
        assert file.nominal_geometry.vectors == pytest.approx(true.vectors, abs=1e-6)


def test_the_real_settings_of_2detect(real_data, tmp_path):
    name = "2detect_mode1_settings.csv"
    (tmp_path / name).write_bytes((real_data / "headers" / name).read_bytes())
    tifffile.imwrite(tmp_path / "sinogram.tif", np.ones((3601, 16), "u2"))
    with ScanFile(tmp_path) as file:
        found = file.nominal_geometry
    assert found.is_fan and found.column_pitch == pytest.approx(0.0748, rel=1e-4)  # DetPixSize
    assert found.angles[[1, -1]] == pytest.approx([0.1, 360])


@pytest.mark.parametrize(
    ("write", "old", "new", "message"),
    [
        (skyscan, "Files=  91", "Files=95", "95 projections, and there are 91 frames"),
        (skyscan, "Rows= 40", "Rows=80", "says 80 x 64"),
        (skyscan, "Direction=CC", "Direction=CC\nScanning Trajectory=SPIRAL", "only ROUND"),
        (phoenix, "Active=0", "Active=1", "active .Helixscan"),
        (phoenix, "FOD=600.0", "FOD=0", "FOD=0"),
        (phoenix, "NumberImages=90", "NumberImages=1e15", "1000000000000000 projections"),
        (flexray, "projections: 90", "projections: 120", "120 projections, and there are 91"),
        (flexray, "Last angle", "Angle", "no Last angle"),
    ],
)
def test_a_header_that_does_not_fit_is_refused(tmp_path, write, old, new, message):
    path = write(tmp_path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        ScanFile(path)


def test_a_whole_geometry_file_still_reads_a_scanners_folder_as_frames(tmp_path):
    skyscan(tmp_path).write_text("[Acquisition]\nObject to Source (mm)=none")
    (tmp_path / "g.toml").write_text('beam = "parallel"\narc = 360')
    with ScanFile(tmp_path, ReadOptions(geometry=tmp_path / "g.toml")) as file:
        assert file.raw.format == "TIFF"


def test_a_scanners_files_are_never_replaced(tmp_path):
    path, before = phoenix(tmp_path), upright(1, 0)[0]
    for name in (path.name, "plug 300001.tif"):
        line = f"recon . --method fbp --force --format tiff -o '{name}'"
        assert "never replaced" in call(line, tmp_path, status=1).stderr
    assert np.array_equal(tifffile.imread(tmp_path / "plug 300001.tif"), before)


@pytest.mark.parametrize("write", [*CONES, esrf])
def test_a_cut_or_garbled_header_is_read_or_refused_in_one_line(tmp_path, write):
    path, refused = write(tmp_path), 0
    # All but the frames of the container: its header, its small streams and its tables.
    places = [*range(512), *range(-9 * 4096, 0)] if write is zeiss else None
    for data in garbled(path.read_bytes(), 40, places):
        path.write_bytes(data)
        try:
            with ScanFile(path) as file:
                assert np.isfinite(file.nominal_geometry.vectors).all()
        except MpgreconError as error:
            assert error.remedy and "\n" not in str(error)
            refused += 1
    assert refused > 5
