"""Which terms to fit, and what the calibration knows of their priors."""

from dataclasses import dataclass

import numpy as np

from ..spectrum import Spectrum


@dataclass(frozen=True)
class Choices:
    """Which unknowns to fit, as `read_scan` describes them, and what is known of I0.

    `flats` is the number of frames that gave I0, which is infinite if it has no noise. `stated`
    tells whether somebody gave its level. A bin has `wide` of the file's columns, and the first
    starts at `first_column`. `hardening` is True to fit it, False if the beam is known, and None to
    only look for it. `doubt_sense` marks a sense of rotation that is only a guess. `as_0_3` keeps
    the rule for outliers that version 0.3.0 had. `dark_variance` is that of each pixel's dark, and
    `ceiling` the reading at which many saturate, both in photons. A flat that is not steady is
    new in each view, and its noise makes no rings. `scatter` asks for a background, which is
    fitted under the beam's known `spectrum`. `fringes` are those of phase contrast. Their `areas`
    are those of Paganin's filter, if it is wanted. `metal` and `motion` ask for a first look
    for them.
    """

    outliers: bool = True
    lost_frames: bool = True
    drift: bool = True
    rescale_flat: bool | None = None
    rings: bool = False
    roll: bool = False
    flats: float = np.inf
    stated: bool = True
    wide: int = 1
    hardening: bool | None = None
    doubt_sense: bool = False
    first_column: int = 0
    as_0_3: bool = False
    scales: bool = False
    offsets: bool = False
    dark_variance: float = 0.0
    ceiling: float | None = None
    is_flat_steady: bool = True
    scatter: bool = False
    spectrum: Spectrum | None = None
    fringes: bool = False
    areas: np.ndarray | None = None
    metal: bool = False
    motion: bool = False
