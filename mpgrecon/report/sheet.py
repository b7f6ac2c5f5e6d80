"""Pictures of one size of pixel on one sheet, with their labels, a grey bar and a scale bar."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from PIL.PngImagePlugin import PngInfo

SIGNATURE = ("Software", "mpgrecon")
PAPER, INK = 40, 255  # greys
LEAST_WIDTH, LEAST_TEXT, LETTERS_ACROSS = 512, 15, 80  # the text grows with the sheet
BAR = 0.25  # of the sheet's width: the grey bar, and the most for the scale bar
Tile = tuple[str, Image.Image]  # a label and a picture. Pillow's own font has little but ASCII


@dataclass(frozen=True)
class Legend:
    """`black` and `white` are in the unit `values`. A pixel's side `pixel` is in `unit`."""

    black: float
    white: float
    values: str
    pixel: float = 0.0
    unit: str = "mm"

    def scale_bar(self, most: float) -> tuple[int, str]:
        """The pixels and the label of the longest round length that spans at most `most` pixels."""
        power = 10.0 ** math.floor(math.log10(most * self.pixel))
        length = max(k * power for k in (1, 2, 5) if k == 1 or k * power <= most * self.pixel)
        plural = "s" * (self.unit == "pixel" and length != 1)
        return round(length / self.pixel), f"{length:g} {self.unit}{plural}"


def draw(title: str, tiles: list[Tile], columns: int, legend: Legend) -> Image.Image:
    """The tiles row by row under a title, and the legend below them."""
    rows = [tiles[first : first + columns] for first in range(0, len(tiles), columns)]
    across = max(LEAST_WIDTH, *(sum(picture.width for _, picture in row) for row in rows))
    size = max(LEAST_TEXT, across // LETTERS_ACROSS)
    font, line, gap = ImageFont.load_default(size), round(1.5 * size), size // 2
    cell = max(max(picture.width, math.ceil(font.getlength(label))) for label, picture in tiles)
    width = gap + max(len(rows[0]) * (cell + gap), across + gap, round(font.getlength(title)) + gap)
    heights = [line + max(picture.height for _, picture in row) + gap for row in rows]
    sheet = Image.new("L", (width, gap + line + sum(heights) + 3 * line), PAPER)
    pen = ImageDraw.Draw(sheet)

    def write(x: float, y: float, words: str, anchor: str = "la") -> None:
        pen.text((x, y), words, INK, font, anchor)

    write(gap, gap, title)
    top = gap + line
    for row, height in zip(rows, heights, strict=True):
        for column, (label, picture) in enumerate(row):
            left = gap + column * (cell + gap)
            write(left, top + gap // 3, label)
            sheet.paste(picture, (left, top + line))
        top += height

    bar = round(BAR * width)
    ramp = np.tile(np.linspace(0, 255, bar).round().astype(np.uint8), (size, 1))
    sheet.paste(Image.fromarray(ramp), (gap, top))
    write(gap, top + size + 2, f"{legend.black:.4g}")
    write(gap + bar, top + size + 2, f"{legend.white:.4g}", "ra")
    write(gap, top + size + line, legend.values)
    if legend.pixel:
        length, words = legend.scale_bar(bar)
        right = width - gap
        pen.rectangle((right - length, top + gap // 2, right - 1, top + gap), INK)
        write(right, top + size + 2, words, "ra")
    return sheet


def store(sheet: Image.Image, path: Path) -> None:
    """Write a PNG that is marked as ours straight to `path`."""
    signature = PngInfo()
    signature.add_text(*SIGNATURE)
    sheet.save(path, "PNG", pnginfo=signature)


def is_ours(path: Path) -> bool:
    """Whether a file is a sheet that `store` wrote, and not a picture of the user's own."""
    try:
        with Image.open(path, formats=["PNG"]) as picture:
            return SIGNATURE in picture.info.items()
    except (OSError, Image.DecompressionBombError):
        return False
