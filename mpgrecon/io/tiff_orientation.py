"""TIFF's Orientation tag (274), which says where the first stored row and column belong."""

from typing import Any

import numpy as np

TRANSPOSED = (5, 6, 7, 8)  # a stored row is a column of the picture
FROM_THE_BOTTOM, FROM_THE_RIGHT = (3, 4, 7, 8), (2, 3, 6, 7)


def orientation_of(page: Any) -> int:
    """The orientation of a page of tifffile's, from 1 to 8.

    Any other value is taken as 1, the usual.
    """
    value = page.tags.valueof(274, 1)
    return int(value) if value in range(1, 9) else 1


def oriented(images: np.ndarray, orientation: int) -> np.ndarray:
    """Stored images (..., rows, columns), with the top row and the left column first."""
    images = images.swapaxes(-1, -2) if orientation in TRANSPOSED else images
    down, right = (-1 if orientation in flips else 1 for flips in (FROM_THE_BOTTOM, FROM_THE_RIGHT))
    return images[..., ::down, ::right]
