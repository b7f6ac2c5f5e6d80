"""Refusing transmissions and line integrals that pose as counts, and the reverse."""

import numpy as np

from ..errors import MOST_PHOTONS, InputError
from ..finding import Finding
from ..raw import Frames, Header
from .statistics import PixelStatistics

LOGGED_BELOW = 25.0  # line integrals and transmissions never reach this
# Line integrals rise towards the middle of the detector, where readings fall.
LOGGED_RISE = 2.0
# Even behind an object that covers the detector, some pixel reads this share of the open beam.
LEAST_TRANSMISSION = 1 / 50
MOST_TRANSMISSION, AIR_QUANTILE = 3.0, 0.95
UNIT_FLAT_WITHIN = 0.1  # of 1: the flat that a program leaves after dividing by the real one


def count_step(sample: np.ndarray, gain: float | None = None) -> float:
    """One digit of the detector, in the units of a sample of its readings.

    It is 1 unless they are small fractions. Those stand for photons of a known `gain`, or else
    for 16 bits.
    """
    top = float(np.fmax.reduce(np.abs(sample), axis=None))
    is_scaled = 0 < top < LOGGED_BELOW and np.nanmax(sample % 1) > 0
    return min(gain or top / 2**16, 1.0) if is_scaled else 1.0


def check_raw(
    statistics: PixelStatistics,
    flats: Frames | None,
    flat: np.ndarray | None,
    header: Header,
    name: str,
) -> Finding:
    """Refuse values of another kind than is stated. Counts may have any scale.

    `flat` is the mean of `flats` less the dark, and `name` is the scan's, for messages.
    """
    if header.states_counts and header.exact_flat_level is not None:
        return Finding()  # photons that a program has stated
    top = float(np.median(statistics.high.max(axis=1)))
    if statistics.low.min() == statistics.high.max():
        raise InputError(
            f"every reading in {name} is {top:g}",
            "check that the scan was written whole"
            + (", and --data-kind" if header.data_kind else ""),
        )
    whole = all((bound == np.round(bound)).all() for bound in (statistics.low, statistics.high))
    if header.data_kind:
        _require_transmission(statistics, top, header.data_kind, name)
        return Finding()
    if top > LOGGED_BELOW or whole or header.is_corrected or header.states_counts:
        return Finding()
    if header.I0 is not None:
        level: float | None = header.I0 * (header.gain or 1.0)
    else:
        level = None if flat is None else float(np.median(np.nan_to_num(flat)))
    middle, edges = _middle_and_edges(statistics)
    logged = middle > LOGGED_RISE * abs(edges)
    several = flats is not None and flats.shape[0] > 1
    measured = several and flat is not None and np.ptp(np.nan_to_num(flat)) > 0
    trusted = measured or header.gain is not None or header.I0 is not None
    if level is None:
        air = float(np.quantile(np.nan_to_num(statistics.mean()), AIR_QUANTILE))
        # With no flat to compare them with, counts are known by the shadow in their middle.
        if middle < edges and abs(air - 1) > UNIT_FLAT_WITHIN:
            warning = (
                f"the data reach only {top:.3g}, and are taken as counts in a small unit; give "
                "--data-kind counts to confirm that, or line-integrals if they are logged"
            )
            return Finding(warnings=[warning])
    elif not (
        logged
        or top < LEAST_TRANSMISSION * level
        or (abs(level - 1) < UNIT_FLAT_WITHIN and not trusted)
    ):
        return Finding()
    raise InputError(
        f"the data in {name} reach only {top:.3g}, so they seem already "
        f"{'logged or reconstructed' if logged else 'normalised or logged'}",
        "give the raw readings with their flats and darks or, if those are lost, --data-kind "
        + ("line-integrals" if logged else "transmission or line-integrals")
        + ". If they are counts after all, give --data-kind counts",
    )


def _middle_and_edges(statistics: PixelStatistics) -> tuple[float, float]:
    """The mean value in the detector's middle half, and in its outermost columns."""
    mean = np.nan_to_num(statistics.mean())
    middle = mean[:, mean.shape[1] // 4 : -mean.shape[1] // 4]
    return float(middle.mean()), float(mean[:, [0, -1]].mean())


def _require_transmission(statistics: PixelStatistics, top: float, kind: str, name: str) -> None:
    """The statistics are of the transmissions that data of that kind stand for."""
    level = float(np.quantile(np.nan_to_num(statistics.mean()), AIR_QUANTILE))
    middle, edges = _middle_and_edges(statistics)
    if kind == "transmission" and middle > LOGGED_RISE * abs(edges):
        cause, remedy = "rise towards the middle", "--data-kind line-integrals"
    elif level > MOST_TRANSMISSION or top < 1 / MOST_PHOTONS:
        cause = f"stand for a transmission of {level:.3g}, where air has 1"
        remedy = "--data-kind counts, which takes any scale, or line integrals as -ln(transmission)"
    else:
        return
    raise InputError(f"the data in {name} {cause}, so they are no {kind}", f"give {remedy}")
