"""Fitting the geometry with an image: each view's pose, and what all views share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..alignment.mounting import TERMS
from ..alignment.pose import ACROSS, FITTED, moved, pose_finding, units_of
from ..alignment.screening import (
    LEAST_LEAN,
    LEAST_MOTION,
    LEAST_MOUNTING,
    Signs,
    can_align,
    can_mount,
)
from ..distributed import Communicator
from ..errors import InputError
from ..finding import SENSE, Diagnosis, Finding
from ..geometry import Geometry
from ..model import Model
from ..raw import Header, RawScan, Selection
from .fitted import Fitted

TILTS = np.arange(-76.0, 77.0, 4.0)  # degrees, which --tilt auto starts from
WORDS = {
    "center_column": "the centre is {:+.2g} columns off",
    "roll": "the detector is rolled by a further {:.3g} degrees",
    "center_row": "the source's plane is {:+.3g} rows off",
    "tilt": "the axis leans by {:.3g} degrees",
    "yaw": "the detector is yawed by {:.2g} degrees",
}


class Finders(NamedTuple):
    """`find_pose` and `find_mounting`, which need the layers above, and the bytes they may take."""

    pose: Callable[..., np.ndarray]
    mounting: Callable[..., Geometry]
    memory: float = np.inf


class Change(NamedTuple):
    """A better geometry, what to say of it, and any pose that it has taken."""

    geometry: Geometry
    found: Finding
    pose: np.ndarray | None = None


@dataclass(frozen=True)
class Placing:
    """`fit` gives the other terms under a geometry. They are fitted again after each change of
    it, since the rings and the beam were fitted with an image of the misplaced views."""

    raw: RawScan
    selection: Selection
    comm: Communicator
    finders: Finders
    fit: Callable[..., tuple[Model, Signs]]
    align: bool | None
    finds_tilt: bool

    def model(self, geometry: Geometry) -> Model:
        """The model with its geometry fitted, from the nominal geometry.

        Every rank takes part, and gets the same.
        """
        looks = self.align is None and can_align(geometry)
        if self.finds_tilt:
            if not (can_mount(geometry) and geometry.is_full_turn and geometry.gantry is None):
                raise InputError(
                    "the tilt is found only on a full circle of 32 views or more, with a flat "
                    "detector of at least 8 x 32 pixels",
                    "give it in degrees",
                )
            geometry = geometry.replaced(tilt=TILTS[len(TILTS) // 4])  # no row may pass for a plane
        fit = partial(self.fit, looks=looks)
        model, signs = fit(geometry)
        # A mounting would mimic much of a large motion, but a pose needs a nearly level path.
        for step in (self._posed, self._mounted)[:: 1 if model.geometry.is_level else -1]:
            if change := step(model, signs):
                pose = model.pose if change.pose is None else change.pose
                model, signs = fit(change.geometry, before=model.found + change.found)
                model = replace(model, pose=pose)
        return model

    def _mounted(self, model: Model, signs: Signs) -> Change | None:
        """The fitted mounting, or None if nothing changes.

        A value that was stated, and is not in doubt, never does.
        """
        header, geometry = self.raw.header, model.geometry
        if header.gantry is not None or not can_mount(geometry):
            return None
        free = [name for name in TERMS if getattr(header, name) is None]
        free = [name for name in free if geometry.is_cone or name not in ("center_row", "yaw")]
        is_steep = self.finds_tilt or (signs.lean >= LEAST_LEAN and "tilt" in free)
        is_open = signs.mounting >= LEAST_MOUNTING or signs.lean >= LEAST_LEAN or self.align
        is_open = is_open or (self.align is None and not geometry.is_level)
        # Off the level, opposite rays have given only a rough centre, and no roll.
        asked = {"tilt"} if self.finds_tilt else set()
        if not geometry.is_level and "center_column" in free:
            asked |= {"center_column", "roll"}
        terms = {name: name in asked for name in free if is_open or name in asked}
        stated = [-geometry.tilt, 0.0, geometry.tilt] * ("tilt" in header.doubted)
        if not (terms or stated):
            return None
        tilts, doubts_sense = list(TILTS) if is_steep else stated, "angles" in header.doubted
        placed = self._found(self.finders.mounting, model, terms, tilts, doubts_sense)
        found = _mounting_finding(placed, geometry, self.finds_tilt)
        if not np.array_equal(placed.angles, geometry.angles):
            found += reversal_finding(header)
        return Change(placed, found) if found.origins else None

    def _posed(self, model: Model, signs: Signs) -> Change | None:
        placed, is_wanted = model.geometry, self.align or signs.motion >= LEAST_MOTION
        if not (is_wanted and can_align(placed) and placed.is_level):
            return None
        pose = self._found(self.finders.pose, model)
        # A shift that all views share is the centre's, which is moved only if it was a guess.
        center = placed.center_column
        if self.raw.header.center_column is None:
            center = float(np.clip(center - pose[ACROSS].mean(), 0, placed.columns - 1))
            pose[ACROSS] -= placed.center_column - center
        pose[pose.std(axis=1) < LEAST_MOTION] = 0
        if not pose.any() and center == placed.center_column:
            return None
        aligned = moved(placed.replaced(center_column=center), pose, units_of(placed))
        found = pose_finding(pose, center != placed.center_column)
        return Change(aligned, found, pose if pose.any() else None)

    def _found(self, finder: Callable[..., Any], model: Model, *more: Any) -> Any:
        """What a search finds. The first rank runs it, and sends the result to all."""
        read, memory = Fitted(self.raw, self.selection, model).read, self.finders.memory
        is_first = self.comm.rank == 0
        return self.comm.broadcast(
            finder(read, model.geometry, *more, memory) if is_first else None
        )


def _mounting_finding(placed: Geometry, before: Geometry, was_asked: bool) -> Finding:
    changes = {name: getattr(placed, name) - getattr(before, name) for name in TERMS}
    origins = {name: FITTED for name, change in changes.items() if change}
    changes["tilt"] = placed.tilt if "tilt" in origins else 0.0
    # Off the level, the centre and the roll are always fitted, and are no flaw.
    usual = () if placed.is_level else ("center_column", "roll")
    changes = {name: size for name, size in changes.items() if size and name not in usual}
    if not changes:
        return Finding(origins)
    message = ", ".join(WORDS[name].format(size) for name, size in changes.items())
    remedy = "" if was_asked else "--no-align keeps the stated geometry"
    diagnosis = Diagnosis(
        "mounting", len(changes), "values", message, "the geometry has that", remedy
    )
    return Finding(origins, diagnoses=[diagnosis])


def reversal_finding(header: Header) -> Finding:
    """The finding of angles which were negated."""
    origin = header.origin("angles")
    message = f"opposite rays agree only if the scan turns against the angles of {origin}"
    diagnosis = Diagnosis(SENSE, -1, "times the angles", message, "the angles are negated")
    return Finding({"angles": "negated as the readings show"}, diagnoses=[diagnosis])
