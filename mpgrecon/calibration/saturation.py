"""The top of the detector's range, where it saturates."""

import numpy as np

from ..finding import Finding
from ..raw import Header

LEAST_FULL_SCALE = 255  # no detector has fewer than 8 bits
# Clipped readings pile up: the top value holds PILE_UP times as many as the NEARBY values below
# it together, and more than CHANCE besides.
NEARBY, PILE_UP, CHANCE = 4, 2, 2


def check_saturation(
    sample: np.ndarray, dtype: np.dtype, header: Header
) -> tuple[float | None, Finding]:
    """The level from which readings get no weight, given a sample of them and their stored type."""
    if header.saturation is not None:
        stated = min(header.saturation, float(np.finfo(np.float32).max))
        return stated, Finding({"saturation": header.origin("saturation")})
    whole = float(np.iinfo(dtype).max) if dtype.kind in "iu" else None
    level = saturation_level(sample, header.full_scale or whole)
    origin = "the top of the readings' range" if level else "none found"
    return level, Finding({"saturation": origin})


def saturation_level(sample: np.ndarray, full_scale: float | None) -> float | None:
    """The top of the range: a value 2^n - 1 at which readings pile up, or else the stated one."""
    top = float(np.fmax.reduce(sample, axis=None))
    if top >= LEAST_FULL_SCALE and np.log2(top + 1).is_integer():
        just_below = ((sample < top) & (sample >= top - NEARBY)).sum()
        if (sample == top).sum() > PILE_UP * just_below + CHANCE:
            return top
    return full_scale if full_scale is not None and top <= full_scale else None


def unsaturated(frames: np.ndarray, saturation: float | None) -> np.ndarray:
    """A copy with NaN in place of the saturated and the infinite readings."""
    return np.where(np.abs(frames) < (saturation or np.inf), frames, np.nan)
