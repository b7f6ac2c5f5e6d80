"""Phase contrast, seen as a bright line that runs along the outside of the object's shadow."""

import numpy as np

from ..finding import PHASE_CONTRAST, Diagnosis, Finding
from ..geometry import Geometry
from .bowtie import middle_rows
from .photons import Readings

VIEWS = 32  # that are read
SURE = 5.0  # standard errors
WIDTH = 8  # columns outside the shadow, within which a fringe lies. As many more are plain air
LEAST = 0.01  # of I0, for a shadow and for a fringe


def check_fringes(readings: Readings, geometry: Geometry) -> Finding:
    """A note if the rows, laid over each other at the shadow's edge, have a peak on both sides."""
    views = np.unique(np.linspace(0, geometry.views - 1, VIEWS).astype(int))
    counts, blank = readings.read(views, middle_rows(geometry))
    excess = counts / blank - 1
    shaded = excess < -np.maximum(SURE * np.sqrt(blank + readings.sigma**2) / blank, LEAST)
    lines = [np.reshape(each, (-1, geometry.columns)) for each in (excess, shaded)]
    height = min(_fringe(*(each[:, ::way] for each in lines)) for way in (1, -1))
    if height < LEAST:
        return Finding()
    message = (
        f"fringes {height:.0%} brighter than the air line the object's edges, as in phase contrast"
    )
    remedy = "give --paganin with the sample's δ/β"
    return Finding(diagnoses=[Diagnosis(PHASE_CONTRAST, 100 * height, "%", message, "", remedy)])


def _fringe(excess: np.ndarray, shaded: np.ndarray) -> float:
    """The mean height over the air of a peak before the first shaded column; 0 if it is unsure."""
    edges = shaded.argmax(axis=1)[:, None]
    before = np.take_along_axis(excess, (edges - np.arange(1, 2 * WIDTH + 1)).clip(0), axis=1)
    before = before[(edges[:, 0] > WIDTH) & np.isfinite(before).all(axis=1)]
    if len(before) < VIEWS / 4:
        return 0.0
    rises = before[:, :WIDTH] - before[:, WIDTH:].mean(axis=1, keepdims=True)  # glare dims that air
    heights, errors = rises.mean(axis=0), rises.std(axis=0) / np.sqrt(len(rises))
    is_fringe = (heights > SURE * errors) & (before[:, :WIDTH].mean(axis=0) > heights / 3)
    return float(np.max(heights, where=is_fringe, initial=0))
