"""The gain g and the dark variance d: a signal s above the dark has the variance g s + d."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

LAG = 3  # columns between pixels that are compared: a scintillator blurs nearer ones together
DRIFT_COLUMNS = 21  # over which the beam's drift is taken as even
BINS, LEAST_IN_BIN = 12, 20  # classes of brightness, and the values that each needs for a variance
# The square of a standard normal value stays below 2.7 nine times in ten.
START_QUANTILE, ITS_SQUARE = 0.9, 2.7
MEDIAN_SQUARE = 0.455  # of a standard normal value
LEAST_START = 1e-3  # of the mean square, for values that are nearly all zero
OUTLIER_SQUARE = 20  # variances: 4.5 deviations, which noise reaches once in 100,000
# A dark is lit if its mean exceeds the darkest's by this many standard errors, and by this share
# of the open beam, which allows for an offset that drifts.
LIT_ERRORS, LIT_SHARE = 8, 0.002
LIT_FLAT = 0.2  # of the median flat; dimmer pixels lie outside the beam
LEAST_GAIN = 1e-9  # of the flat's level: rounding, so the flats are copies of one frame
EXPLAINED = 0.9  # of a class's scatter must be noise, or the object has added to it


def robust_variance(deviations: np.ndarray) -> float:
    """The mean square of zero-mean values, without zingers and edges."""
    squares = np.square(deviations[np.isfinite(deviations)], dtype=np.float64)
    if squares.size == 0:
        return 0.0
    # Starting from a quantile and not the median suits small whole numbers, which are often 0.
    variance = max(
        float(np.quantile(squares, START_QUANTILE)) / ITS_SQUARE,
        LEAST_START * float(squares.mean()),
    )
    for _ in range(3):
        variance = float(squares[squares <= OUTLIER_SQUARE * variance].mean())
    return variance


def unlit(darks: np.ndarray, flat_level: float) -> np.ndarray:
    """Which dark frames were taken with the shutter closed."""
    frames = np.nan_to_num(darks, posinf=0, neginf=0).reshape(len(darks), -1)
    means = frames.mean(axis=1, dtype=np.float64)
    wobble = LIT_ERRORS * float(frames[means.argmin()].std()) / np.sqrt(frames.shape[1])
    return means <= means.min() + wobble + LIT_SHARE * max(flat_level - means.min(), 0)


def dark_variance(darks: np.ndarray) -> float:
    """The electronic noise's variance, from two or more frames; their mean takes the fixed
    pattern."""
    return robust_variance(darks - darks.mean(axis=0)) / (1 - 1 / len(darks))


def dark_variance_bound(dark: np.ndarray) -> float:
    """An upper bound on that variance, from one frame, where the fixed pattern adds to the
    noise."""
    return robust_variance(dark[:, LAG:] - dark[:, :-LAG]) / 2


def gain_from_flats(signals: np.ndarray, variance: float) -> float | None:
    """The gain, from two or more flats less the dark; None if they are the same frame over again.

    Beam drift scales a frame smoothly, so it goes with the local mean of each frame's relative
    departure from the mean frame.
    """
    mean, width = signals.mean(axis=0), min(DRIFT_COLUMNS, signals.shape[2] // 4 * 2 + 1)
    if not np.isfinite(mean).any() or width < 3:
        return None
    mean = np.where(mean > LIT_FLAT * np.nanmedian(mean), mean, np.nan)
    expected = np.nanmean(signals / mean, axis=(1, 2), keepdims=True) * mean
    inner = slice(width // 2, -(width // 2))
    departure = signals / expected - 1
    local = departure[..., inner] - sliding_window_view(departure, width, axis=-1).mean(axis=-1)
    kept = (1 - 1 / width) * (1 - 1 / len(signals))  # of the variance, after taking both means
    scatter = robust_variance(local * np.sqrt(np.abs(expected[..., inner]))) / kept
    gain = scatter - variance * float(np.nanmean(1 / expected))
    return gain if gain > LEAST_GAIN * np.nanmedian(mean) else None


def scatter_by_brightness(signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance in each of BINS classes of consecutive views; zeros if too few."""
    curved = signals[2:] - 2 * signals[1:-1] + signals[:-2]
    level = (signals[2:] + signals[1:-1] + signals[:-2]) / 3
    scatter = ((curved[..., LAG:] - curved[..., :-LAG]) / np.sqrt(12)).ravel()
    level = ((level[..., LAG:] + level[..., :-LAG]) / 2).ravel()
    usable = np.isfinite(scatter)
    if usable.sum() < LEAST_IN_BIN * BINS:
        return np.zeros(BINS), np.zeros(BINS)
    classes = np.array_split(np.flatnonzero(usable)[np.argsort(level[usable], kind="stable")], BINS)
    means = np.array([max(level[members].mean(dtype=np.float64), 0) for members in classes])
    return means, np.array([robust_variance(scatter[members]) for members in classes])


def brightest_class(signals: np.ndarray) -> tuple[float, float]:
    """The mean and the variance of the readings that are most likely air."""
    means, variances = scatter_by_brightness(signals)
    return float(means[-1]), float(variances[-1])


def noise_from_readings(
    signals: np.ndarray, gain: float | None, variance: float | None, variance_bound: float = np.inf
) -> tuple[float, float]:
    """Fit whichever of the gain and the dark variance is None to consecutive views' scatter.

    A second difference over views and a first over columns leaves little but noise. Where the
    object adds to it the scatter is too high, so such classes of brightness are dropped.
    """
    from scipy.optimize import lsq_linear

    means, found = scatter_by_brightness(signals)
    if not (found > 0).all():
        return gain or 0.0, variance or 0.0

    design = np.stack([means, np.ones(BINS)], axis=1) / found[:, None]
    known = np.array([gain or 0.0, variance or 0.0])
    free = np.array([gain is None, variance is None])
    upper = np.array([np.inf, max(variance_bound, 1e-30)])[free]
    kept, fitted = np.ones(BINS, bool), known.copy()
    for _ in range(4):
        fitted[free] = lsq_linear(
            design[kept][:, free], (1 - design @ known)[kept], (0, upper), "bvls"
        ).x
        explained = design @ fitted
        kept = explained >= min(EXPLAINED, np.median(explained))
    return float(fitted[0]), float(fitted[1])


def typical(squares: np.ndarray, otherwise: float = np.inf) -> float:
    """The variance of normal values, from the median of those squares that are known."""
    squares = squares[np.isfinite(squares)]
    return float(np.median(squares)) / MEDIAN_SQUARE if squares.size else otherwise
