"""The peak memory of a whole job, known before anything is read.

A job goes through stages, and its peak is that of the largest. tests/jobs/test_memory.py holds the
estimate against measured runs, over random grids, formats and options.
"""

import math
from dataclasses import dataclass

from ..calibration.statistics import WORKING_FRAMES
from ..errors import InputError
from ..geometry import Geometry
from ..grid import Grid
from ..io.scans import ScanFile
from ..projector import Region
from ..reconstruction.memory import FLOAT, PROGRAM, needs
from ..settings import Settings

MIB = 2**20
READING = 40 * MIB


@dataclass(frozen=True)
class Writing:
    """What is done with a volume: its format, a preview, and scoring against a truth's grid."""

    format: str = "hdf5"
    preview: bool = False
    truth: Grid | None = None

    @classmethod
    def of(cls, file: ScanFile, format: str, preview: bool) -> "Writing":
        """For the volumes of one scan."""
        try:
            truth = file.truth()
        except InputError:  # the volume is written without figures
            truth = None
        return cls(format, preview, truth.grid if truth else None)


def peak_memory(
    geometry: Geometry,
    region: Region,
    settings: Settings,
    writing: Writing,
    *,
    ranks: int = 1,
    blank_per_view: bool = False,
) -> int:
    """Bytes, for one of `ranks` processes that solve a region and write the wanted part of it."""
    solving = needs(geometry, region, settings, ranks=ranks, blank_per_view=blank_per_view)
    return solving.total + FLOAT * math.prod(region.wanted.shape)


def reading_needs(geometry: Geometry) -> int:
    """The peak while a scan is calibrated: a few blocks, and the statistics of each pixel."""
    frame = FLOAT * geometry.rows * geometry.columns
    return PROGRAM + WORKING_FRAMES * frame + min(READING, 12 * frame * geometry.views)
