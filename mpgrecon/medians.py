"""What a pixel's neighbours along its row say that it should read."""

import numpy as np

NEIGHBOURS = 11  # columns; a fault up to about half as wide stands out from their median

TO_DEVIATION = 1.4826  # from the median absolute value


def running_median(frames: np.ndarray, width: int, mode: str = "nearest") -> np.ndarray:
    """The median of an odd `width` of columns about each. `mode` extends a row, as in SciPy."""
    from scipy.ndimage import median_filter

    if not frames.size:
        return frames
    # SciPy has a much faster method for one long line.
    half, how = width // 2, {"nearest": "edge", "reflect": "symmetric", "mirror": "reflect"}[mode]
    padded = np.pad(frames, [(0, 0)] * (frames.ndim - 1) + [(half, half)], how)  # type: ignore[call-overload]
    medians = median_filter(padded.ravel(), width).reshape(padded.shape)
    return medians[..., half : half + frames.shape[-1]]
