"""What a scan file says of its geometry and its detector."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from ..finding import Finding
from ..geometry.table import Turn
from ..grid import Grid
from ..spectrum import Spectrum
from .frames import Frames

LENGTHS = ("column_pitch", "row_pitch", "source_to_axis", "source_to_detector")


@dataclass(frozen=True, eq=False)
class Motion:
    """How the sample, or its image, moves from view to view. The readings decide the signs.

    `across` and `up` have a value for each view: in pixels for the image or, if `of_sample`, in mm
    at the sample, which may also move `downstream`. `rows_per_turn` is the feed of a helix.
    """

    origin: str
    across: np.ndarray | None = None
    up: np.ndarray | None = None
    downstream: np.ndarray | None = None
    of_sample: bool = False
    rows_per_turn: float = 0.0


@dataclass(eq=False, slots=True)
class Header:
    """Values that a file or the user states. None is a value that nobody has stated.

    The geometry's fields are those of `Geometry`, with lengths in mm. `origins` says for each
    field where its value came from, and `warnings` are doubts that the user should hear.
    """

    angles: np.ndarray | None = None
    """One for each view, in `angle_units`."""
    angle_units: str = "degrees"
    """As the file spells them. With "", the angles' span decides."""
    beam: str | None = None
    detector: str | None = None
    unit: str | None = None
    column_pitch: float | None = None
    row_pitch: float | None = None
    source_to_axis: float | None = None
    source_to_detector: float | None = None
    center_column: float | None = None
    center_row: float | None = None
    source_z: np.ndarray | None = None
    feed_per_turn: float | None = None
    """In mm, in place of `source_z`."""
    describes_geometry: bool = False
    """Whether the geometry was written on purpose, so that no centre means the middle."""
    grid: Grid | None = None
    """The default grid."""

    I0: float | None = None
    """Photons per ray with no object."""
    sigma: float | None = None
    """The electronic noise, in photons."""
    gain: float | None = None
    """Detector units per photon."""
    saturation: float | None = None
    """The reading from which on a pixel is saturated."""
    full_scale: float | None = None
    """The largest reading that the detector can give."""
    flat_value: float | None = None
    """A reading that stands for missing flats."""
    dark_value: float | None = None
    """A reading that stands for missing darks."""
    exact_flat_level: float | None = None
    """The median of flats that are known to have no noise."""
    flats_are_interleaved: bool = False
    """Whether the flats are frames of the scan, which match the views in number only by chance."""
    mask: np.ndarray | None = None
    """True at the pixels that get no weight, shape (rows, columns)."""
    mu_water: float | None = None
    """The attenuation of water, in 1/mm."""

    origins: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    roll: float | None = None
    """The detector's turn in its own plane, in degrees."""
    source_offsets: np.ndarray | None = None
    detector_shifts: np.ndarray | None = None
    """These two have a line for each view, or a few lines that the views take in turn."""
    motion: Motion | None = None
    row_offset: float | None = None
    """The rows between the source's plane and the detector's middle, in a direction not known."""
    doubted: frozenset[str] = frozenset()
    """Those of "angles", "roll" and "tilt" whose sign is a guess that the readings may overrule."""
    angle_hint: str = ""
    """For a scan with no angles, the sentence that says where to find them."""

    data_kind: str | None = None
    """Either "transmission" or "line-integrals", for values that are no longer counts."""
    is_corrected: bool = False
    """Whether a scanner has corrected and logged the readings, and the flats are its own I0."""
    view_doses: np.ndarray | None = None
    flat_doses: np.ndarray | None = None
    """These two are each frame's exposure time or beam current, in any one unit."""
    spectrum: Spectrum | None = None
    background: Frames | float | None = None
    """In photons: a number, one frame, or one for each view."""
    states_counts: bool = False
    """Whether the values are known to be counts, however much they look like something else."""
    patient_axes: str | None = None
    """Where a clinical file's own x, y and z point in the patient, such as "RAI"."""
    found: Finding = field(default_factory=Finding)
    """What was noticed while the scan was opened, such as damaged views."""
    energy: float | None = None
    """The beam's, in keV."""
    distance: float | None = None
    """From the sample to the detector, in mm."""
    tilt: float | None = None
    yaw: float | None = None
    vectors: np.ndarray | None = None
    """A table for `Geometry.from_vectors`, in place of the other geometry."""
    gantry: np.ndarray | None = None
    turn: Turn = field(default_factory=Turn)
    """These two follow from such a table. The geometry is that of the frames after the turn."""
    frame_place: tuple[float, ...] | None = None
    """For RTK's geometry: the frames' middle (u, v) in mm, and the signs of their two steps."""

    def offer(self, name: str, value: Any, origin: str) -> None:
        """Take a field's value, unless it is None or an earlier source gave one."""
        if getattr(self, name) is None:
            self.insist(name, value, origin)

    def insist(self, name: str, value: Any, origin: str) -> None:
        """Take a field's value over any earlier one, unless it is None."""
        if value is not None:
            setattr(self, name, value)
            self.origins[name] = origin

    def origin(self, name: str) -> str:
        """Where a stated field's value came from."""
        return self.origins.get(name, "the file")

    @property
    def stated(self) -> dict[str, Any]:
        """The fields that have a value."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        del values["origins"], values["warnings"], values["found"], values["turn"]
        return {name: value for name, value in values.items() if value is not None}
