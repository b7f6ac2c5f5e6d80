"""Refusing transmissions and line integrals that pose as counts, and the reverse."""

import numpy as np

from ..errors import MOST_PHOTONS, InputError
from ..raw import Frames, Header
from .statistics import PixelStatistics

LOGGED_BELOW = 25.0  # line integrals and transmissions never reach this
# Line integrals rise towards the middle of the detector, where readings fall.
LOGGED_RISE = 2.0
# Even behind an object that covers the detector, some pixel reads this share of the open beam.
LEAST_TRANSMISSION = 1 / 50
MOST_TRANSMISSION = 3.0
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
            f"every reading in {name} is {top:g}",
            "check that the scan was written whole"
            + (", and --data-kind" if header.data_kind else ""),
        )
    whole = all((bound == np.round(bound)).all() for bound in (statistics.low, statistics.high))
    if header.data_kind:
        return _require_transmission(statistics, top, header.data_kind, name)
    if top > LOGGED_BELOW or whole or header.is_corrected:
        return
    if header.I0 is not None:
        level: float | None = header.I0 * (header.gain or 1.0)
    else:
        level = None if flat is None else float(np.median(np.nan_to_num(flat)))
    logged = _rises_inwards(statistics)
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
            f"{('logged or reconstructed' if logged else 'normalised')}",
            "give the raw readings with their flats and darks or, if those are lost, --data-kind "
            f"{('line-integrals' if logged else 'transmission')}",
        )


def _rises_inwards(statistics: PixelStatistics) -> bool:
    mean = np.nan_to_num(statistics.mean())
    middle = mean[:, mean.shape[1] // 4 : -mean.shape[1] // 4].mean()
    return bool(middle > LOGGED_RISE * abs(mean[:, [0, -1]].mean()))


def _require_transmission(statistics: PixelStatistics, top: float, kind: str, name: str) -> None:
    """The statistics are of the transmissions that data of that kind stand for."""
    level = float(np.quantile(np.nan_to_num(statistics.mean()), 0.95))
    if kind == "transmission" and _rises_inwards(statistics):
        cause, remedy = "rise towards the middle", "--data-kind line-integrals"
    elif level > MOST_TRANSMISSION or top < 1 / MOST_PHOTONS:
        cause = f"stand for a transmission of {level:.3g}, where air has 1"
        remedy = "--data-kind counts, which takes any scale, or line integrals as -ln(transmission)"
    else:
        return
    raise InputError(f"the data in {name} {cause}, so they are no {kind}", f"give {remedy}")
