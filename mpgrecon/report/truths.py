"""Finding the truth of the scan that a volume was made from."""

import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..io.scans.frame_names import images_in
from ..io.volumes import native, read_volume
from ..rois import NamedRoi
from ..volume import Volume


def checksum(truth: Volume) -> int:
    """A checksum of the middle slice, which is enough to notice that a scan was simulated anew."""
    return zlib.crc32(np.ascontiguousarray(truth.data[truth.grid.shape[0] // 2], np.float32).data)


def truth_of(volume: Volume, path: Path) -> Volume:
    """A volume's truth, from the scan named in the provenance or, if the files have moved, one
    beside the volume."""
    named = volume.provenance.get("input")
    if not isinstance(named, str):
        raise InputError(f"{path} does not say which scan it came from", "give --truth FILE")
    name = Path(named).name
    problem = f"{path} came from {named}, which is gone"
    for scan in (Path(named), path.parent / name, path.parent / ".." / name):
        if not (scan.exists() or images_in(scan)):
            continue
        if not (scan.is_file() and native.has_truth(scan)):
            raise InputError(
                f"the scan {scan} holds no truth",
                "give --truth FILE, or --html FILE for the images alone",
            )
        truth = read_volume(scan, truth=True)
        if volume.provenance.get("truth_checksum") in (None, checksum(truth)):
            return truth
        problem = f"{scan} no longer holds the object that {path} shows"
    raise InputError(f"{problem}", "give --truth FILE")


def simulated_rois(volume: Volume, path: Path) -> list[NamedRoi]:
    """The regions that `simulate` stored with the phantom of inserts."""
    with suppress(InputError):
        if stored := truth_of(volume, path).provenance.get("rois"):
            return [NamedRoi(**each) for each in stored]
    raise InputError(
        f"{path} does not come from a scan of `simulate --phantom inserts` that is still there",
        "say where the inserts and the background are with --rois FILE",
    )
