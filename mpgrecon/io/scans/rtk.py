"""RTK's scans: projections in a MetaImage, and their geometry as XML."""

from pathlib import Path

import numpy as np

from ...calibration.processed import LOGGED_BELOW
from ...errors import InputError
from ...raw import RawScan
from ..metaimage import MetaImage

LEAST_ALIGNMENT = 0.9999


def describe_metaimage(raw: RawScan, path: Path, is_raw: bool) -> None:
    """The pixels' size and place, which RTK's geometry leaves to the image.

    RTK takes floating-point frames for line integrals. Unless the frames are known to be `is_raw`,
    so do we, if a frame's values allow it.
    """
    image, header, (views, rows, _) = MetaImage.of(path), raw.header, raw.readings.shape
    steps = image.steps[:2, :2]
    if (np.abs(np.diag(steps)) < LEAST_ALIGNMENT * np.linalg.norm(image.steps[:2], axis=1)).any():
        raise InputError(
            f"the TransformMatrix of {path} turns its frames",
            "give them upright, with the turn as InPlaneAngle in the geometry",
        )
    for name, step in zip(("column_pitch", "row_pitch"), np.diag(steps), strict=True):
        header.offer(name, abs(float(step)), path.name)
    middle = image.origin[:2] + (np.array(image.shape[:0:-1]) - 1) / 2 @ steps
    header.frame_place = (*middle.tolist(), *np.sign(np.diag(steps)).tolist())
    if image.dtype.kind == "f" and not is_raw:
        frame = raw.readings.select([views // 2]).read(range(rows))
        if np.max(frame, where=np.isfinite(frame), initial=0) < LOGGED_BELOW:
            header.offer("data_kind", "line-integrals", f"{path.name}, as RTK takes it")
