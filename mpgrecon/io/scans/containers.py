"""The kinds of file that hold frames and no geometry. Each imports its library when it is used."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from .. import metaimage
from ..extras import optional
from .ole import Xradia
from .pages import Container, Page, stack_of
from .tiff_pages import TiffPages, is_tiff


class Png(Container):
    """One frame of 8 or 16 bits."""

    name, endings = "PNG", (".png",)

    def pages(self, path: Path) -> list[Page]:
        """As `Container.pages`."""
        with self.opened(path) as image:
            kind = {"L": "u1", "I;16": "u2", "I": "u2"}.get(image.mode, "3u1")
            return stack_of(path, image.size[::-1], kind)

    def opened(self, path: Path) -> AbstractContextManager[Any]:
        """Pillow's image."""
        from PIL import Image

        return Image.open(path, formats=["PNG"])

    def unpacked(self, file: Any, page: Page) -> np.ndarray:
        """As `Container.unpacked`."""
        return np.asarray(file)

    def may_be_raw(self, path: Path) -> bool:
        """Whether it has 16 bits, as none of our pictures has."""
        with open(path, "rb") as file:
            return file.read(25)[24:] == b"\x10"  # the depth, in the first chunk


class Edf(Container):
    """The ESRF's, with one frame or many."""

    name, endings = "EDF", (".edf",)

    def pages(self, path: Path) -> list[Page]:
        """As `Container.pages`."""
        with self.opened(path) as file:
            frames = [file.get_frame(number) for number in range(file.nframes)]
            if file.incomplete_file or not frames:
                raise ValueError("it ends within its pixels")
            return [
                stack_of(path, frame.shape, frame.dtype)[0]._replace(number=number)
                for number, frame in enumerate(frames)
            ]

    def opened(self, path: Path) -> AbstractContextManager[Any]:
        """FabIO's image."""
        edf = optional("fabio.edfimage", "edf", path)
        logging.getLogger("fabio").setLevel(logging.CRITICAL)  # it logs what it also raises
        return edf.EdfImage().read(str(path))

    def unpacked(self, file: Any, page: Page) -> np.ndarray:
        """As `Container.unpacked`."""
        return file.get_frame(page.number).data


class Fits(Container):
    """The first image of a file, which may be a cube, or compressed."""

    name, endings, top = "FITS", (".fits", ".fit", ".fts"), "last-row"

    def pages(self, path: Path) -> list[Page]:
        """As `Container.pages`."""
        with self.opened(path) as image:
            last = image.section[(-1,) * (len(image.shape) - 1)]  # it has the type after scaling
            return stack_of(path, image.shape, last.dtype)

    @contextmanager
    def opened(self, path: Path) -> Iterator[Any]:
        """Astropy's header and data unit."""
        fits = optional("astropy.io.fits", "fits", path)
        warnings.filterwarnings("ignore", module="astropy")  # cameras write many odd cards
        with fits.open(path, memmap=False) as units:
            if (image := next((u for u in units if u.is_image and u.shape), None)) is None:
                raise ValueError("it has no image")
            yield image

    def unpacked(self, file: Any, page: Page) -> np.ndarray:
        """As `Container.unpacked`."""
        return file.section[page.number if len(file.shape) == 3 else ...]


class Mrc(Container):
    """A stack, as electron and soft X-ray microscopes write them."""

    name, endings, top = "MRC", (".mrc", ".mrcs", ".st"), "last-row"

    def pages(self, path: Path) -> list[Page]:
        """As `Container.pages`."""
        import mrcfile

        warnings.filterwarnings("ignore", module="mrcfile")  # older files lack its marks
        with mrcfile.mmap(path, permissive=True) as file:
            if file.data is None:
                raise ValueError("its header does not describe its pixels")
            return stack_of(path, file.data.shape, file.data.dtype, file.data.offset)


class Npy(Container):
    """NumPy's array."""

    name, endings, top = "NumPy array", (".npy",), "last-row"

    def pages(self, path: Path) -> list[Page]:
        """As `Container.pages`."""
        array = np.lib.format.open_memmap(path, "r")
        offset = array.offset if array.flags.c_contiguous else None
        return stack_of(path, array.shape, array.dtype, offset)

    def opened(self, path: Path) -> AbstractContextManager[Any]:
        """An array in Fortran's order."""
        return nullcontext(np.lib.format.open_memmap(path, "r"))

    def unpacked(self, file: Any, page: Page) -> np.ndarray:
        """As `Container.unpacked`."""
        return file[page.number] if file.ndim == 3 else file


class Meta(Container):
    """ITK's MetaImage."""

    name, endings, top, is_one_stream = "MetaImage", metaimage.ENDINGS, "last-row", True

    def pages(self, path: Path) -> list[Page]:
        """As `Container.pages`."""
        image = metaimage.MetaImage.of(path)
        if image.is_compressed:
            return stack_of(path, image.shape, image.dtype)
        return stack_of(image.data, image.shape, image.dtype, image.offset)

    def opened(self, path: Path) -> AbstractContextManager[Any]:
        """All of its frames."""
        return nullcontext(metaimage.MetaImage.of(path).pixels())

    def unpacked(self, file: Any, page: Page) -> np.ndarray:
        """As `Container.unpacked`."""
        return file[page.number]

    def is_our_volume(self, path: Path) -> bool:
        """As `Container.is_our_volume`."""
        return "mpgrecon" in metaimage.header_fields(path)[0]


TIFF = TiffPages()
CONTAINERS = TIFF, Png(), Edf(), Fits(), Mrc(), Npy(), Meta(), Xradia()
BY_ENDING = {ending: kind for kind in CONTAINERS for ending in kind.endings}
ENDINGS = tuple(BY_ENDING)


def container_of(path: Path) -> Container:
    """The kind of an image file, by the file's ending. A TIFF may have any."""
    return BY_ENDING.get(path.suffix.lower(), TIFF)


def holds_frames(path: Path) -> bool:
    """Whether the path is a file of one of these kinds."""
    return is_tiff(path) or (container_of(path) is not TIFF and path.is_file())


def is_our_volume(path: Path) -> bool:
    """Whether `recon` wrote the file."""
    return container_of(path).is_our_volume(path)


def pages_of(path: Path) -> list[Page]:
    """A file's images, without its thumbnails."""
    container = container_of(path)
    with container.blamed(path):
        return container.pages(path)
