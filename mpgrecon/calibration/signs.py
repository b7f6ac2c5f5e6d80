"""Which way a recorded motion goes on the detector. Files disagree, so the readings decide."""

import numpy as np

from ..offsets import moved_back

SIGNS = (1, -1, 0)  # 0 is a motion that the frames do not show
DECISIVE = 0.8  # the most that the best sign may leave of the next one's mismatch
BLUR = 1.5  # pixels; more than interpolation's own, which would favour any shift
ENCLOSED = 0.05  # of the largest line integral, at the detector's edges
LEAST_ROWS = 3


def sign_across(sinogram: np.ndarray, angles: np.ndarray, shifts: np.ndarray) -> int | None:
    """The sign with which `shifts` (views,) move a sinogram (views, columns); None if unsure.

    Undoing a jitter makes neighbouring views agree. Undoing a slow drift lets the centre of mass
    follow a sinusoid of the `angles`, which are in degrees and in the order of the views.
    """
    from scipy.ndimage import gaussian_filter1d

    smooth, margin = gaussian_filter1d(sinogram, BLUR, axis=1), int(np.abs(shifts).max()) + 1
    kept = slice(margin, -margin) if 4 * margin < sinogram.shape[1] else slice(None)
    roughness = [
        np.mean(np.diff(moved_back(smooth, sign * shifts, axis=1)[:, kept], 2, axis=0) ** 2)
        for sign in SIGNS
    ]
    if (sign := _best(roughness)) is not None:
        return sign
    masses = sinogram.sum(axis=1)
    if np.abs(smooth[:, [0, -1]].mean(axis=0)).max() > ENCLOSED * smooth.max() or masses.min() <= 0:
        return None
    places, radians = sinogram @ np.arange(sinogram.shape[1]) / masses, np.radians(angles)
    waves = np.stack([np.ones_like(radians), np.cos(radians), np.sin(radians)], axis=1)
    trials = places[:, None] - shifts[:, None] * SIGNS
    return _best(np.var(trials - waves @ np.linalg.lstsq(waves, trials)[0], axis=0))


def sign_up(profiles: np.ndarray, shifts: np.ndarray) -> int | None:
    """The sign of a vertical motion, judged for the sums along each row, (views, rows), which no
    turn of the object changes."""
    from scipy.ndimage import gaussian_filter1d

    views, rows = profiles.shape
    smooth = gaussian_filter1d(profiles, min(BLUR, rows / 8), axis=1, mode="nearest")
    mismatch = np.zeros(len(SIGNS))
    for lag in 2 ** np.arange(int(np.log2(views))):
        moves = shifts[lag:] - shifts[:-lag]
        reach = np.abs(moves)[:, None]
        shared = (np.arange(rows) >= reach) & (np.arange(rows) <= rows - 1 - reach)
        shared &= shared.sum(axis=1, keepdims=True) >= LEAST_ROWS
        for index, sign in enumerate(SIGNS):
            steps = (moved_back(smooth[lag:], sign * moves, axis=1) - smooth[:-lag]) * shared
            level = steps.sum(axis=1, keepdims=True) / shared.sum(axis=1, keepdims=True).clip(1)
            mismatch[index] += np.sum(((steps - level) * shared * reach) ** 2)
    return _best(mismatch)


def _best(mismatch: list[float] | np.ndarray) -> int | None:
    first, second = np.argsort(mismatch)[:2]
    return SIGNS[first] if mismatch[first] < DECISIVE * mismatch[second] else None
