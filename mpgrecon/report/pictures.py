"""Three planes through a volume, as grey pictures. Values are modified HU (water 1000)."""

import base64
import io
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from ..io.atomic import replacing
from ..volume import Volume
from . import sheet
from .sheet import Legend

PAPER_WINDOW = (800.0, 1200.0)
MATTER, SOFT_TISSUE = 500.0, 0.5  # HU; the share of a body's matter that lies in the paper's window
BRIGHTEST = 0.999  # the quantile that is white, so that a few hot voxels do not darken the rest
BLOCK, NEGATIVE = 8, 0.2  # pixels; a block's mean this far below zero, over white, is no noise
WIDTH, LONGEST = 512, 1024  # pixels: a small plane is enlarged towards one, and none passes two
LEAST_SLICES = 4  # for the upright planes to show anything
HU = "HU, with air at 0 and water at 1000"
Window = tuple[float, float]


@dataclass(frozen=True)
class Plane:
    """A section through a volume: `values` (down, across) in modified HU.

    `aspect` is its height over its width. `width` is in the grid's unit, and `place` says where
    the plane lies, such as "z = 2 mm".
    """

    name: str
    values: np.ndarray
    aspect: float
    width: float = 1.0
    place: str = ""

    def picture(self, window: Window, pixel: float | None = None) -> Image.Image:
        """The plane in 8-bit grey from the window's low to its high end, with square pixels of that
        side."""
        low, high = window
        grey = (finite(self.values).clip(low, high) - low) * (255 / (high - low))
        across = self.width / pixel if pixel else min(WIDTH, LONGEST / self.aspect)
        size = max(1, round(across)), max(1, round(across * self.aspect))
        shrinks = self.values.shape[1] > size[0]
        return Image.fromarray(grey.round().astype(np.uint8)).resize(
            size, Image.Resampling.BOX if shrinks else Image.Resampling.NEAREST
        )

    @property
    def label(self) -> str:
        """Its name and its place."""
        return f"{self.name}, {self.place}" if self.place else self.name

    @property
    def full_size(self) -> float:
        """The side of a pixel that shows every voxel across, each with a whole number of pixels."""
        voxels = self.values.shape[1]
        return self.width / voxels / max(1, round(WIDTH / (voxels * max(1, self.aspect))))

    def block_means(self) -> np.ndarray:
        """The means over squares of BLOCK voxels, which leaves the object and little of the
        noise."""
        return np.asarray(Image.fromarray(finite(self.values)).reduce(BLOCK))


def finite(values: np.ndarray) -> np.ndarray:
    """The values as float32, with zero for what is no number."""
    return np.nan_to_num(np.asarray(values, np.float32), posinf=0, neginf=0)


def data_url(picture: Image.Image) -> str:
    """A picture as the source of an image in a page."""
    png = io.BytesIO()
    picture.save(png, "PNG")
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()


def axial_plane(volume: Volume, index: int) -> Plane:
    """One slice, with y downwards."""
    (_, ny, nx), (_, dy, dx) = volume.grid.shape, volume.grid.voxel_size
    values = volume.data[index] * (1000 / volume.mu_water)
    place = f"slice {index}, {_place(volume, 0, index)}"
    return Plane("axial", values, ny * dy / (nx * dx), nx * dx, place)


def planes(volume: Volume) -> list[Plane]:
    """Axial (y down), then coronal and sagittal (z up), through the middle."""
    (nz, ny, nx), (dz, dy, dx) = volume.grid.shape, volume.grid.voxel_size
    to_hu, found = 1000 / volume.mu_water, [axial_plane(volume, nz // 2)]
    if nz > 1:
        coronal, sagittal = np.empty((nz, nx), np.float32), np.empty((nz, ny), np.float32)
        for z in range(nz):
            image = volume.data[z]
            coronal[-1 - z], sagittal[-1 - z] = image[ny // 2] * to_hu, image[:, nx // 2] * to_hu
        found += [
            Plane("coronal", coronal, nz * dz / (nx * dx), nx * dx, _place(volume, 1, ny // 2)),
            Plane("sagittal", sagittal, nz * dz / (ny * dy), ny * dy, _place(volume, 2, nx // 2)),
        ]
    return found


def planes_to_show(volume: Volume) -> list[Plane]:
    """The planes that are more than a line."""
    nz = volume.grid.shape[0]
    return planes(volume) if nz >= LEAST_SLICES else [axial_plane(volume, nz // 2)]


def _place(volume: Volume, axis: int, index: int) -> str:
    voxel, position = volume.grid.voxel_size[axis], volume.grid.coordinates()[axis][index]
    digits = max(0, 1 - math.floor(math.log10(voxel)))
    return f"{'zyx'[axis]} = {position:z.{digits}f} {volume.length_unit}"


def window_for(volume: Volume, shown: list[Plane]) -> Window:
    """The paper's window if most of the matter is soft tissue, and else the object's own range."""
    above = [
        sum((plane.values > level).sum() for plane in shown) for level in (MATTER, *PAPER_WINDOW)
    ]
    is_body = volume.has_hounsfield_scale and above[1] - above[2] > SOFT_TISSUE * above[0]
    return PAPER_WINDOW if is_body else own_range(shown)


def own_range(shown: list[Plane]) -> Window:
    """A window from zero, or from a region that is clearly negative, to nearly the brightest
    voxel."""
    values = np.concatenate([finite(plane.values).ravel() for plane in shown])
    values = values[values != 0]  # however much air the solver has left out
    white = max(float(np.quantile(values, BRIGHTEST)) if values.size else 0.0, 1e-6)
    darkest = min(float(plane.block_means().min()) for plane in shown)
    black = darkest if darkest < -NEGATIVE * white else 0.0
    return float(f"{black:.2g}"), float(f"{white:.3g}")


def legend_for(volume: Volume, window: Window, pixel: float) -> Legend:
    """The grey bar's legend: in HU where a volume has them, and otherwise in attenuation."""
    unit = volume.length_unit
    if volume.has_hounsfield_scale:
        return Legend(*window, f"{HU} ({volume.mu_water:g} per {unit})", pixel, unit)
    black, white = (end * volume.mu_water / 1000 for end in window)
    return Legend(black, white, f"attenuation per {unit}", pixel, unit)


def montage(shown: list[Plane], window: Window, volume: Volume | None = None) -> Image.Image:
    """Labelled planes at one scale: side by side if they are tall, or else one above the other.

    The title, the units and the scale bar come from `volume`.
    """
    columns = len(shown) if shown[-1].aspect > 0.5 else 1
    return labelled([(plane, window) for plane in shown], columns, window, volume)


def labelled(
    shown: list[tuple[Plane, Window]], columns: int, window: Window, volume: Volume | None
) -> Image.Image:
    """Planes at one scale, each in its own grey scale. The legend is that of `window`."""
    longest = max(plane.width * max(1, plane.aspect) for plane, _ in shown)
    pixel = max(shown[0][0].full_size, longest / LONGEST)
    tiles = [(plane.label, plane.picture(greys, pixel)) for plane, greys in shown]
    if volume is None:
        return sheet.draw("", tiles, columns, Legend(*window, HU))
    title = f"{volume.method}: {volume.grid.in_words(volume.length_unit)}"
    return sheet.draw(title, tiles, columns, legend_for(volume, window, pixel))


def write_preview(volume: Volume, path: Path) -> None:
    """Write a PNG of the three planes, replacing any file at `path` once it is whole."""
    with replacing(path) as partial:
        shown = planes_to_show(volume)
        sheet.store(montage(shown, window_for(volume, shown), volume), partial)
