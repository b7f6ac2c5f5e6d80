"""Reading a scan whose I0 changes from view to view, without holding an I0 for each ray."""

import numpy as np

from ..backend import workers
from ..calibration.photons import Readings
from ..errors import MOST_PHOTONS, require_within
from ..open_beam import Factors
from ..raw import RawScan
from ..raw.frames import ONE_READER

RUN_RAYS = 1 << 20
ROUNDING = 2e-6  # relative: a few bits of float32


def has_flats_by_column(raw: RawScan) -> bool:
    """Whether the first flat and dark are the same in all rows, as a clinical scanner states I0."""
    with ONE_READER:
        stacks = (frames for frames in (raw.flats, raw.darks) if frames)
        firsts = [frames.select([0]).read(range(frames.shape[1]))[0] for frames in stacks]
    return all((frame == frame[0]).all() for frame in firsts)


def read_factored(
    readings: Readings, views: np.ndarray, rows: range
) -> tuple[np.ndarray, Factors] | None:
    """As `Readings.read`. It is None if I0 is steady, or if the factors miss any usable ray's."""
    counts, blank = readings.read(views[:2], rows)
    if len(blank) == 1 or len(rows) == 1:
        return None
    # The factors are read off a row and a column. A bad pixel's I0 means nothing.
    frame, gaps = blank[0], np.isnan(counts[0])
    row, column = gaps.sum(axis=1).argmin(), gaps.sum(axis=0).argmin()
    counts = np.empty((len(views), *frame.shape), np.float32)
    across, along = (np.empty((len(views), side), np.float32) for side in frame.shape[::-1])
    factors = Factors(frame, across, along)

    def fits(run: slice) -> bool:
        counts[run], blank = readings.read(views[run], rows)
        for bound in (blank.min(), blank.max()):
            require_within("I0", float(bound), 1 / MOST_PHOTONS, MOST_PHOTONS)
        across[run] = blank[:, row] / frame[row]
        along[run] = blank[:, :, column] / frame[:, column] / across[run, column, None]
        errors = np.abs(factors[run] / blank - 1)
        return not ((errors > ROUNDING) & ~np.isnan(counts[run])).any()

    runs = workers.runs(len(views), frame.size, RUN_RAYS)
    return (counts, factors) if all(workers.in_order(fits, runs)) else None
