"""What a pixel's neighbours along its row say that it should read."""

import numpy as np

NEIGHBOURS = 11  # columns; a fault up to about half as wide stands out from their median


def running_median(frames: np.ndarray, width: int) -> np.ndarray:
    """The median of `width` columns about each."""
    from scipy.ndimage import median_filter

    return median_filter(frames, size=(1,) * (frames.ndim - 1) + (width,), mode="nearest")
