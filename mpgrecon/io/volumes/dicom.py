"""DICOM CT series: a folder with one file for each slice. Our axes are DICOM's patient axes."""

import json
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.misc import is_dicom
from pydicom.pixels import apply_rescale
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, generate_uid
from pydicom.valuerep import format_number_as_ds

from ...errors import InputError
from ...version import VERSION
from ...volume import Volume
from ..limits import require_memory
from ..provenance import describe, from_description
from .orientation import aligned, hounsfield_volume, to_hounsfield

PRIVATE_GROUP, CREATOR = 0x0071, "mpgrecon"
UNEVEN = 0.02  # of the step between slices; positions are rounded by less
# The standard wants these present even when they are unknown.
UNKNOWN = (
    "PatientName PatientBirthDate PatientSex ReferringPhysicianName AccessionNumber Laterality "
    "PatientPosition PositionReferenceIndicator KVP AcquisitionNumber"
)


def _decimals(*values: float) -> list[str]:
    return [format_number_as_ds(float(value)) for value in values]


def write(volume: Volume, folder: Path) -> None:
    """Write a new folder with one file of int16 HU for each slice."""
    heights, y, x = volume.grid.coordinates()
    peak, top = 0.0, -np.inf
    for z in range(len(heights)):
        plane = volume.data[z]
        peak = max(peak, float(np.abs(to_hounsfield(plane, volume.mu_water)).max()))
        top = max(top, float(plane.max()))
    # Whole HU, unless 16 bits cannot hold them.
    slope = float(max(1, np.ceil(peak / np.iinfo(np.int16).max)))
    image = _series(volume, slope)
    if not volume.has_hounsfield_scale:  # "unspecified", in a window on the object's own range
        image.RescaleType = "US"
        width = max(round(1000 * top / volume.mu_water), 1)
        image.WindowCenter, image.WindowWidth = width // 2 - 1000, width
    folder.mkdir()
    for z, height in enumerate(heights):
        image.SOPInstanceUID = image.file_meta.MediaStorageSOPInstanceUID = generate_uid(None)
        image.InstanceNumber = z + 1
        image.ImagePositionPatient = _decimals(x[0], y[0], height)
        image.SliceLocation = _decimals(height)[0]
        image.PixelData = (
            np.rint(to_hounsfield(volume.data[z], volume.mu_water) / slope).astype("<i2").tobytes()
        )
        image.save_as(folder / f"slice_{z:05d}.dcm", enforce_file_format=True)


def _series(volume: Volume, slope: float) -> Dataset:
    """What all slices have in common."""
    image, now = Dataset(), datetime.now()
    (_, rows, columns), (dz, dy, dx) = volume.grid.shape, volume.grid.voxel_size
    image.file_meta = FileMetaDataset()
    image.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    image.SOPClassUID = image.file_meta.MediaStorageSOPClassUID = CTImageStorage
    fields: dict[str, Any] = dict.fromkeys(UNKNOWN.split(), "") | {
        "Modality": "CT",
        "ImageType": ["DERIVED", "SECONDARY", "AXIAL"],
        "Manufacturer": CREATOR,
        "SoftwareVersions": VERSION,
        "PatientID": CREATOR,
        "StudyID": "1",
        "StudyDate": f"{now:%Y%m%d}",
        "StudyTime": f"{now:%H%M%S}",
        "StudyInstanceUID": generate_uid(None),
        "SeriesInstanceUID": generate_uid(None),
        "FrameOfReferenceUID": generate_uid(None),
        "SeriesNumber": 1,
        "SeriesDescription": f"mpgrecon {volume.provenance.get('method', '')}"[:64],
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "PixelSpacing": _decimals(dy, dx),
        "SliceThickness": _decimals(dz)[0],
        "Rows": rows,
        "Columns": columns,
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 1,
        "RescaleIntercept": 0,
        "RescaleSlope": slope,
        "RescaleType": "HU",
        "WindowCenter": 0,
        "WindowWidth": 400,
    }
    if volume.is_refined:
        fields |= {
            "ImageType": [*fields["ImageType"], "REFINED"],
            "SeriesDescription": f"{fields['SeriesDescription'][:56]} refined",
            "DerivationDescription": "Refined by a trained neural network after the reconstruction",
        }
    for keyword, value in fields.items():
        setattr(image, keyword, value)
    described = describe(volume)
    described["provenance"].pop("audit", None)  # every slice would repeat its pictures
    image.private_block(PRIVATE_GROUP, CREATOR, create=True).add_new(1, "UT", json.dumps(described))
    return image


def read(path: Path) -> Volume:
    """The series in a folder, or the one that a file belongs to."""
    folder = path if path.is_dir() else path.parent
    images = [
        pydicom.dcmread(file, defer_size="64 KB")
        for file in sorted(folder.iterdir())
        if file.is_file() and is_dicom(file)  # pydicom's, which raises for an unreadable slice
    ]
    images = [image for image in images if "ImagePositionPatient" in image and "PixelData" in image]
    if not path.is_dir():
        wanted = pydicom.dcmread(path, stop_before_pixels=True).get("SeriesInstanceUID")
        images = [image for image in images if image.get("SeriesInstanceUID") == wanted]
    series = {image.get("SeriesInstanceUID") for image in images}
    if len(series) != 1:
        raise InputError(
            f"{folder} holds {len(series)} DICOM image series",
            "name a folder with one, or a file of the one you want",
        )

    first = images[0]
    if (kind := first.get("Modality") or "CT") != "CT" and first.get("RescaleType") != "HU":
        raise InputError(f"{folder} is a series of {kind} images, not in HU", "give a CT series")
    along_row, along_column = np.reshape(np.array(first.ImageOrientationPatient, float), (2, 3))
    normal = np.cross(along_row, along_column)
    images.sort(key=lambda image: float(normal @ np.array(image.ImagePositionPatient, float)))
    positions = np.array([image.ImagePositionPatient for image in images], float)
    steps = (
        np.diff(positions, axis=0)
        if len(images) > 1
        else normal[None] * float(first.get("SliceThickness") or 1)
    )
    step = steps.mean(axis=0)
    if np.abs(steps - step).max() >= UNEVEN * np.linalg.norm(step):
        raise InputError(
            f"the slices in {folder} are not evenly spaced", "look for a missing or repeated file"
        )
    require_memory(folder, (len(images), first.Rows, first.Columns), copies=4)
    hounsfield = np.stack([apply_rescale(i.pixel_array, i).astype(np.float32) for i in images])
    between_rows, between_columns = map(float, first.PixelSpacing)
    vectors = np.array([step, along_column * between_rows, along_row * between_columns])
    data, grid = aligned(hounsfield, vectors, positions[0], str(folder))
    ours = {}
    if CREATOR in first.private_creators(PRIVATE_GROUP):
        ours = from_description(first.private_block(PRIVATE_GROUP, CREATOR)[1].value)
    return hounsfield_volume(data, grid, ours)
