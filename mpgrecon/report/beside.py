"""What is drawn beside a result so that its faults show: FBP, and what is left unexplained."""

import zlib
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..audit.pictures import unpacked_slice
from ..volume import Volume
from . import sheet
from .pictures import (
    Plane,
    Window,
    axial_plane,
    labelled,
    montage,
    planes_to_show,
    window_for,
)

RANGE = 0.2  # of the typical attenuation: what is white in the unexplained image


class Beside(NamedTuple):
    """One slice three times, in modified HU. `level` is the typical attenuation in those."""

    result: Plane
    fbp: Plane
    unexplained: Plane
    level: float

    @classmethod
    def of(cls, volume: Volume) -> "Beside | None":
        """The pictures from the volume's provenance, which another program may have written in any
        shape."""
        try:
            stored, to_hu = volume.provenance["audit"], 1000 / volume.mu_water
            z, level = float(stored["z"]), float(stored["level"]) * to_hu
            images = [unpacked_slice(stored[name]) * to_hu for name in ("fbp", "unexplained")]
        except (KeyError, IndexError, TypeError, ValueError, zlib.error):
            return None
        if not (0 < level < np.inf and all(image.size for image in images)):
            return None
        result = axial_plane(volume, int(np.abs(volume.grid.coordinates()[0] - z).argmin()))
        names = "FBP", f"unexplained, from -{RANGE:.0%} (black) to {RANGE:.0%} of the object"
        fbp, unexplained = (
            replace(result, name=name, values=image, place="")
            for name, image in zip(names, images, strict=True)
        )
        return cls(replace(result, name="the result"), fbp, unexplained, level)

    def windowed(self, window: Window) -> list[tuple[Plane, Window]]:
        """Each plane with its grey scale, given that of the result."""
        top = RANGE * self.level
        return [(self.fbp, window), (self.result, window), (self.unexplained, (-top, top))]


def store_preview(volume: Volume, path: Path) -> None:
    """Write a PNG straight to `path`: the slice between FBP and the rest, over the other planes."""
    shown = planes_to_show(volume)
    window = window_for(volume, shown)
    if (beside := Beside.of(volume)) is None:
        return sheet.store(montage(shown, window, volume), path)
    planes = beside.windowed(window) + [(plane, window) for plane in shown[1:]]
    sheet.store(labelled(planes, 3, window, volume), path)
