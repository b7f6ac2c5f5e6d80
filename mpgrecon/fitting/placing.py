"""Fitting the geometry with an image: first what all views share, and then each view's pose."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..alignment.glance import LEAST_MOTION, LEAST_MOUNTING, Signs, can_align, can_mount
from ..alignment.mounting import TERMS
from ..alignment.pose import ACROSS, moved, pose_finding, units_of
from ..distributed import Communicator
from ..errors import InputError
from ..finding import Diagnosis, Finding
from ..geometry import Geometry
from ..model import Model
from ..raw import RawScan, Selection
from .fitted import Fitted

TILTS = np.arange(-76.0, 77.0, 4.0)  # degrees, which --tilt auto starts from
FITTED = "fitted with the image"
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
        """From the nominal geometry. Every rank takes part, and gets the same."""
        looks = self.align is None and can_align(geometry)
        if self.finds_tilt:
            if not can_mount(geometry):
                raise InputError(
                    "the tilt is found only on a circle, with a flat detector of 8 x 32 pixels "
                    "and 32 views or more",
                    "give it in degrees",
                )
            geometry = geometry.replaced(tilt=TILTS[len(TILTS) // 4])  # no row may pass for a plane
        model, signs = self.fit(geometry, looks=looks)
        if (placed := self._mounted(model, signs)) is not None:
            found = _mounting_finding(placed, model.geometry, self.finds_tilt)
            model, signs = self.fit(placed, looks=looks, before=model.found + found)
        wanted = self.align or signs.motion >= LEAST_MOTION
        return (
            self._posed(model)
            if wanted and can_align(geometry) and model.geometry.is_level
            else model
        )

    def _mounted(self, model: Model, signs: Signs) -> Geometry | None:
        """None if nothing changes. A value that was stated, and is not in doubt, never does."""
        header, geometry = self.raw.header, model.geometry
        if geometry.gantry is not None or not can_mount(geometry):
            return None
        tilts = [-geometry.tilt, geometry.tilt] * ("tilt" in header.doubted)
        free = [name for name in TERMS if getattr(header, name) is None]
        free = [name for name in free if geometry.is_cone or name not in ("center_row", "yaw")]
        # Off the level, opposite rays have given only a rough centre, and no roll.
        needed = {"tilt"} if self.finds_tilt else set()
        needed |= set() if geometry.is_level else {"center_column", "roll"}
        may_align = self.align is not False and (not geometry.is_level or self.align)
        is_open = may_align or signs.mounting >= LEAST_MOUNTING
        terms = {name: name in needed for name in free if is_open or name in needed}
        if not (terms or tilts):
            return None
        placed = self._found(
            self.finders.mounting, model, terms, list(TILTS) if self.finds_tilt else tilts
        )
        return placed if any(getattr(placed, k) != getattr(geometry, k) for k in TERMS) else None

    def _posed(self, model: Model) -> Model:
        pose, placed = self._found(self.finders.pose, model), model.geometry
        # A shift that all views share is the centre's, which is moved only if it was a guess.
        center = placed.center_column
        if self.raw.header.center_column is None:
            center = float(np.clip(center - pose[ACROSS].mean(), 0, placed.columns - 1))
            pose[ACROSS] -= placed.center_column - center
        pose[pose.std(axis=1) < LEAST_MOTION] = 0
        if not pose.any() and center == placed.center_column:
            return model
        aligned = moved(placed.replaced(center_column=center), pose, units_of(placed))
        model = self.fit(aligned, before=model.found)[0]
        found = model.found + pose_finding(pose, center != placed.center_column)
        return replace(model, pose=pose if pose.any() else None, found=found)

    def _found(self, finder: Callable[..., Any], model: Model, *more: Any) -> Any:
        """By the first rank alone."""
        read, memory = Fitted(self.raw, self.selection, model).read, self.finders.memory
        is_first = self.comm.rank == 0
        return self.comm.broadcast(
            finder(read, model.geometry, *more, memory) if is_first else None
        )


def _mounting_finding(placed: Geometry, before: Geometry, was_asked: bool) -> Finding:
    changes = {name: getattr(placed, name) - getattr(before, name) for name in TERMS}
    changes = {k: placed.tilt if k == "tilt" else v for k, v in changes.items() if v}
    changes = {name: size for name, size in changes.items() if size}
    origins = dict.fromkeys(changes, FITTED)
    if not placed.is_level:  # these are always fitted, and are no flaw
        changes = {k: v for k, v in changes.items() if k not in ("center_column", "roll")}
    if not changes:
        return Finding(origins)
    message = ", ".join(WORDS[name].format(size) for name, size in changes.items())
    remedy = "" if was_asked else "--no-align keeps the stated geometry"
    diagnosis = Diagnosis(
        "mounting", len(changes), "values", message, "the geometry has that", remedy
    )
    return Finding(origins, diagnoses=[diagnosis])
