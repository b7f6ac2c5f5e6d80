"""Readings whose fringes Paganin's filter has undone, in any part of a scan."""

import numpy as np

from ..analytic.line_integrals import fill_gaps
from ..backend import workers
from ..calibration.cell_sums import BLOCK_VALUES
from ..calibration.photons import Readings
from ..corrections.background import Background
from ..errors import InputError
from ..finding import Diagnosis, Finding
from ..geometry import Geometry
from ..model import Model
from ..paganin import fringe_areas, reach, retrieved
from ..raw import Header

CAUSE = "phase retrieval"


def check_retrieval(header: Header, geometry: Geometry, ratio: float) -> tuple[np.ndarray, Finding]:
    """A model's `fringes` for that δ / β, or an error that names what the scan does not state."""
    behind = geometry.source_to_detector - geometry.source_to_axis if geometry.is_cone else None
    energy, distance = header.energy, header.distance or behind
    needs = {
        "--energy in keV": energy,
        "--distance in mm": distance,
        "--pixel-size in mm": geometry.unit == "mm",
    }
    if not (energy and distance and all(needs.values())):
        missing = " and ".join(name for name, value in needs.items() if not value)
        raise InputError("--paganin needs more than the scan states", f"give {missing}")
    areas = fringe_areas(geometry, ratio, energy, distance)
    length = float(np.sqrt(areas[1]))
    message = (
        f"δ/β = {ratio:g} at {energy:g} keV and {distance:g} mm gives Paganin's filter a length "
        f"of {length:.3g} pixels"
    )
    diagnosis = Diagnosis(CAUSE, length, "pixels", message, "the readings have passed it")
    return areas, Finding(diagnoses=[diagnosis])


def read_retrieved(
    readings: Readings,
    background: Background,
    model: Model,
    views: np.ndarray,
    rows: range,
) -> np.ndarray:
    """The counts (views, rows, columns) that would have been read with no fringes.

    The rows within the filter's reach are read too, so that a slab has the whole scan's values.
    """
    assert model.fringes is not None
    areas, (height, columns) = model.fringes, model.geometry.shape[1:]
    more, counts = reach(areas[0]), np.empty((len(views), len(rows), columns), np.float32)
    wider = range(max(rows[0] - more, 0), min(rows[-1] + more + 1, height))
    own = slice(rows.start - wider.start, rows.stop - wider.start, rows.step)

    def retrieve(run: slice) -> None:
        read, blank = readings.read(views[run], wider)
        added = background(views[run], wider)
        passed, gaps = (read if added is None else read - added) / blank, np.isnan(read)
        passed[gaps.all(axis=(1, 2))] = 1
        read = retrieved(fill_gaps(passed), areas) * blank + (0 if added is None else added)
        counts[run] = np.where(gaps, np.nan, read)[:, own]

    workers.for_each(retrieve, workers.runs(len(views), len(wider) * columns, BLOCK_VALUES))
    return counts
