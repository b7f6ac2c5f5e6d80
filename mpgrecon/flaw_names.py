"""The flaws that `simulate` can add. Imports no NumPy, because the command line's help reads it."""

from collections.abc import Mapping
from typing import NamedTuple

from .errors import InputError, require_choice, require_finite


class Flaw(NamedTuple):
    """What a flaw's size means, its usual value, and its range."""

    meaning: str
    usual: float
    least: float
    most: float


FLAWS = {
    "none": Flaw("nothing", 0, 0, 0),
    "zingers": Flaw("the share of the readings and flats that are hit", 2e-4, 0, 0.01),
    "lost-frames": Flaw("the share of the views that are lost", 0.05, 0, 0.5),
    "drift": Flaw("the share of the beam that is lost before a top-up", 0.05, 0, 0.9),
    "flat-shape": Flaw("the beam's excess over the flat, mid-detector", 0.03, -0.5, 0.5),
    "rings": Flaw("the relative error of a faulty pixel's response", 0.03, 0, 0.5),
    "interior": Flaw("the whole field's width over that of the part that is kept", 2.3, 1, 20),
    "negative": Flaw("a bubble's attenuation below zero, over water's", 1, 0, 10),
    "roll": Flaw("the detector's roll in degrees", 1, -10, 10),
    "center": Flaw("the columns by which the stated centre is wrong", 5, -1e4, 1e4),
    "reversed": Flaw("nothing", 0, 0, 0),
}


def checked_flaws(flaws: Mapping[str, float | None]) -> dict[str, float]:
    """Each flaw with its size, which is the usual one for None."""
    sizes = {}
    for name, size in flaws.items():
        require_choice("flaw", name, FLAWS)
        flaw = FLAWS[name]
        sizes[name] = size = flaw.usual if size is None else size
        require_finite(f"the size of {name}", size)
        if flaw.least == flaw.most != size:
            raise InputError(f"the flaw {name} has no size", "give just its name")
        if not flaw.least <= size <= flaw.most:
            raise InputError(
                f"the size of {name} is {size:g}",
                f"give {flaw.meaning}, from {flaw.least:g} to {flaw.most:g}",
            )
    return sizes
