"""Each voxel's standard deviation, from a single sample of an image's noise.

One sample says little about one voxel, so it is pooled over voxels that are alike. A prior that
keeps edges leaves several times more noise on them than beside them. So the sample's size is first
regressed on the image's slope, curvature and value, and only the ratio that this leaves is averaged
over the neighbourhood. FBP, and the air around an object, need only the average.
"""

import math
from typing import Any

import numpy as np

from ..backend import workers

# Voxels in an average. Fewer leave the map mottled, and more miss how the dose varies. A prior
# makes neighbours share their noise, and so needs more.
POOLED, POOLED_WITH_PRIOR = 300, 3000
MATTER = 0.1  # of the object's typical attenuation
FITTED, STEPS = 1 << 17, 20  # the voxels and the iterations of the regression
MEAN_SIZE = math.sqrt(2 / math.pi)  # of a standard normal value


def smooth_deviation(sample: np.ndarray) -> np.ndarray:
    """√⟨sample²⟩, where ⟨⟩ is a local mean, of a sample (z, y, x) that is used up.

    Voxels that are 0 in it were not reconstructed.
    """
    inside = (sample != 0).astype(np.float32)
    return np.sqrt(_local_ratio(np.square(sample, out=sample), inside, POOLED), out=sample)


def deviation(image: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """The deviations for an image with a prior: in matter, m ⟨|sample|⟩ / ⟨m⟩ / √(2/π).

    ln m is quadratic in the logarithms of the image's three features. Sizes are used, and not
    squares, since a prior lets a few large values through.
    """
    size, is_matter = np.abs(sample, out=sample), _matter(image)
    result = _local_ratio(size * ~is_matter, (~is_matter).astype(np.float32), POOLED)
    if trend := _trend(image, size, is_matter):
        expected, heights = np.empty_like(size), range(len(image))
        for z, plane in zip(heights, workers.in_order(trend.at, heights), strict=True):
            np.copyto(result[z], plane, where=is_matter[z])
            # Each voxel counts alike, but for those whose m is too small to divide by.
            weights = is_matter[z] / (plane + trend.unit)
            size[z], expected[z] = size[z] * weights, plane * weights
        ratio = _local_ratio(size, expected, POOLED_WITH_PRIOR)
        np.multiply(result, ratio, out=result, where=is_matter)
    return np.divide(result, MEAN_SIZE, out=result)


def _local_ratio(found: np.ndarray, expected: np.ndarray, voxels: int) -> np.ndarray:
    """⟨found⟩ / ⟨expected⟩ over so many voxels, in place. It is 0 where `expected` is."""
    from scipy.ndimage import gaussian_filter

    axes, counts = [side > 1 for side in found.shape], expected > 0
    widths = np.multiply(axes, voxels ** (1 / max(sum(axes), 1)) / (2 * math.sqrt(math.pi)))
    workers.for_each(lambda each: gaussian_filter(each, widths, output=each), (found, expected))
    np.divide(found, expected, out=found, where=counts)
    found *= counts
    return found


def _matter(image: np.ndarray) -> np.ndarray:
    """True at the matter, with the voxels next to it, whose noise is that of its edge."""
    from scipy.ndimage import uniform_filter

    smooth = uniform_filter(image, (1, 3, 3))
    sums = np.sum([[np.square(each, dtype=float).sum(), np.abs(each).sum()] for each in smooth], 0)
    return np.abs(smooth) * sums[1] > MATTER * sums[0]


class _Trend:
    """m in each slice. `unit` is the noise's usual size, below which no feature counts."""

    def __init__(self, image: np.ndarray, unit: float) -> None:
        self.image, self.unit = image, np.float32(unit)
        self.weights, self.bounds = np.zeros((4, 4), np.float32), (0.0, 0.0)

    def features(self, z: int) -> np.ndarray:
        """1, and the logarithms of the slope, the curvature and the value; (4, y, x)."""
        from scipy.ndimage import gaussian_filter

        near = np.clip([z - 1, z, z + 1], 0, len(self.image) - 1)
        x = np.pad(self.image[near] / self.unit, ((0, 0), (1, 1), (1, 1)), "edge")
        middle = x[1, 1:-1, 1:-1]
        pairs: list[Any] = [
            x[::2, 1:-1, 1:-1],
            (x[1, :-2, 1:-1], x[1, 2:, 1:-1]),
            (x[1, 1:-1, :-2], x[1, 1:-1, 2:]),
        ]
        slope = sum((low - middle) ** 2 + (high - middle) ** 2 for low, high in pairs)
        curvature = sum((low + high - 2 * middle) ** 2 for low, high in pairs)
        edges = [gaussian_filter(np.log1p(np.sqrt(each)), 1) for each in (slope, curvature)]
        # Only near zero does the value matter, where the bound holds the noise back.
        return np.stack([np.ones_like(middle), *edges, np.tanh(np.log1p(np.abs(middle)))])

    def at(self, z: int) -> np.ndarray:
        """m of a slice, within the range that the regression has seen."""
        features = self.features(z)
        exponent = (np.tensordot(self.weights, features, 1) * features).sum(axis=0)
        return self.unit * np.exp(exponent.clip(*self.bounds))


def _trend(image: np.ndarray, size: np.ndarray, part: np.ndarray) -> _Trend | None:
    """A gamma regression on some of the `part`'s voxels. None if those have no noise."""
    slices = np.flatnonzero(part.any(axis=(1, 2))).tolist()
    step = -(-int(part.sum()) // FITTED)
    slices = slices[:: max(1, min(step, math.isqrt(len(slices))))]
    step = max(1, sum(int(part[z].sum()) for z in slices) // FITTED)
    sizes = np.concatenate([np.zeros(0), *(size[z][part[z]][::step] for z in slices)])
    if not sizes.any():
        return None
    trend, pairs = _Trend(image, sizes.mean()), np.triu_indices(4)
    features = np.hstack([trend.features(z)[:, part[z]][:, ::step] for z in slices])
    design = (features[pairs[0]] * features[pairs[1]]).T.astype(np.float64)
    inverse, weights = np.linalg.pinv(design.T @ design, 1e-10), np.zeros(design.shape[1])
    for _ in range(STEPS):  # Fisher scoring, whose steps a rare large sample cannot blow up
        residuals = sizes / trend.unit * np.exp(-(design @ weights).clip(-STEPS)) - 1
        weights += inverse @ (design.T @ residuals.clip(None, 5))
    trend.weights[pairs] = weights
    trend.bounds = tuple(np.percentile(design @ weights, (0, 100)).clip(-STEPS, STEPS).tolist())
    return trend
