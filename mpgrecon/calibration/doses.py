"""Frames that were not all exposed alike: another exposure time, or another ring current."""

from typing import NamedTuple

import numpy as np

from ..finding import Diagnosis, Finding
from ..raw import Header

LEAST_CHANGE = 0.005  # less is the monitor's own noise
UNLIT = 0.25  # of the median; such a flat is left out, and such a view's record is not believed


class Doses(NamedTuple):
    """The factor from the mean flat to the usual view, and from that to each view if they vary."""

    usual: float = 1.0
    each: np.ndarray | None = None


def check_doses(header: Header, views: np.ndarray) -> tuple[Doses, Finding]:
    """The relative exposures of some of the scan's views, and of its flats."""
    if header.view_doses is None:
        return Doses(), Finding()
    own = np.nan_to_num(header.view_doses, posinf=0)
    usual = float(np.median(own))
    if usual <= 0:
        return Doses(), Finding()
    each = np.where(own > UNLIT * usual, own / usual, 1)[views].astype(np.float32)
    flats = np.nan_to_num([] if header.flat_doses is None else header.flat_doses, posinf=0)
    flats = flats[flats > UNLIT * flats.max(initial=0)]
    ratio = usual / float(flats.mean()) if flats.size else 1.0
    doses = Doses(
        ratio if abs(ratio - 1) > LEAST_CHANGE else 1.0,
        each if np.abs(each - 1).max() > LEAST_CHANGE else None,
    )
    if doses.usual == 1 and doses.each is None:
        return doses, Finding()
    low, high = ratio * each.min(), ratio * each.max()
    span = f"{ratio:.3g}" if doses.each is None else f"{low:.3g} to {high:.3g}"
    message = f"by {header.origin('view_doses')}, the views had {span} times the flats' exposure"
    diagnosis = Diagnosis("exposure", ratio, "times", message, "I0 follows that")
    return doses, Finding(diagnoses=[diagnosis])
