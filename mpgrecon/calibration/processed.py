"""Refusing transmissions and line integrals, whose noise no longer follows the model."""

import numpy as np

from ..errors import InputError
from ..raw import Frames, Header
from .statistics import PixelStatistics

LOGGED_BELOW = 25.0  # line integrals and transmissions never reach this
# Line integrals rise towards the middle of the detector, where readings fall.
LOGGED_RISE = 2.0
# Even behind an object that covers the detector, some pixel reads this share of the open beam.
LEAST_TRANSMISSION = 1 / 50
UNIT_FLAT_WITHIN = 0.1  # of 1: the flat that a program leaves after dividing by the real one


def require_raw(
    statistics: PixelStatistics,
    flats: Frames | None,
    flat: np.ndarray | None,
    header: Header,
    name: str,
) -> None:
    """`flat` is the mean of `flats` less the dark, and `name` is the scan's, for messages."""
    top = float(np.median(statistics.high.max(axis=1)))
    if statistics.low.min() == statistics.high.max():
        raise InputError(
            f"every reading in {name} is {top:g}; check that the scan was written whole"
        )
    whole = all((bound == np.round(bound)).all() for bound in (statistics.low, statistics.high))
    if top > LOGGED_BELOW or whole:
        return
    if header.I0 is not None:
        level: float | None = header.I0 * (header.gain or 1.0)
    else:
        level = None if flat is None else float(np.median(np.nan_to_num(flat)))
    mean = np.nan_to_num(statistics.mean())
    middle = mean[:, mean.shape[1] // 4 : -mean.shape[1] // 4].mean()
    logged = middle > LOGGED_RISE * abs(mean[:, [0, -1]].mean())
    several = flats is not None and flats.shape[0] > 1
    measured = several and flat is not None and np.ptp(np.nan_to_num(flat)) > 0
    trusted = measured or header.gain is not None or header.I0 is not None
    if (
        logged
        or level is None
        or top < LEAST_TRANSMISSION * level
        or (abs(level - 1) < UNIT_FLAT_WITHIN and not trusted)
    ):
        raise InputError(
            f"the data in {name} reach only {top:.3g}, so they are already "
            f"{'logged or reconstructed' if logged else 'normalised'}; "
            "give the raw readings with their flats and darks"
        )
