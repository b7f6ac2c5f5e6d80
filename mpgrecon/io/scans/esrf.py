"""The ESRF's scans from before NXtomo: EDF frames, flats and darks, and a .info file."""

import re
from pathlib import Path

import numpy as np

from ...raw import ArrayFrames, RawScan
from ..paths import first_bytes
from .described import Described, numbered
from .frame_names import images_in
from .header_text import Fields
from .named import stored_frames
from .tiff import completed

RETURN_VIEWS = 5  # taken on the way back to 0°, to show whether the sample has moved
# The raw ones first. refHST and dark.edf are their median and their mean.
FLATS, DARKS = (r"ref\d+_\d+", r"refhst\d+"), (r"darkend\d*", r"dark(hst)?\d*")


class Esrf(Described):
    """A parallel beam, whose centre the readings give."""

    name, ending = "ESRF EDF", ".info"

    def is_header(self, path: Path) -> bool:
        """Whether it counts the views of EDF frames beside it."""
        is_ours = super().is_header(path) and b"tomo_n" in first_bytes(path, 1 << 14).lower()
        return is_ours and any(each.suffix.lower() == ".edf" for each in images_in(path.parent))

    def frame_files(self) -> list[Path]:
        """The projections, flats and darks."""
        path = self.header_path()
        return [*numbered(path, path.stem).paths, *_named(path, FLATS), *_named(path, DARKS)]

    def read(self) -> RawScan:
        """The frames, with the angles, the pixel size, the energy and the distance."""
        fields = Fields(path := self.header_path())
        series, views = numbered(path, path.stem), round(fields.positive("TOMO_N"))
        raw = self.counted(series, views, (), RETURN_VIEWS)
        header, shape = raw.header, raw.readings.shape[1:]
        header.offer("angles", fields.number("ScanRange") / views * np.arange(views), path.name)
        for name, key, scale in (
            ("column_pitch", "PixelSize", 1e-3),
            ("row_pitch", "PixelSize", 1e-3),
            ("energy", "Energy", 1),
            ("distance", "Distance", 1),
        ):
            header.offer(name, max(scale * fields.number(key, 0.0), 0) or None, path.name)
        if (flats := _named(path, FLATS)) and not self.options.flat_path:
            raw.flats = stored_frames(flats, f"{flats[0].name} and on", shape, "--flat-path")
            header.flats_are_interleaved = True
        if (darks := _named(path, DARKS)) and not self.options.dark_path:
            raw.darks = stored_frames(darks, darks[0].name, shape, "--dark-path")
            if darks[0].name.lower().startswith("darkend"):  # it is the sum of all the darks
                share = len(darks) / max(fields.number("DARK_N", 0.0), len(darks))
                raw.darks = ArrayFrames(raw.darks.read(range(shape[0])) * share, raw.darks.name)
        return completed(raw, self.options, series.paths[0])


def _named(header: Path, forms: tuple[str, ...]) -> list[Path]:
    """The frames beside it whose names have the first of some forms that any has."""
    paths = images_in(header.parent)
    found = ([p for p in paths if re.fullmatch(form, p.stem.lower())] for form in forms)
    return next(filter(None, found), [])
