"""The page's images, and the values from which viewer.js draws them at any slice and window."""

import base64
import json
import math
import zlib
from collections.abc import Iterable
from html import escape
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from ..volume import Volume
from .pictures import LONGEST, Plane, Window, axial_plane, data_url, finite

MOST_VOXELS = 1 << 25  # in all of a page's slices, which then take up to about 60 MB
LEVELS = 512  # values within the first window, so that a narrower one still looks smooth
ZOOMS = (0.25, 0.5, 1, 2, 4)


class Packed(NamedTuple):
    """A plane's values, which are `low` + `step` k, at the height `z`.

    `data` is base64 of zlib of the differences of successive k, as uint16: first all their low
    bytes, then all their high bytes.
    """

    rows: int
    columns: int
    low: float
    step: float
    data: str
    label: str
    z: float

    @classmethod
    def of(cls, plane: Plane, window: Window, z: float = 0.0) -> "Packed":
        """A plane as whole numbers, with steps fine enough for `window`."""
        values = finite(plane.values).astype(np.float64).ravel()
        step = max((window[1] - window[0]) / LEVELS, float(np.ptp(values)) / (2**16 - 2))
        low = step * math.floor(values.min() / step)  # so that air stays exactly zero
        levels = ((values - low) / step).round().astype("<u2")
        changes = np.diff(levels, prepend=np.uint16(0)).view(np.uint8).reshape(-1, 2).T
        data = base64.b64encode(zlib.compress(changes.tobytes(), 4)).decode()
        return cls(len(plane.values), plane.values.shape[1], low, step, data, plane.label, z)


Stack = tuple[Packed, ...]


def stacks_of(volume: Volume, shown: list[Plane], window: Window, voxels: int) -> list[Stack]:
    """For each of the `shown` planes, those that the slider goes through.

    Those are evenly spaced axial slices with at most `voxels` in all, the middle one among them.
    """
    (nz, ny, nx), heights = volume.grid.shape, volume.grid.coordinates()[0]
    step = math.ceil(nz / max(1, voxels // (ny * nx)))
    chosen = range(nz // 2 % step, nz, step)
    axial = tuple(Packed.of(axial_plane(volume, k), window, float(heights[k])) for k in chosen)
    return [axial, *((Packed.of(plane, window),) for plane in shown[1:])]


class Viewer:
    """Collects the stacks of a page's figures, each once. `factor` takes values to `unit`."""

    def __init__(self, window: Window, factor: float, unit: str) -> None:
        self.window, self.factor, self.unit = window, factor, unit
        self._numbers: dict[Stack, int] = {}

    def figure(
        self,
        title: str,
        name: str,
        planes: list[Plane],
        window: Window,
        stacks: Iterable[list[Stack]],
    ) -> str:
        """Still images, which the script replaces. It draws the first list of `stacks` or, if
        there is a second, their absolute difference in a window of this one's relative width."""
        longest = max(plane.width * plane.aspect for plane in planes)
        pixel = max(planes[0].full_size, longest / (LONGEST * max(ZOOMS)))
        share = (window[1] - window[0]) / (self.window[1] - self.window[0])
        images, stacks = [], [each for each in stacks if each]
        for k, plane in enumerate(planes):
            numbers = [self._numbers.setdefault(each[k], len(self._numbers)) for each in stacks]
            picture = plane.picture(window, pixel)
            images.append(
                f'<div class="plane" data-stacks="{numbers}" data-share="{share:g}" '
                f'style="--width:{picture.width};--height:{picture.height}">'
                f"<small>{escape(plane.label)}</small>"
                f'<img alt="{escape(title)}, {plane.name} plane" src="{data_url(picture)}"></div>'
            )
        caption = f"<figcaption><b>{escape(title)}</b>{escape(name)}</figcaption>"
        return f"<figure>{caption}{''.join(images)}</figure>"

    def controls(self) -> str:
        """They stay hidden where scripts do not run."""
        ends = "".join(
            f'<label>{end} <input type="range" id="{end}-slider" step="any" aria-label="{end}">'
            f'<input type="number" id="{end}" step="any" value="{value * self.factor:.6g}"></label>'
            for end, value in zip(("black", "white"), self.window, strict=True)
        )
        zooms = "".join(f"<option{' selected' * (zoom == 1)}>{zoom}</option>" for zoom in ZOOMS)
        return (
            '<form id="controls" autocomplete="off" hidden>'
            '<label>slice <input type="range" id="slice"></label>'
            f'{ends}<span>{escape(self.unit)}</span><label>zoom <select id="zoom">{zooms}</select>'
            '</label><button type="button" id="again">reset</button><output id="value"></output>'
            "</form>"
        )

    def script(self) -> str:
        """The stacks of all the figures so far, and the code that shows them."""
        stacks = [[plane._asdict() for plane in stack] for stack in self._numbers]
        data = json.dumps({"factor": self.factor, "unit": self.unit, "stacks": stacks})
        data = data.replace("<", "\\u003c")  # so that no label can end the element
        code = files(__package__).joinpath("viewer.js").read_text("utf-8")
        return f'<script type="application/json" id="data">{data}</script><script>{code}</script>'
