"""Three planes through a volume, as grey pictures. Values are modified HU (water 1000)."""

import base64
import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from ..io.atomic import replacing
from ..volume import Volume

PAPER_WINDOW = (800.0, 1200.0)
SOFT_TISSUE = 0.02  # of the pixels: a body fills more with it, and other objects less
BRIGHTEST = 0.999  # the quantile that is white, so that a few hot voxels do not darken the rest
WIDTH = 512
GAP, BACKGROUND = 4, 96  # pixels between the planes, and their grey
SIGNATURE = ("Software", "mpgrecon")
Window = tuple[float, float]


@dataclass(frozen=True)
class Plane:
    """A section through a volume: `values` (down, across) in modified HU."""

    name: str
    values: np.ndarray
    aspect: float  # its height over its width

    def picture(self, window: Window) -> Image.Image:
        """The plane in 8-bit grey from the window's low to its high end, with square pixels."""
        low, high = window
        grey = (np.nan_to_num(self.values - low) / (high - low)).clip(0, 1) * 255
        width = min(WIDTH, max(1, round(2 * WIDTH / self.aspect)))
        size = width, max(1, round(width * self.aspect))
        shrinks = self.values.shape[1] > width
        return Image.fromarray(grey.round().astype(np.uint8)).resize(
            size, Image.Resampling.BOX if shrinks else Image.Resampling.NEAREST
        )


def data_url(picture: Image.Image) -> str:
    """A picture as the source of an image in a page."""
    png = io.BytesIO()
    picture.save(png, "PNG")
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()


def planes(volume: Volume) -> list[Plane]:
    """Axial (y down), then coronal and sagittal (z up), through the middle."""
    (nz, ny, nx), (dz, dy, dx) = volume.grid.shape, volume.grid.voxel_size
    to_hu = 1000 / volume.mu_water
    found = [Plane("axial", volume.data[nz // 2] * to_hu, ny * dy / (nx * dx))]
    if nz > 1:
        coronal, sagittal = np.empty((nz, nx)), np.empty((nz, ny))
        for z in range(nz):
            image = volume.data[z]
            coronal[-1 - z], sagittal[-1 - z] = image[ny // 2] * to_hu, image[:, nx // 2] * to_hu
        found += [
            Plane("coronal", coronal, nz * dz / (nx * dx)),
            Plane("sagittal", sagittal, nz * dz / (ny * dy)),
        ]
    return found


def window_for(volume: Volume, shown: list[Plane]) -> Window:
    """The paper's window for an object of soft tissue; for any other, its own range."""
    values = np.nan_to_num(np.concatenate([plane.values.ravel() for plane in shown]))
    soft = ((values > PAPER_WINDOW[0]) & (values < PAPER_WINDOW[1])).mean()
    if volume.units == "1/mm" and soft > SOFT_TISSUE:
        return PAPER_WINDOW
    return 0.0, max(float(np.quantile(values, BRIGHTEST)), 1e-6)


def montage(shown: list[Plane], window: Window) -> Image.Image:
    """The planes one above the other."""
    pictures = [plane.picture(window) for plane in shown]
    sheet = Image.new(
        "L",
        (max(p.width for p in pictures), sum(p.height + GAP for p in pictures) - GAP),
        BACKGROUND,
    )
    top = 0
    for picture in pictures:
        sheet.paste(picture, (0, top))
        top += picture.height + GAP
    return sheet


def write_preview(volume: Volume, path: Path) -> None:
    """Write a PNG of the three planes, replacing any file at `path` once it is whole."""
    with replacing(path) as partial:
        store_preview(volume, partial)


def store_preview(volume: Volume, path: Path) -> None:
    """Write a PNG of the three planes straight to `path`."""
    shown, signature = planes(volume), PngInfo()
    signature.add_text(*SIGNATURE)
    montage(shown, window_for(volume, shown)).save(path, "PNG", pnginfo=signature)


def is_preview(path: Path) -> bool:
    """Whether a file is a preview of ours, and not a picture of the user's own."""
    try:
        with Image.open(path, formats=["PNG"]) as picture:
            return SIGNATURE in picture.info.items()
    except (OSError, Image.DecompressionBombError):
        return False
