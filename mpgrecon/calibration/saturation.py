"""The ends of the detector's range, where it saturates or clips."""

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


def check_clipping(sample: np.ndarray, noise: float, readings: int) -> Finding:
    """How many of all `readings` were raised to the lowest value, to judge by a sample.

    Electronic `noise`, in the readings' units, spreads even equal signals over many values. So only
    clipping can pile them up on one.
    """
    values = np.unique(sample[np.isfinite(sample)])[: NEARBY + 1]
    is_spread = len(values) > NEARBY and noise > 2 * float(np.diff(values).min())
    lowest, nearby = ((sample <= top).sum() for top in values[[0, -1]]) if is_spread else (0, 0)
    piled = lowest > PILE_UP * (nearby - lowest) + CHANCE
    return Finding(counts={"clipped_readings": round(piled * lowest / sample.size * readings)})
