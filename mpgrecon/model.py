"""All that was fitted to a scan, as one value that can be stored and used again."""

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

from .finding import Finding
from .geometry import Geometry
from .paganin import noise_left
from .renaming import formerly
from .spectrum import Spectrum


class PassingRings(NamedTuple):
    """Pixels whose I0 has a `factor` from the `first` to before the `end` view."""

    row: np.ndarray
    column: np.ndarray
    first: np.ndarray
    end: np.ndarray
    factor: np.ndarray


@formerly(sway="beam_motion")
@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """What turns a scan's raw readings into photons, weights, I0 and rays.

        photons = (reading - dark) / gain - offset
        I0 = blank · doses · exp(-scale · p) · pattern · drift · beam_motion · passing

    Its arrays cannot be changed. The first three have a value for each detector pixel that was
    read, and the others count rows and columns after binning. A factor of None is 1.
    """

    geometry: Geometry
    """With the centre, the roll and the sense of rotation, as stated or found."""
    dark: np.ndarray
    """In the detector's units, shape (rows, columns)."""
    blank: np.ndarray
    """I0 in photons. With `flat_per_view`, it is a factor on each view's flat less the dark."""
    bad: np.ndarray
    """True at the pixels that get no weight."""
    gain: float
    """Detector units per photon."""
    sigma: float
    """One pixel's electronic noise, in photons."""
    lost: np.ndarray
    """True at the views that get no weight, shape (views,)."""
    outliers: np.ndarray
    """The view, row and column of each single reading that gets none, shape (3, n)."""
    saturation: float | None = None
    """The reading from which on there is no weight."""
    flat_per_view: bool = False
    """Whether each view has a flat of its own, which stays in the scan's file."""
    flat_frames: float = np.inf
    """How many readings gave each I0. It is infinite if I0 has no noise."""
    doses: np.ndarray | None = None
    """Each view's exposure as the file records it, shape (views,)."""
    pattern: np.ndarray | None = None
    """The rings and the beam's steady shape, (rows, columns)."""
    drift: np.ndarray | None = None
    """The beam's level, shape (views,)."""
    beam_motion: np.ndarray | None = None
    """The amplitudes of four smooth shapes in log I0, shape (views, 4)."""
    passing: PassingRings | None = None
    """The rings that last for a part of the scan."""
    scale: np.ndarray | None = None
    """By how much each pixel overstates a line integral p, as a share of it; (rows, columns)."""
    offset: np.ndarray | None = None
    """What each pixel reads with no beam, beyond its dark, in photons; (rows, columns)."""
    floor: float | None = None
    """The reading to which the detector raises all lower ones."""
    ceiling: float | None = None
    """The photons at which the detector saturates, if the open beam has more."""
    excess: np.ndarray | None = None
    """The measured variance over the model's, in sums of 1, 4 and 16 neighbouring pixels."""
    brightest: float | None = None
    """The z in mm at which the readings are most clearly brighter than I0, if they are anywhere."""
    pose: np.ndarray | None = None
    """The fitted motion, which the geometry has, in pixels; (terms, views), as in `fit.motion`."""
    bone: bool = False
    """Whether a run fits the hardening of dense matter, with its first image."""
    metal: bool = False
    """The same for metal, whose rays then also get less weight."""
    scatter: np.ndarray | None = None
    """A fitted background in photons, (1 or views, m, n). Its points span the detector evenly."""
    fringes: np.ndarray | None = None
    """The α of Paganin's filter, over the square of the pixel's height and of its width."""
    spectrum: Spectrum | None = None
    """The beam's, as stated or fitted."""
    found: Finding = field(default_factory=Finding)
    """Where each value came from, and the flaws that the verdict weighs."""
    sources: dict[str, Any] = field(default_factory=dict)
    """The stated values, the options and the checksums of the flats and darks that gave it."""
    first_release: bool = False
    """Whether it is that of a run which 0.2.0 began, and whose solver steps as that version's."""
    third_release: bool = False
    """Whether it is that of a run which 0.3.0 began, and which keeps that version's λ and prior."""

    def __post_init__(self) -> None:
        for entry in fields(self):
            object.__setattr__(self, entry.name, _frozen(getattr(self, entry.name)))


def excess_of(model: Model | None) -> np.ndarray:
    """A model's `excess`, which is 1 if it has none."""
    return np.ones(3) if model is None or model.excess is None else model.excess


def noise_kept(model: Model | None) -> float:
    """The share of the noise's variance that phase retrieval leaves, which is 1 without it."""
    if model is None or model.fringes is None:
        return 1.0
    return noise_left(model.geometry.shape[1:], model.fringes)


def _frozen(value: Any) -> Any:
    """NumPy's scalars become Python's, so that a model computes alike once it has been stored."""
    if isinstance(value, PassingRings):
        return PassingRings(*map(_frozen, value))
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    return value.item() if isinstance(value, np.generic) else value
